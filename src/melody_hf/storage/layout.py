"""The files of a saved pipeline: which are ours, and what their configs say."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import melody_hf

FORMAT_VERSION = 3
EARLIER_VERSION = 2  # of a pipeline with no arranger or public part, whose models read no notes
PUBLIC_PARTS = ("StockCodec", "ClapMuLan")  # classes
COUNTED = "config.json"  # the Hub counts a model's downloads by the requests for this file
INDEX = "model_index.json"
LOCK = ".melody.lock"
PENDING = ".melody-saved"  # a complete save that is still being moved into place
SHIPPED = Path(melody_hf.__file__).resolve().parent / "checkpoints"
SUFFIXES = (".json", ".safetensors", ".txt", ".md")  # no pickles and no code

_WEIGHTS = re.compile(
    r"(diffusion_pytorch_)?model"
    r"((\.(?P<variant>.+?))?(-\d{5}-of-\d{5})?\.safetensors|\.safetensors\.index(\.(?P<of>.+))?\.json)"
)
_OTHER_FILES = re.compile(
    r"((scheduler|generation|tokenizer)_)?config\.json"
    r"|(tokenizer|special_tokens_map|added_tokens|vocab)\.json|(vocab|merges)\.txt"
)


def current(folder: Path) -> Path:
    """Where the whole pipeline of `folder` is. After a killed save, that is a hidden subfolder."""
    return folder / PENDING if (folder / PENDING / INDEX).is_file() else folder


def has_pipeline(folder: Path) -> bool:
    return (current(folder) / INDEX).is_file()


def read_json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8-sig"))


def read_index(folder: Path, name: str | None = None) -> dict[str, Any]:
    name = name or str(folder)
    try:
        index = read_json(current(folder) / INDEX)
        version = int(index["format_version"])
    except FileNotFoundError:
        raise FileNotFoundError(
            f"{name} has no {INDEX}. Name the folder that save_pretrained wrote."
        ) from None
    except (ValueError, KeyError, TypeError) as error:
        raise OSError(
            f"{name}/{INDEX} is damaged, or not a MeLoDy pipeline's. Copy or download it again."
        ) from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{name} has format version {version}, and melody_hf {melody_hf.__version__} reads up "
            f"to {FORMAT_VERSION}. Upgrade melody_hf."
        )
    return index


def stored_components(index: Mapping[str, Any]) -> list[str]:
    """Those that have a folder."""
    return [name for name, entry in index.items() if isinstance(entry, list) and entry and entry[0]]


def variant_of(name: str) -> str | None:
    """Of a file of weights, such as "fp16"; "" for the main weights; None for any other file."""
    match = _WEIGHTS.fullmatch(name)
    return match and (match["variant"] or match["of"] or "")  # type: ignore[return-value]


def weight_files(component: Path, variant: str | None = None) -> list[Path]:
    """Of `variant`; or else the main weights; or else whichever variant there is."""
    files = sorted(component.glob("*.safetensors"))
    variants = [kind for path in files if (kind := variant_of(path.name)) is not None]
    chosen = next((kind for kind in (variant, "", *variants) if kind in variants), "")
    return [path for path in files if variant_of(path.name) == chosen]


def is_ours(name: str) -> bool:
    """Whether a save could have written a file of this name in a component's folder."""
    return variant_of(name) is not None or _OTHER_FILES.fullmatch(name) is not None


def pipeline_files(folder: Path) -> dict[str, Path]:
    """The pipeline's files by relative path: no caches, logs, checkpoints or user's notes."""
    folder = current(folder)
    paths = [folder / INDEX]
    for component in stored_components(read_index(folder)):
        paths += [path for path in sorted((folder / component).glob("*")) if is_ours(path.name)]
    return {path.relative_to(folder).as_posix(): path for path in paths}


def outdated_component(configs: Mapping[str, Any]) -> tuple[str, str] | None:
    """A model that was trained on the tokens or latents of other weights, and their component."""
    fields = {name: c if isinstance(c, Mapping) else vars(c) for name, c in configs.items()}
    for user in ("lm", "dpd", "planner", "arranger"):
        for source, expected in (fields.get(user, {}).get("trained_with") or {}).items():
            if fields[source].get("weights_id") != expected:
                return user, source
    return None
