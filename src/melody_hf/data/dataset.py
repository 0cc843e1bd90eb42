"""Reading a prepared data set."""

import dataclasses
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from melody_hf.analysis.beats import Beat
from melody_hf.data.index import INDEX, build_index, list_clips
from melody_hf.data.layout import FULL_SCALE, SAMPLE_RATE, read_manifest, schema_of
from melody_hf.data.reading import Folder, RangeReader, is_address
from melody_hf.data.stereo import decode_stereo
from melody_hf.data.stored_scores import StoredScore, from_cell
from melody_hf.files import PathLike
from melody_hf.music.plan import Plan, plan_from_text
from melody_hf.music.score import Score

Clips = int | np.ndarray  # one clip, or many for an array of answers

_CHECKED_SHARDS = 1000  # on opening a folder; every shard is checked when it is read
_KEPT_ROWS = 32
_SURVEYED = 10_000  # recordings, for their instruments


class PreparedDataset:
    """Mono 24 kHz clips with their texts and beats, in the order of their names.

    `folder` may be an fsspec address. Only the index is held, and a clip is read when it is used.
    """

    sample_rate = SAMPLE_RATE

    def __init__(self, folder: PathLike) -> None:
        self.folder: Folder = (
            str(folder) if is_address(folder) else Path(folder).expanduser().resolve()
        )
        manifest = read_manifest(self.folder)
        if "fingerprint" not in manifest:
            raise ValueError(f"{folder} is not finished. Run the same `melody-hf prepare` again.")
        self.fingerprint: str = manifest["fingerprint"]
        self.keeps_stereo: bool = manifest["settings"].get("stereo", False)
        self._instruments: list[str] | None = manifest.get("instruments")
        self._schema, self._shards = schema_of(manifest["version"]), list(manifest["shards"])
        self._reader = RangeReader(self.folder, manifest["shards"] | {INDEX: manifest.get("index")})
        if isinstance(self.folder, Path):
            for shard in self._shards[:: 1 + len(self._shards) // _CHECKED_SHARDS]:
                self._reader.read(shard, count=0)
        if "index" in manifest:
            index = pa.ipc.open_file(self._reader.read(INDEX)).get_batch(0)
        else:  # an earlier version's
            index = build_index(list_clips(self._reader.read(shard)) for shard in self._shards)
        self._index = {name: index[name].to_numpy(False) for name in index.column_names}
        self.lengths: np.ndarray = self._index["length"]
        self._rows: dict[int, pa.RecordBatch] = {}

    def __len__(self) -> int:
        return len(self.lengths)

    def __reduce__(self) -> tuple[type, tuple[Folder]]:
        return type(self), (self.folder,)  # a worker process reads the files itself

    def indices(self, split: str) -> np.ndarray:
        """The clips of "train" or "validation". All clips of a recording are on one side."""
        if split not in ("train", "validation"):
            raise ValueError(f'There is no split {split!r}. Choose "train" or "validation".')
        return np.flatnonzero(self._index["held_out"] == (split == "validation")).astype(np.int32)

    def first_clip(self, index: int) -> int:
        """Of the same recording."""
        return int(index % len(self) - self._index["place"][index])

    def last_clips(self) -> np.ndarray:
        """Of each recording."""
        return np.flatnonzero(np.roll(self._index["place"] == 0, -1))

    def instruments(self) -> list[str]:
        """Those that the training recordings' plans and scores name, the commonest first."""
        if self._instruments is None:
            firsts = np.flatnonzero((self._index["place"] == 0) & ~self._index["held_out"])
            counts: Counter[str] = Counter()
            for clip in firsts[:: 1 + len(firsts) // _SURVEYED]:
                plan, stored = self.plan(clip), self.stored_score(clip)
                parts = [section.parts or {} for section in plan.sections] if plan else []
                names = {name for each in parts for players in each.values() for name in players}
                names |= {staff.instrument for staff in stored.staves} if stored else set()
                counts.update(sorted(names))
            self._instruments = [name for name, _ in counts.most_common()]
        return self._instruments

    def audio(self, index: int, start: int = 0, length: int | None = None) -> np.ndarray:
        """Float32 samples from `start`: all the rest, or `length` with zeros past the end."""
        if start < 0 or (length is not None and length < 0):
            raise ValueError(f"start and length cannot be negative, but are {start} and {length}.")
        wave = self._row(index)["audio"].values.to_numpy()
        piece = wave[start : None if length is None else start + length]
        samples = np.empty(len(piece) if length is None else length, np.float32)
        np.multiply(piece, np.float32(1 / FULL_SCALE), out=samples[: len(piece)])
        samples[len(piece) :] = 0
        return samples

    def captions(self, index: int) -> list[str]:
        return self._label("captions", index)

    def tags(self, index: int) -> list[str]:
        return self._label("tags", index)

    def texts(self, index: int) -> list[str]:
        """What training pairs the clip with: each caption, and the tags as one. Never empty."""
        texts = [*self.captions(index), ", ".join(self.tags(index))]
        return [text for text in texts if text] or ["music"]

    def beat(self, index: int) -> Beat | None:
        if (bpm := self._label("bpm", index)) is None:
            return None
        return Beat(bpm, self._label("beats_per_bar", index), self._label("first_beat", index))

    def has_plan(self, index: Clips) -> Any:
        return self._index["has_plan"][index]

    def has_whole_plan(self, index: Clips) -> Any:
        """One with a tempo, a time signature and sections."""
        return self._index["has_whole_plan"][index]

    def plan(self, index: int) -> Plan | None:
        """Of the clip's whole recording, timed from the clip's start. None if nothing is known."""
        if not self.has_plan(index):
            return None
        plan, start = plan_from_text(self._label("plan", index)), self.start(index)
        return dataclasses.replace(plan, first_beat=plan.first_beat - start) if plan.bpm else plan

    def has_score(self, index: Clips) -> Any:
        return self._index["has_score"][index]

    def score(self, index: int) -> Score | None:
        """Of the clip's whole recording, and timed from its start. It needs a plan with bars."""
        if not (self.has_plan(index) and (stored := self.stored_score(index))):
            return None
        plan = plan_from_text(self._label("plan", index))
        return None if plan.duration is None else stored.with_plan(plan)

    def stored_score(self, index: int) -> StoredScore | None:
        """The same notes and beats as arrays, also where no bars are known."""
        if not self.has_score(index):
            return None
        return from_cell(self._label("score", self.first_clip(index)))

    def has_stereo(self, index: Clips) -> Any:
        return self._index["has_stereo"][index]

    def stereo(self, index: int) -> tuple[int, np.ndarray] | None:
        """The recording's own sample rate and the clip as float32 (2, N), if it was kept so.

        The mean of its channels has the level and the timing of `audio`.
        """
        return decode_stereo(self._label("stereo", index)) if self.has_stereo(index) else None

    def recording(self, index: int) -> str:
        return self._label("recording", index)

    def start(self, index: int) -> float:
        """Where the clip begins in its recording, in seconds."""
        return self._label("start", index) / SAMPLE_RATE

    def _label(self, column: str, index: int) -> Any:
        return self._row(index)[column][0].as_py()

    def _row(self, index: int) -> pa.RecordBatch:
        if (row := self._rows.get(index)) is None:
            if len(self._rows) >= _KEPT_ROWS:
                self._rows.clear()
            shard, start, size = (
                self._index[key].item(index) for key in ("shard", "offset", "size")
            )
            message = self._reader.read(self._shards[shard], start, size)
            row = self._rows[index] = pa.ipc.read_record_batch(message, self._schema)
        return row
