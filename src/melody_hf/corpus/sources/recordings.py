"""The gathered recordings, each with captions from its own title and tags, or from a catalogue."""

import re
import sqlite3
from contextlib import closing
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from melody_hf.audio.decode import AudioFile
from melody_hf.corpus.sources.manifest import CorpusSource, Library, load_sources

LENGTH_TOLERANCE = 3  # seconds, beyond which a catalogue's entry is of another version
DESCRIPTION_WORDS = range(5, 61)


@dataclass(frozen=True)
class GatheredRecording:
    source: CorpusSource
    path: Path
    name: str  # its path within the source
    catalogue: Path | None = None

    @property
    def stem(self) -> str:
        """Of its copy in a corpus."""
        own = re.sub(r"[^a-z0-9]+", "-", self.name.rpartition(".")[0].lower()).strip("-")
        return f"{self.source.name}-{own}"

    def seconds(self) -> float:
        """As its header states it."""
        with AudioFile(self.path, self.name) as file:
            return file.stated_seconds


def list_recordings(library: Library) -> list[GatheredRecording]:
    return [
        GatheredRecording(
            source,
            path,
            path.relative_to(library.folder / source.name).as_posix(),
            next(iter(library.files(source.catalogue)), None) if source.catalogue else None,
        )
        for source in load_sources().values()
        if source.kind == "recordings" and library.folder
        for path in library.files(source.name)
    ]


def describe_recording(recording: GatheredRecording) -> dict[str, Any]:
    """Its row of the metadata. Its plan is not known, and `prepare` estimates its beat."""
    with AudioFile(recording.path, recording.name) as file:
        own = file.tags
    folder = recording.name.partition("/")[0] if "/" in recording.name else ""
    title = _words(own.get("title") or recording.path.stem)
    about, described = [own.get("genre", ""), folder], []
    if entry := catalogue_entry(recording):
        about = re.split(
            "[,/]", f"{entry['genre']},{entry['feel'] or ''},{entry['instruments'] or ''}"
        )
        described = _sentences(entry["description"])
    about = [*map(_words, about), *recording.source.tags]
    tags = list(dict.fromkeys(filter(None, about)))
    captions = [", ".join(tags), *tags[:2], *described]
    if len(title) > 4 and title != "theme":  # and not a code, such as "bgm"
        captions += [title, f"{tags[0]}: {title}", f'A piece of {tags[-1]} called "{title}".']
    return {
        "captions": list(dict.fromkeys(captions)),
        "tags": tags,
        "title": own.get("title") or recording.path.stem,
        "sources": [recording.source.name, *([recording.source.catalogue] if entry else [])],
    }


def catalogue_entry(recording: GatheredRecording) -> sqlite3.Row | None:
    """The one that has the recording's title and length."""
    entries = _read_catalogue(recording.catalogue) if recording.catalogue else {}
    if entry := entries.get(_plain(recording.path.stem)):
        minutes, seconds = map(int, entry["length"].split(":")[-2:])
        if abs(60 * minutes + seconds - recording.seconds()) <= LENGTH_TOLERANCE:
            return entry
    return None


@cache
def _read_catalogue(path: Path) -> dict[str, sqlite3.Row]:
    with closing(sqlite3.connect(f"{path.resolve().as_uri()}?mode=ro", uri=True)) as database:
        database.row_factory = sqlite3.Row
        return {_plain(row["title"]): row for row in database.execute("SELECT * FROM songs")}


def _sentences(description: str) -> list[str]:
    """As a caption, if it is of a caption's length without the licence and the offers of files."""
    sentences = re.split(r"(?<=[.!?])\s*(?=[A-Z])", description.partition("\n")[0])
    offers = r"uncompressed|download|available|\bhere\b|sheet music|http|\.com|\$|Instruments:"
    text = " ".join(each for each in sentences if not re.search(offers, each, re.IGNORECASE))
    return [text] if len(text.split()) in DESCRIPTION_WORDS else []


def _plain(title: str) -> str:
    return re.sub(r"[\W_]", "", title.lower())


def _words(text: str) -> str:
    spaced = re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", text)
    return " ".join(re.findall(r"[^\W\d_]{2,}(?:'s)?|\b[aI]\b", spaced)).lower()
