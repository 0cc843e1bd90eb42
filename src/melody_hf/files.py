"""Writing that never leaves half a file behind."""

import contextlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> None:
    """Fail now, and not after the work, if no file can be written at `path`."""
    path = Path(path)
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Name a file inside it.")
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {path}: there is no folder {path.parent}. Create it first."
        )
    try:
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise PermissionError(
            f"Cannot write {path}: {error.strerror}. Choose another folder."
        ) from error


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a free name beside `path`; the file or folder made there takes the place of `path` on success."""
    path = Path(path)
    draft = path.with_name(f".{uuid.uuid4().hex[:12]}.partial{path.suffix}")
    try:
        yield draft
        if draft.is_dir() and path.is_dir():  # a rename cannot replace a folder that has files
            previous = path.rename(draft.with_name(f"{draft.name}.previous"))
            draft.rename(path)
            shutil.rmtree(previous)
        else:
            draft.replace(path)
    finally:
        if draft.is_dir():
            shutil.rmtree(draft)
        else:
            draft.unlink(missing_ok=True)
