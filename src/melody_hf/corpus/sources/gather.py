"""Copying the admitted files of each source into one folder, from git, Debian or a local copy."""

import json
import logging
import os
import shutil
import subprocess
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from melody_hf.corpus.sources.manifest import (
    RECEIPT,
    RECEIPT_VERSION,
    CorpusSource,
    forget_gathered_files,
    load_sources,
    read_receipt,
)
from melody_hf.files import PathLike, drafting_folder, explaining_full_disk, locked, user_path

logger = logging.getLogger(__name__)
Files = Iterator[tuple[str, bytes]]


def gather_sources(
    folder: PathLike,
    names: Sequence[str] | None = None,
    copies: Mapping[str, PathLike] | None = None,
) -> dict[str, str]:
    """Bring the named sources, or all of them, into `folder`. Those already there are kept.

    `copies` maps a source's name to a clone or a folder that you have, in place of a download.
    Returns the sources that could not be had, each with the reason.
    """
    sources, folder = load_sources(), user_path(folder)
    local = {name: user_path(path) for name, path in (copies or {}).items()}
    if unknown := sorted({*(names or ()), *local} - set(sources)):
        raise ValueError(f"There is no source {unknown[0]!r}. Choose from: {', '.join(sources)}.")
    for name, path in local.items():
        if not path.is_dir():
            raise FileNotFoundError(f"There is no folder {path}. Name your copy of {name}.")
    if folder.is_file():
        raise NotADirectoryError(f"{folder} is a file. Name a folder for the sources.")
    folder.mkdir(parents=True, exist_ok=True)
    failures = {}
    with locked(folder / ".lock"), drafting_folder(folder, ".gathering-") as scratch:
        for name in dict.fromkeys([*(names or sources), *local]):
            if not _is_whole(folder, sources[name]):
                try:
                    with explaining_full_disk(folder):
                        _gather(sources[name], local.get(name), folder / name, scratch)
                except OSError as error:
                    failures[name] = str(error)
    forget_gathered_files()
    return failures


def _is_whole(folder: Path, source: CorpusSource) -> bool:
    files = read_receipt(folder, source)
    return bool(files) and all((folder / source.name / file).is_file() for file in files)


def _gather(source: CorpusSource, copy: Path | None, target: Path, scratch: Path) -> None:
    if target.exists() and not _holds_only_our_files(target):
        raise FileExistsError(f"{target} holds files that were not gathered here. Move them away.")
    if copy is None:
        copy = _fetch_commit(source, scratch) if source.git else _unpack_package(source, scratch)
    repository = next((p for p in (copy / ".git", copy) if (p / "objects").is_dir()), None)
    files = _files_in_git(source, repository) if source.git and repository else _files(source, copy)
    draft, names = scratch / source.name, []
    for name, content in files:
        (draft / name).parent.mkdir(parents=True, exist_ok=True)
        (draft / name).write_bytes(content)
        names.append(name)
    if not names:
        raise FileNotFoundError(f"{copy} has none of its files. Name a copy of {source.address}.")
    receipt = {"version": RECEIPT_VERSION, "pin": source.version, "files": sorted(names)}
    (draft / RECEIPT).write_text(json.dumps(receipt), encoding="utf-8")
    if target.exists():
        target.rename(scratch / f"{source.name}.outdated")
    draft.rename(target)


def _holds_only_our_files(target: Path) -> bool:
    try:
        ours = {RECEIPT, *json.loads((target / RECEIPT).read_bytes())["files"]}
    except (OSError, ValueError, KeyError, TypeError):
        return False
    return {p.relative_to(target).as_posix() for p in target.rglob("*") if p.is_file()} <= ours


def _fetch_commit(source: CorpusSource, scratch: Path) -> Path:
    clone = scratch / f"{source.version}.git"
    _run("git", "init", "--quiet", "--bare", clone)
    _run("git", "--git-dir", clone, "fetch", "--quiet", "--depth=1", source.git, source.version)
    return clone


def _unpack_package(source: CorpusSource, scratch: Path) -> Path:
    """It is not installed, so this needs no root."""
    unpacked = scratch / f"{source.debian}.unpacked"
    if not unpacked.exists():
        _run("apt-get", "download", f"{source.debian}={source.version}", folder=scratch)
        package = next(scratch.glob(f"{source.debian}_*.deb"))
        _run("dpkg-deb", "--extract", package, unpacked)
        package.unlink()
    return unpacked


def _files(source: CorpusSource, copy: Path) -> Files:
    """`copy` is the top of the source, or its `root` itself. Its version cannot be checked."""
    root = copy / source.root if (copy / source.root).is_dir() else copy
    for path in sorted(root.rglob("*")):
        name = path.relative_to(root).as_posix()
        if source.admits(name) and path.is_file():
            yield name, path.read_bytes()


def _files_in_git(source: CorpusSource, repository: Path) -> Files:
    """As they were at the pinned commit, whatever is checked out."""
    git: list[str | Path] = ["git", "--git-dir", repository]
    listing = _run(*git, "ls-tree", "-rz", f"{source.version}:{source.root}")
    entries = [os.fsdecode(line).split(maxsplit=3) for line in listing.split(b"\0") if line]
    absent = 0
    with subprocess.Popen(
        [*git, "cat-file", "--batch"], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as reader:
        assert reader.stdin and reader.stdout
        for mode, _, blob, name in entries:
            if mode.startswith("100") and source.admits(name):  # a plain file, and not a link
                reader.stdin.write(f"{blob}\n".encode())
                reader.stdin.flush()
                *_, size = reader.stdout.readline().split()
                if size == b"missing":
                    absent += 1
                else:
                    yield name, reader.stdout.read(int(size) + 1)[:-1]
    if absent:
        logger.warning("%s: this copy lacks %d of its files.", source.name, absent)


def _run(program: str | Path, *arguments: str | Path, folder: Path | None = None) -> bytes:
    advice = "Get the source yourself, and name its folder with --from."
    if not shutil.which(program):
        raise FileNotFoundError(f"{program} is not installed. {advice}")
    environment = os.environ | {"GIT_TERMINAL_PROMPT": "0"}
    done = subprocess.run([program, *arguments], cwd=folder, env=environment, capture_output=True)
    if done.returncode:
        cause = done.stderr.decode(errors="replace").strip().splitlines() or ["no message"]
        raise OSError(f"{program} failed ({cause[-1]}). {advice}")
    return done.stdout
