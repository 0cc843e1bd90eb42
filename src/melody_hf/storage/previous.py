"""Keeping the model that a training run is about to replace."""

import shutil
from pathlib import Path

from melody_hf.files import replacing
from melody_hf.storage.card import (
    CARD,
    copied,
    is_authored,
    is_replaceable,
    pipeline_card,
    read_card,
)
from melody_hf.storage.layout import (
    current,
    has_pipeline,
    outdated_component,
    pipeline_files,
    read_index,
    read_json,
    stored_components,
)
from melody_hf.storage.saving import saving

PREVIOUS = "previous-model"


def plays(folder: Path) -> bool:
    """Whether `folder` holds a pipeline whose components belong together, by their configs."""
    names = ["vae", "semantic_tokenizer", "mulan", "lm", "dpd"]
    try:
        names += {"planner"}.intersection(stored_components(read_index(folder)))
        configs = {name: read_json(current(folder) / name / "config.json") for name in names}
    except (OSError, ValueError):
        return False
    return has_pipeline(folder) and outdated_component(configs) is None


def copy_pipeline(source: Path, target: Path, name: str | None = None) -> None:
    """With a `name`, the copy gets a new card. A card that a person wrote in `target` stays."""
    with saving(target) as draft:
        for relative, path in pipeline_files(source).items():
            (draft / relative).parent.mkdir(exist_ok=True)
            shutil.copyfile(path, draft / relative)
        text = read_card(source)
        if name or not is_authored(text):
            text = pipeline_card(draft, read_index(draft), name or target.name)
        else:
            text = copied(text)
        if is_replaceable(read_card(target)):
            (draft / CARD).write_text(text, encoding="utf-8")


def keep_pipeline(folder: Path) -> None:
    """Copy the pipeline in `folder` to its `PREVIOUS`, if it plays.

    If not, an earlier one stays.
    """
    if plays(folder):
        copy_pipeline(folder, folder / PREVIOUS)


def keep_file(path: Path) -> None:
    if path.is_file():
        (path.parent / PREVIOUS).mkdir(exist_ok=True)
        with replacing(path.parent / PREVIOUS / path.name) as draft:
            shutil.copyfile(path, draft)


def advice_on_previous(folder: Path | None) -> str:
    """A sentence to add to a message, if `folder` keeps an earlier model."""
    if folder is None or not (folder / PREVIOUS).is_dir():
        return ""
    return f" The last model that played is kept in {folder / PREVIOUS}."
