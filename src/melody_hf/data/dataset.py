"""Reading a prepared data set."""

import dataclasses
import hashlib
import itertools
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from melody_hf.analysis.beats import Beat
from melody_hf.data.layout import FULL_SCALE, SAMPLE_RATE, read_manifest
from melody_hf.data.stereo import decode_stereo
from melody_hf.data.stored_scores import StoredScore, from_cell
from melody_hf.files import PathLike
from melody_hf.music.plan import Plan, plan_from_text
from melody_hf.music.score import Score

_VALIDATION_SHARE = 0.03


class PreparedDataset:
    """Mono 24 kHz clips with their texts and beats, memory-mapped, in the order of their names."""

    sample_rate = SAMPLE_RATE

    def __init__(self, folder: PathLike) -> None:
        self.folder = Path(folder).expanduser().resolve()
        manifest = read_manifest(self.folder)
        if "fingerprint" not in manifest:
            raise ValueError(f"{folder} is not finished. Run the same `melody-hf prepare` again.")
        self.fingerprint: str = manifest["fingerprint"]
        self.keeps_stereo: bool = manifest["settings"].get("stereo", False)
        table = pa.concat_tables(
            _map_shard(self.folder / name, size) for name, size in manifest["shards"].items()
        )
        clips = itertools.chain.from_iterable(table["audio"].chunks)
        waves = [clip.values.to_numpy(zero_copy_only=True) for clip in clips]
        self._stereo = table["stereo"] if "stereo" in table.column_names else None
        names = [name for name in table.column_names if name not in ("audio", "stereo", "score")]
        labels = table.select(names).combine_chunks()
        self._labels = {name: labels[name] for name in names}
        # Sorted, so that a clip's index does not depend on the order in which files were added.
        keys = list(zip(table["recording"].to_pylist(), table["start"].to_pylist(), strict=True))
        self._scores = table["score"] if "score" in table.column_names else pa.nulls(0)
        scored = np.flatnonzero(self._scores.is_valid().to_numpy(zero_copy_only=False))
        self._score_rows = {keys[row][0]: int(row) for row in scored}
        self._rows = sorted(range(len(keys)), key=keys.__getitem__)
        self._waves = [waves[row] for row in self._rows]
        self._held_out = _held_out([keys[row][0] for row in self._rows])
        self.lengths = np.array([len(wave) for wave in self._waves], dtype=np.int64)

    def __len__(self) -> int:
        return len(self._waves)

    def __reduce__(self) -> tuple[type, tuple[Path]]:
        return type(self), (self.folder,)  # a worker process maps the files itself

    def indices(self, split: str) -> np.ndarray:
        """The clips of "train" or "validation". All clips of a recording are on one side."""
        if split not in ("train", "validation"):
            raise ValueError(f'There is no split {split!r}. Choose "train" or "validation".')
        return np.flatnonzero(self._held_out == (split == "validation"))

    def audio(self, index: int, start: int = 0, length: int | None = None) -> np.ndarray:
        """Float32 samples from `start`: all the rest, or `length` with zeros past the end."""
        if start < 0 or (length is not None and length < 0):
            raise ValueError(f"start and length cannot be negative, but are {start} and {length}.")
        piece = self._waves[index][start : None if length is None else start + length]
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

    def has_plan(self, index: int) -> bool:
        return "plan" in self._labels and self._labels["plan"][self._rows[index]].is_valid

    def plan(self, index: int) -> Plan | None:
        """Of the clip's whole recording, timed from the clip's start. None if nothing is known."""
        if not self.has_plan(index):
            return None
        plan, start = plan_from_text(self._label("plan", index)), self.start(index)
        return dataclasses.replace(plan, first_beat=plan.first_beat - start) if plan.bpm else plan

    def has_score(self, index: int) -> bool:
        return self.recording(index) in self._score_rows

    def score(self, index: int) -> Score | None:
        """Of the clip's whole recording, and timed from its start. It needs a plan with bars."""
        if not (self.has_plan(index) and (stored := self.stored_score(index))):
            return None
        plan = plan_from_text(self._label("plan", index))
        return None if plan.duration is None else stored.with_plan(plan)

    def stored_score(self, index: int) -> StoredScore | None:
        """The same notes and beats as arrays, also where no bars are known."""
        row = self._score_rows.get(self.recording(index))
        return None if row is None else from_cell(self._scores[row].as_py())

    def has_stereo(self, index: int) -> bool:
        return self._stereo is not None and self._stereo[self._rows[index]].is_valid

    def stereo(self, index: int) -> tuple[int, np.ndarray] | None:
        """The recording's own sample rate and the clip as float32 (2, N), if it was kept so.

        The mean of its channels has the level and the timing of `audio`.
        """
        flac = None if self._stereo is None else self._stereo[self._rows[index]].as_py()
        return None if flac is None else decode_stereo(flac)

    def recording(self, index: int) -> str:
        return self._label("recording", index)

    def start(self, index: int) -> float:
        """Where the clip begins in its recording, in seconds."""
        return self._label("start", index) / SAMPLE_RATE

    def _label(self, column: str, index: int) -> Any:
        return self._labels[column][self._rows[index]].as_py()


def _map_shard(path: Path, size: int) -> pa.Table:
    if not path.is_file() or path.stat().st_size != size:
        raise OSError(f"{path} is missing or cut short. Copy the folder, or prepare it, again.")
    with pa.memory_map(str(path)) as file:
        return pa.ipc.open_stream(file).read_all()


def _held_out(recordings: list[str]) -> np.ndarray:
    """By a hash of the name, so that adding recordings does not move others across the split."""
    draws = {
        name: int.from_bytes(hashlib.sha256(name.encode()).digest()[:8]) / 2**64
        for name in set(recordings)
    }
    ranked = sorted(draws, key=draws.__getitem__)
    count = max(sum(draw < _VALIDATION_SHARE for draw in draws.values()), int(len(ranked) >= 3))
    chosen = set(ranked[: min(count, len(ranked) - 1)])
    return np.array([name in chosen for name in recordings])
