"""The list of sources, the credits that it gives, and a folder in which they were gathered."""

import fnmatch
import json
import tomllib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

LICENCES = {
    "public domain": "https://creativecommons.org/publicdomain/mark/1.0/",
    "CC0-1.0": "https://creativecommons.org/publicdomain/zero/1.0/",
    "Unlicense": "https://unlicense.org/",
    "CC-BY-3.0": "https://creativecommons.org/licenses/by/3.0/",
    "CC-BY-4.0": "https://creativecommons.org/licenses/by/4.0/",
    "MIT": "https://opensource.org/license/mit",
    "BSD-2-Clause": "https://opensource.org/license/bsd-2-clause",
    "BSD-3-Clause": "https://opensource.org/license/bsd-3-clause",
}
RECEIPT = ".gathered.json"  # in each source's folder
RECEIPT_VERSION = 1


@dataclass(frozen=True)
class CorpusSource:
    name: str
    kind: str
    title: str
    credit: str
    licence: str
    version: str  # a commit, or a package's version
    files: Sequence[str]  # patterns under `root`, in which * also crosses folders
    without: Sequence[str] = ()  # patterns of those among `files` that may not be used
    git: str = ""
    debian: str = ""
    root: str = ""
    tags: Sequence[str] = ()  # true of all of its recordings
    catalogue: str = ""  # the source that describes its recordings

    def __post_init__(self) -> None:
        if self.licence not in LICENCES:
            raise ValueError(
                f"The source {self.name} is under {self.licence}, which would bind the weights. "
                f"Use only material under one of: {', '.join(LICENCES)}."
            )

    @property
    def address(self) -> str:
        return self.git or f"https://packages.debian.org/bookworm/{self.debian}"

    def admits(self, name: str) -> bool:
        """`name` is a path under `root`."""
        is_hidden = any(part.startswith(".") for part in name.split("/"))
        if is_hidden or any(fnmatch.fnmatchcase(name, each) for each in self.without):
            return False
        return any(fnmatch.fnmatchcase(name, each) for each in self.files)


@cache
def load_sources() -> dict[str, CorpusSource]:
    text = Path(__file__).with_name("manifest.toml").read_text(encoding="utf-8")
    return {name: CorpusSource(name, **fields) for name, fields in tomllib.loads(text).items()}


def write_credits(names: Iterable[str]) -> str:
    """A Markdown table for a model card."""
    rows = [
        f"| [{source.title}]({source.address}) | {source.kind} | {source.credit} | "
        f"[{source.licence}]({LICENCES[source.licence]}) |"
        for source in map(load_sources().__getitem__, names)
    ]
    return "\n".join(["| Source | Used for | By | Licence |", "|---|---|---|---|", *rows, ""])


@dataclass(frozen=True)
class Library:
    """What a corpus is made with: gathered sources, if there are any, and soundfonts."""

    folder: Path | None = None
    fonts: tuple[Path, ...] = ()

    def files(self, source: str) -> tuple[Path, ...]:
        """Sorted, and empty if the source was not gathered."""
        return _gathered_files(self.folder, source) if self.folder else ()

    def find(self, source: str, pattern: str) -> list[Path]:
        """Those whose paths end in `pattern`."""
        return [path for path in self.files(source) if path.match(pattern)]

    @property
    def names(self) -> list[str]:
        return [name for name in load_sources() if self.files(name)]


def read_receipt(folder: Path, source: CorpusSource) -> list[str]:
    """The files that were gathered into `folder` at the pinned version, and are still admitted."""
    try:
        receipt = json.loads((folder / source.name / RECEIPT).read_bytes())
        is_current = receipt["version"] == RECEIPT_VERSION and receipt["pin"] == source.version
        return sorted(filter(source.admits, receipt["files"])) if is_current else []
    except (OSError, ValueError, KeyError, TypeError):
        return []


@cache
def _gathered_files(folder: Path, name: str) -> tuple[Path, ...]:
    return tuple(folder / name / file for file in read_receipt(folder, load_sources()[name]))


def forget_gathered_files() -> None:
    _gathered_files.cache_clear()
