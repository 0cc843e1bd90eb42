"""Writing that never leaves half a file behind, and locks between processes."""

import contextlib
import errno
import os
import shutil
import signal
import stat
import sys
import tempfile
import threading
import uuid
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def check_writable(path: PathLike) -> None:
    """Fail now, and not after the work, if no file can be written at `path`."""
    target = real_path(path)
    if target.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder. Name a file inside it.")
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot write {path}: there is no folder {target.parent}. Create it first."
        )
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise PermissionError(
            f"Cannot write {path}: {error.strerror}. Choose another folder."
        ) from error


def user_path(path: PathLike) -> Path:
    """With `~` expanded, which a shell does not do in `--flag=~/name`."""
    return Path(path).expanduser()


def real_path(path: PathLike) -> Path:
    """With `~` expanded and links followed."""
    return Path(os.path.realpath(Path(path).expanduser()))


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a free name for a new file, which takes the place of `path` when the block succeeds.

    A link stays a link, and a replaced file keeps its permissions.
    """
    target = real_path(path)
    draft = target.with_name(f".{uuid.uuid4().hex[:12]}.partial{target.suffix}")
    try:
        with explaining_full_disk(path):
            yield draft
            seal(draft)
            if target.is_file():
                shutil.copymode(target, draft)
            draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@contextlib.contextmanager
def drafting_folder(parent: Path, prefix: str) -> Iterator[Path]:
    """Yield a new hidden folder in `parent`. It is deleted afterwards, unless it was renamed."""
    draft = parent / f"{prefix}{uuid.uuid4().hex[:12]}"
    try:
        with explaining_full_disk(parent):
            draft.mkdir()
            yield draft
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def seal(path: Path) -> None:
    """Flush a new file to the disk, and give it the permissions that the umask allows.

    safetensors writes files that only their owner can read.
    """
    probe = path.with_name(f".{uuid.uuid4().hex[:12]}.partial")  # reading the umask would change it
    probe.touch()
    mode = stat.S_IMODE(probe.stat().st_mode)
    probe.unlink()
    with path.open("r+b") as file:
        os.fsync(file.fileno())
    with contextlib.suppress(PermissionError):  # some network and FAT disks have no permissions
        path.chmod(mode)


@contextlib.contextmanager
def explaining_full_disk(path: PathLike) -> Iterator[None]:
    """Turn each library's own error for a full disk into one `OSError` that names the fix."""
    try:
        yield
    except Exception as error:
        reasons = [os.strerror(number) for number in _NO_ROOM]
        reason = next((reason for reason in reasons if reason in str(error)), None)
        if reason is None or "Free some space" in str(error):
            raise
        raise OSError(
            f"Cannot write {path}: {reason}. Free some space and try again. "
            "What was saved before is intact."
        ) from error


@contextlib.contextmanager
def locked(path: Path, refusal: str | None = None) -> Iterator[None]:
    """Hold the lock file `path`. If another process has it, wait, or raise `refusal` if given."""
    from filelock import FileLock, Timeout

    lock = FileLock(real_path(path), is_singleton=True)  # a thread may take it twice
    try:
        lock.acquire(timeout=0)
    except Timeout:
        if refusal:
            raise BlockingIOError(refusal) from None
        print(f"Waiting for another process that is using {path.parent}.", file=sys.stderr)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


@contextlib.contextmanager
def caught_signals() -> Iterator[list[int]]:
    """Yield a list in which Ctrl-C and SIGTERM are noted, in place of ending the process."""
    caught: list[int] = []
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            previous[number] = signal.signal(number, lambda number, _: caught.append(number))
    try:
        yield caught
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C and SIGTERM take effect when the block has ended."""
    with caught_signals() as caught:
        yield
    if caught:
        signal.raise_signal(caught[0])
