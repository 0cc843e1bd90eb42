"""Writing that never leaves half a file behind, and locks between processes."""

import contextlib
import errno
import functools
import hashlib
import os
import shutil
import signal
import stat
import sys
import tempfile
import threading
import time
import uuid
from collections.abc import Iterator
from pathlib import Path

PathLike = str | os.PathLike[str]

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_STARTED = time.time()
LEDGER = ".melody-hf-written-1"  # in a folder: a line for each file there whose name we derived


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
        message = f"Cannot write {path}: {error.strerror}. Choose another folder."
        raise PermissionError(message) from error
    if target.is_file():
        try:
            target.rename(target)  # which changes nothing, and Windows refuses for an open file
        except PermissionError as error:
            raise PermissionError(
                f"Cannot replace {path}: {error.strerror}. Close any program that has it open."
            ) from error


def check_replaceable(path: Path) -> None:
    """For a name that we derived, such as `take-1.wav` of `take.wav`, and the user did not give."""
    if path.is_file() and path.stat().st_size and not is_ours(path):
        raise FileExistsError(
            f"{path} would be replaced, and it is not a file that melody-hf left there unchanged. "
            "Move it away, or choose another name."
        )


def note_written(path: Path) -> None:
    """Let a later run replace this file under a derived name, as long as nobody changes it."""
    with path.with_name(LEDGER).open("a", encoding="ascii") as ledger:
        ledger.write(f"{_entry(path)}\n")


def is_ours(path: Path) -> bool:
    """Whether the file is as it was at `note_written`."""
    ledger = path.with_name(LEDGER)
    return path.is_file() and ledger.is_file() and _entry(path).encode() in ledger.read_bytes()


def _entry(path: Path) -> str:
    return f"{_short_hash(path.name)}{file_hash(path)[:20]}"


def _short_hash(name: str) -> str:
    return hashlib.sha256(os.fsencode(name.casefold())).hexdigest()[:12]


def file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def named_by_hash(path: Path) -> str:
    """How a recipe names an input."""
    return f"sha256:{file_hash(path)}"


def user_path(path: PathLike) -> Path:
    """With `~` expanded, which a shell does not do in `--flag=~/name`."""
    return Path(path).expanduser()


def real_path(path: PathLike) -> Path:
    """With `~` expanded and links followed."""
    return Path(os.path.realpath(user_path(path)))


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a free name for a new file, which takes the place of `path` when the block succeeds.

    A link stays a link, and a replaced file keeps its permissions. The drafts that a
    killed process left of the same file are deleted.
    """
    target = real_path(path)
    prefix = f".{_short_hash(target.name)}-"
    for leftover in _earlier_drafts(target.parent):
        if leftover.name.startswith(prefix):
            with contextlib.suppress(OSError):
                leftover.unlink()
    draft = target.with_name(f"{prefix}{uuid.uuid4().hex[:12]}.partial{target.suffix}")
    try:
        with explaining_full_disk(path):
            yield draft
            seal(draft)
            with contextlib.suppress(FileNotFoundError, PermissionError):  # the latter as in `seal`
                shutil.copymode(target, draft)
            draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


@functools.lru_cache(maxsize=1024)  # a folder may get a million files
def _earlier_drafts(folder: Path) -> list[Path]:
    """Those that nobody has written to since this process began."""
    drafts = []
    for draft in folder.glob(".*.partial*"):
        with contextlib.suppress(FileNotFoundError):  # its writer has just finished
            if draft.stat().st_mtime < _STARTED:
                drafts.append(draft)
    return drafts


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
    probe = path.with_name(f"{path.name}.partial")  # reading the umask would change it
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
