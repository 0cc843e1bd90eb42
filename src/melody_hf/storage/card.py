"""Model cards: what they say, and telling one that we wrote from one that a person did."""

import hashlib
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from huggingface_hub import ModelCardData
from safetensors import safe_open

from melody_hf.storage.layout import PUBLIC_PARTS, read_json, stored_components, weight_files

CARD = "README.md"
PAPER = "[MeLoDy](https://arxiv.org/abs/2305.15719) (Lam et al., 2023)"
_STAMP = re.compile(r"\n<!-- (Generated|Copied) by melody_hf \((\w{16})\)[^\n]*-->\s*\Z")
_FRONT_MATTER = re.compile(r"\A---\n.*?\n---", re.DOTALL)
_HUB_ID = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)

_INSTALLING = """\
This needs the `melody_hf` package, since `DiffusionPipeline` cannot load it. That is not on PyPI,
so install it from a clone of its repository, with Python 3.11 or newer:

```sh
pip install {}
```"""

_CLOSING = """\
## Data and licence

The weights do not record what music they were trained on, so this card cannot name it or give them
a licence. If you trained them, describe the data here and set `license` above.
The code is under Apache-2.0.

## Limits

- There is no way to give it lyrics.
- It follows prompts only as far as its training captions go, and may reproduce its training music.
- No quality figures come with these weights. `melody-hf evaluate` measures them.
"""


def read_card(folder: Path) -> str:
    """Empty if there is none."""
    path = folder / CARD
    return path.read_text(encoding="utf-8-sig", errors="replace") if path.is_file() else ""


def is_replaceable(card: str) -> bool:
    """Whether nobody's writing would be lost with it."""
    return not card.strip() or _stamp_of(card) is not None


def has_body(card: str) -> bool:
    return bool(_FRONT_MATTER.sub("", card).strip())


def is_authored(card: str) -> bool:
    """Whether a person wrote or edited it, here or in the checkpoint that it was copied from."""
    return bool(card.strip()) and _stamp_of(card) != "Generated"


def copied(card: str) -> str:
    """`card` for a copy of its weights.

    The stamp lets a later save drop it, once the weights have changed.
    """
    return _stamped(_STAMP.sub("", card), "Copied")


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:16]


def _stamped(text: str, how: str) -> str:
    advice = "Once you edit this card, saving leaves it alone."
    return f"{text}\n<!-- {how} by melody_hf ({_digest(text)}). {advice} -->\n"


def _stamp_of(card: str) -> str | None:
    stamp = _STAMP.search(card)
    return stamp[1] if stamp and stamp[2] == _digest(card[: stamp.start()]) else None


def tensor_shapes(files: Iterable[Path]) -> dict[str, list[int]]:
    """From the headers alone."""
    shapes: dict[str, list[int]] = {}
    for path in files:
        with safe_open(path, "pt") as file:
            shapes |= {key: file.get_slice(key).get_shape() for key in file.keys()}  # noqa: SIM118
    return shapes


def pipeline_card(folder: Path, index: Mapping[str, Any], name: str) -> str:
    """The card of the pipeline saved in `folder`, which users will load as `name`."""
    rows = [
        f"| {_code(part)} | {_code(entry[1])} | {_count(shapes.values())} |"
        for part, entry in index.items()
        if isinstance(entry, list)
        and entry[0]
        and (shapes := tensor_shapes(weight_files(folder / part)))
    ]
    defaults = index.get("defaults") or {}
    settings = ", ".join(_code(f"{key}={value}") for key, value in defaults.items())
    sizes = "\n".join(["| Component | Class | Stored values |", "|---|---|---:|", *rows])
    figures = f"{sizes}\n\nDefault settings: {settings or 'those of the paper'}."
    preset = _code(index.get("preset"))
    summary = f"A {PAPER} text-to-music pipeline, built on the {preset} preset of `melody_hf`."
    sources = [read_json(folder / part / "config.json").get("source") for part in _public(index)]
    if credits := " and ".join(_code(source or "a public model") for source in sources):
        summary += f" It holds the weights of {credits}, which keep their own licences."
    loading = f"pipe = MeLoDyPipeline.from_pretrained({_literal(name)})"
    return _card(name, summary, loading, figures, ["diffusion"])


def _public(index: Mapping[str, Any]) -> list[str]:
    return [part for part in stored_components(index) if index[part][1] in PUBLIC_PARTS]


def lora_card(weights: Path, base_model: str, name: str) -> str:
    shapes = tensor_shapes([weights])
    parts = ", ".join(map(_code, sorted({key.partition(".")[0] for key in shapes})))
    sizes = {shape[0] for key, shape in shapes.items() if "lora_A" in key}
    ranks = ", ".join(map(str, sorted(sizes)))
    loading = f"pipe = MeLoDyPipeline.from_pretrained({_literal(base_model)})\n"
    loading += f"pipe.load_lora_weights({_literal(name)})"
    return _card(
        name,
        f"A LoRA for {_code(base_model)}, a {PAPER} text-to-music pipeline.",
        loading,
        f"| Adapts | Rank | Parameters |\n|---|---|---:|\n| {parts} | {ranks} | "
        f"{_count(shapes.values())} |",
        ["lora"],
        base_model if _HUB_ID.fullmatch(base_model) else None,  # the Hub refuses any other name
    )


def _card(
    name: str,
    summary: str,
    loading: str,
    figures: str,
    tags: list[str],
    base_model: str | None = None,
) -> str:
    metadata = ModelCardData(
        pipeline_tag="text-to-audio",
        # Under "diffusers", the Hub would show a snippet that cannot load it.
        library_name="melody-hf",
        license="unknown",
        base_model=base_model,
        tags=["music-generation", "melody", *tags],
    )
    usage = (
        f'from melody_hf import MeLoDyPipeline\n\n{loading}\npipe("jazz piano").save("jazz.wav")'
    )
    sections = [
        f"---\n{metadata.to_yaml()}\n---",
        f"# {_code(name)}\n\n{summary}",
        "## Usage",
        _INSTALLING.format('".[train]"' if "lora" in tags else "."),  # that extra has peft
        f"```python\n{usage}\n```",
        f"## Figures\n\n{figures}",
        _CLOSING,
    ]
    return _stamped("\n\n".join(sections), "Generated")


def _count(shapes: Iterable[list[int]]) -> str:
    return f"{sum(map(math.prod, shapes)):,}"


def _code(text: object) -> str:
    """A code span that no text can break out of."""
    return "`" + "".join(c if c.isprintable() and c not in "`|" else " " for c in str(text)) + "`"


def _literal(text: str) -> str:
    return f'"{text}"' if re.fullmatch(r"[\w./ -]*", text) else repr(text)
