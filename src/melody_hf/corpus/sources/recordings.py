"""The gathered recordings, each with captions from its own title and tags."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from melody_hf.audio.decode import AudioFile
from melody_hf.corpus.sources.manifest import CorpusSource, Library, load_sources


@dataclass(frozen=True)
class GatheredRecording:
    source: CorpusSource
    path: Path
    name: str  # its path within the source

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
        GatheredRecording(source, path, path.relative_to(library.folder / source.name).as_posix())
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
    about = [_words(own.get("genre", "")), _words(folder), *recording.source.tags]
    tags = list(dict.fromkeys(filter(None, about)))
    captions = [", ".join(tags), *tags[:2]]
    if len(title) > 4 and title != "theme":  # and not a code, such as "bgm"
        captions += [title, f"{tags[0]}: {title}", f'A piece of {tags[-1]} called "{title}".']
    return {
        "captions": list(dict.fromkeys(captions)),
        "tags": tags,
        "title": own.get("title") or recording.path.stem,
        "sources": [recording.source.name],
    }


def _words(text: str) -> str:
    spaced = re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", text)
    return " ".join(re.findall(r"[^\W\d_]{2,}(?:'s)?|\b[aI]\b", spaced)).lower()
