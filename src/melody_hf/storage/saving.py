"""Saving a pipeline all or nothing, into a folder that may hold anything else.

No rename can swap several subfolders at once. So a save writes the whole pipeline to a hidden
draft, and one rename of that draft to `PENDING` commits it. Its files are then linked into place,
and `PENDING` goes last. While it exists, loading reads it, and the next save finishes the job.
"""

import contextlib
import os
import shutil
import warnings
from collections.abc import Iterator
from pathlib import Path

from melody_hf.files import drafting_folder, locked, real_path, seal, uninterrupted
from melody_hf.storage.layout import (
    INDEX,
    LOCK,
    PENDING,
    SHIPPED,
    current,
    read_index,
    read_json,
    variant_of,
)

DRAFT = ".saving-"


def check_destination(folder: Path) -> None:
    """Fail now, and not after the work, if nothing of ours may be saved in `folder`."""
    if folder.is_file():
        raise NotADirectoryError(f"Cannot save to {folder}: it is a file. Name a folder.")
    if real_path(folder).is_relative_to(SHIPPED):
        raise PermissionError(
            f"Cannot save to {folder}: it belongs to the checkpoints that come with melody_hf, "
            "which never change. Name another folder."
        )
    try:
        index = dict(read_json(current(folder) / INDEX))
    except (OSError, ValueError, TypeError):  # there is none, or a damaged one
        return
    if "format_version" not in index:
        _refuse(folder, f"it holds a {index.get('_class_name', 'pipeline of another kind')}")
    read_index(folder)  # refuses a newer format


@contextlib.contextmanager
def saving(folder: Path, variant: str | None = None) -> Iterator[Path]:
    """Yield an empty folder. The pipeline that is written there replaces the one in `folder`."""
    check_destination(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder / LOCK):
        finish_saving(folder)
        with drafting_folder(folder, DRAFT) as draft:
            yield draft
            for path in _files(draft):
                seal(path)
            for component in sorted(path for path in draft.iterdir() if path.is_dir()):
                _check_replaceable(folder, component)
                _keep_other_variants(folder, component, variant or "")
            with uninterrupted():
                draft.rename(folder / PENDING)
                finish_saving(folder)


def finish_saving(folder: Path) -> None:
    """Move a committed save into place, and delete the drafts of killed ones. Needs the lock."""
    pending = folder / PENDING
    if current(folder) == pending:
        link = pending / ".link"
        for path in sorted(_files(pending), key=lambda path: path.name == INDEX):
            target = folder / path.relative_to(pending)
            target.parent.mkdir(exist_ok=True)
            link.unlink(missing_ok=True)
            _link_or_copy(path, link)
            link.replace(target)
        for component in (path for path in pending.iterdir() if path.is_dir()):
            for old in (folder / component.name).iterdir():
                if variant_of(old.name) is not None and not (component / old.name).exists():
                    old.unlink()  # weights that were sharded otherwise
        pending.rename(folder / f"{DRAFT}done")
    for leftover in folder.glob(f"{DRAFT}*"):
        shutil.rmtree(leftover)


def _files(folder: Path) -> list[Path]:
    return [path for path in sorted(folder.rglob("[!.]*")) if path.is_file()]


def _link_or_copy(source: Path, target: Path) -> None:
    try:
        os.link(real_path(source), target)
    except OSError:  # a disk without hard links
        shutil.copy(source, target)


def _refuse(folder: Path, reason: str) -> None:
    raise ValueError(f"Cannot save to {folder}: {reason}. Name another folder.")


def _check_replaceable(folder: Path, new: Path) -> None:
    old = folder / new.name
    if old.is_symlink():
        _refuse(folder, f"its {new.name} is a link, and saving would change the model behind it")
    if old.is_file():
        _refuse(folder, f"its {new.name} is a file, where a folder must go")
    configs = _config(old), _config(new)
    kinds = [config.get("_class_name") or config.get("model_type") for config in configs]
    if (old / "config.json").exists() and not (folder / INDEX).exists() and kinds[0] != kinds[1]:
        _refuse(folder, f"its {new.name} folder holds another kind of model")


def _keep_other_variants(folder: Path, new: Path, variant: str) -> None:
    """Variants of the weights share one config, so they must be of one model."""
    old = folder / new.name
    others = [path for path in old.glob("*") if variant_of(path.name) not in (None, variant)]
    if others and _config(old) != _config(new):
        if variant:
            _refuse(folder, f"its {new.name} is another model, and variants share one config")
        warnings.warn(
            f"{others[0]} is a variant of the model that was there before. Save it again.",
            stacklevel=2,
        )
    for path in others:
        _link_or_copy(path, new / path.name)


def _config(component: Path) -> dict[str, object]:
    """Without what differs between two saves of one model."""
    try:
        config = dict(read_json(component / "config.json"))
    except (OSError, ValueError, TypeError):
        return {}
    ignored = ("dtype", "_diffusers_version", "transformers_version")
    return {key: value for key, value in config.items() if key not in ignored and value}
