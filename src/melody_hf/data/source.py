"""What `prepare` needs from a place that holds recordings."""

import dataclasses
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from melody_hf.data.labels import Labels

AudioSource = Path | Mapping[str, Any]  # a file, or a `datasets` audio row

# For each process. With few, neighbours lie in one shard; with many, the work is even.
_TURNS = 16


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

    recordings: Sequence[Recording] = ()
    stamps: Mapping[str, str] | None = None
    revision: str = ""

    def shares(self, done: Collection[str], count: int) -> Sequence[Iterable[Recording]]:
        """The recordings that are not `done`, divided among `count` processes. Each pickles."""
        waiting = [recording for recording in self.recordings if recording.name not in done]
        shares: list[list[Recording]] = [[] for _ in range(count)]
        turn = 1 + len(waiting) // (_TURNS * count)
        for number, recording in enumerate(waiting):
            shares[number // turn % count].append(recording)
        return shares
