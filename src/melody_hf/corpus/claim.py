"""Taking a folder for a corpus, so that two corpora are never mixed."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from melody_hf.files import check_writable, locked, replacing

VERSION = 2
METADATA = "metadata.jsonl"
RECIPE = ".recipe"
LOCK = ".lock"


@contextmanager
def claim_folder(folder: Path, recipe: dict[str, Any]) -> Iterator[None]:
    """Hold a folder that is new, or has this same corpus in it."""
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file. Name a folder for the corpus.")
    folder.mkdir(parents=True, exist_ok=True)
    check_writable(folder / METADATA)
    _check_recipe(folder, recipe)  # before the lock file is left in someone else's folder
    with locked(folder / LOCK):
        _check_recipe(folder, recipe)
        for leftover in folder.rglob(".*.partial.*"):  # from a run that was killed
            leftover.unlink()
        with replacing(folder / RECIPE) as draft:
            draft.write_text(json.dumps(recipe), encoding="utf-8")
        yield


def _check_recipe(folder: Path, recipe: dict[str, Any]) -> None:
    if all(path.name.startswith(".") for path in folder.iterdir()):
        return
    if not (folder / RECIPE).is_file():
        raise FileExistsError(
            f"{folder} holds files that are not a corpus. Name a new or empty folder."
        )
    try:
        stored = dict(json.loads((folder / RECIPE).read_bytes()))
    except (ValueError, TypeError) as error:
        raise ValueError(f"{folder / RECIPE} is damaged. Name a new folder.") from error
    if "version" not in stored:
        raise ValueError(
            f"{folder} holds a corpus of 20 s clips, and melody_hf now composes whole pieces. "
            "Name a new folder. `melody-hf prepare` still reads that one."
        )
    if stored["version"] == 1:
        stored = _from_version_1(stored, recipe)
    if stored["version"] != VERSION:
        raise ValueError(f"{folder} has format version {stored['version']}. Upgrade melody_hf.")
    if stored != recipe:
        raise ValueError(
            f"{folder} was made with another seed, other styles, other soundfonts or sources, or "
            f"another --stereo, --excerpt or --no-audio. Repeat those in {folder / RECIPE}, or "
            "name a new folder."
        )


def _from_version_1(stored: dict[str, Any], recipe: dict[str, Any]) -> dict[str, Any]:
    """Its pieces stay, with no scores. The same command now finds more styles and sources."""
    grown = {
        field: recipe[field]
        for field in ("styles", "sources")
        if field in stored and set(stored[field]) <= set(recipe[field])
    }
    return stored | grown | {"version": VERSION}
