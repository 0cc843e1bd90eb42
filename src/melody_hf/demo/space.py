"""Publishing the demo as a Space.

The package is on no index, and a Space installs its requirements before its files are there, so it
could not install a wheel of its own. The package's source goes beside `app.py` instead.
"""

import importlib.metadata
from pathlib import Path
from typing import Any

import gradio as gr
from huggingface_hub import SpaceCardData
from packaging.requirements import Requirement

import melody_hf
from melody_hf.storage.card import PAPER
from melody_hf.storage.hub import is_hub_id, lora_file, upload
from melody_hf.storage.layout import SHIPPED, pipeline_files
from melody_hf.storage.lora import WEIGHT_NAME

PACKAGE = Path(melody_hf.__file__).parent
APP = '''"""The Space. Its variables MELODY_MODEL and MELODY_LORA choose what it plays."""

import os

from melody_hf.cli import main

{defaults}
raise SystemExit(main(["demo"]))
'''


def push_space(
    repo_id: str,
    model: str | Path,
    lora: str | None = None,
    hardware: str | None = None,
    **hub: Any,
) -> str:
    """A `model` given as a Path and a local `lora` travel with the Space; names are loaded when it
    starts.
    """
    files: dict[str, Path | bytes] = {
        path.relative_to(PACKAGE.parent).as_posix(): path
        for path in sorted(PACKAGE.rglob("*"))
        if _is_shipped(path)
    }
    defaults = {"MELODY_MODEL": str(model)}
    if isinstance(model, Path):
        files |= {f"model/{name}": path for name, path in pipeline_files(model).items()}
        defaults["MELODY_MODEL"] = "model"
    if lora and Path(lora).exists():
        files[f"lora/{WEIGHT_NAME}"], defaults["MELODY_LORA"] = lora_file(lora)[0], "lora"
    elif lora:
        defaults["MELODY_LORA"] = lora
    lines = [f"os.environ.setdefault({name!r}, {value!r})" for name, value in defaults.items()]
    files["app.py"] = APP.format(defaults="\n".join(lines)).encode()
    files["requirements.txt"], files["packages.txt"] = _requirements().encode(), b"ffmpeg\n"
    card = _card([name for name in defaults.values() if is_hub_id(name)])
    space = {"space_sdk": "gradio", "space_hardware": hardware}
    return upload(files, repo_id, lambda _: card, space=space, **hub)


def _is_shipped(path: Path) -> bool:
    """By kind, since a checkout may hold anything beside the source."""
    kinds: tuple[str, ...] = (".py", ".toml", ".html", ".css", ".js")
    if SHIPPED in path.parents:
        kinds = (".json", ".safetensors", ".txt", ".md")
    is_hidden = any(part.startswith(".") for part in path.relative_to(PACKAGE).parts)
    return path.suffix in kinds and not is_hidden


def _requirements() -> str:
    """The package's own, those of its demo, and peft, so that MELODY_LORA works in any Space."""
    lines = set()
    for need in map(Requirement, importlib.metadata.requires("melody-hf") or ()):
        if need.marker is None or need.marker.evaluate({"extra": "demo"}) or need.name == "peft":
            need.marker = None
            lines.add(f"{need}\n")
    return "".join(sorted(lines))


def _card(models: list[str]) -> str:
    settings = SpaceCardData(
        title="MeLoDy",
        emoji="🎼",
        short_description="Make, extend, repair and stream music from a prompt",
        sdk="gradio",
        sdk_version=gr.__version__,
        # The default is too old for our libraries, and ZeroGPU offers no 3.11.
        python_version="3.12",
        app_file="app.py",
        license="apache-2.0",
        models=models or None,
    )
    return (
        f"---\n{settings.to_yaml()}\n---\n\n# MeLoDy\n\nThe demo of `melody_hf` "
        f"{melody_hf.__version__}, an open implementation of {PAPER}. To run it elsewhere, "
        "install ffmpeg, and then:\n\n```bash\npip install -r requirements.txt\npython "
        "app.py\n```\n"
    )
