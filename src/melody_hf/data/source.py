"""What `prepare` needs from a place that holds recordings."""

import dataclasses
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from melody_hf.data.labels import Labels

AudioSource = Path | Mapping[str, Any]  # a file, or a `datasets` audio row


@dataclasses.dataclass(frozen=True)
class Recording:
    name: str  # unique in its source, and the same wherever the source lies
    audio: AudioSource | None  # None if it is listed but absent
    labels: Labels
    stamp: str = ""  # changes when the file or its labels do
    path: str = ""  # its folders and file name, which may say something about the music
    plan_file: Path | None = None  # a plan beside it
    midi_file: Path | None = None


@dataclasses.dataclass(frozen=True)
class Source:
    """A folder lists its recordings' stamps beforehand. A stream has one revision for all."""

    recordings: Iterable[Recording]
    stamps: Mapping[str, str] | None = None
    revision: str = ""
