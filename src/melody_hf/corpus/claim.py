"""Taking a folder for a corpus, so that two corpora are never mixed."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from melody_hf.files import check_writable, locked, replacing

METADATA = "metadata.jsonl"
RECIPE = ".recipe"
LOCK = ".lock"
MAX_HOURS = 5000  # keeps the pieces' numbers within six digits


def check_request(hours: float, workers: int) -> None:
    if not 0 < hours <= MAX_HOURS:
        raise ValueError(f"hours must be above 0 and at most {MAX_HOURS}, not {hours}.")
    if workers < 1:
        raise ValueError(f"workers must be at least 1, not {workers}.")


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
    if (folder / RECIPE).read_text(encoding="utf-8") != json.dumps(recipe):
        raise ValueError(
            f"{folder} was made with another seed, other styles, other soundfonts or sources, or "
            "another choice of --whole, --stereo or --excerpt. Repeat those in "
            f"{folder / RECIPE}, or name a new folder."
        )
