"""Writing clips into Arrow shards so that a run can stop anywhere and go on later.

A shard holds whole recordings. Its journal, written after it, lists them, their clips and the files
skipped meanwhile. A shard with no journal does not count.
"""

import dataclasses
import hashlib
import json
import os
import time
import zlib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa

from melody_hf.data.index import Listing, list_clips
from melody_hf.data.layout import FULL_SCALE, SCHEMA, write_json
from melody_hf.files import replacing

ADDED_COLUMNS = ("plan", "stereo", "score")  # since version 1
SHARD_BYTES = 256 << 20
SHARD_SECONDS = 300  # of work: the most that a power cut can cost


@dataclasses.dataclass(frozen=True)
class Entry:
    """What became of one recording."""

    stamp: str
    clips: int = 0
    samples: int = 0
    digest: str = ""
    skipped: str = ""  # the reason, if it gave no clips


def read_journals(folder: Path) -> dict[Path, dict[str, Entry]]:
    """The entries of each shard that is whole."""
    journals = {}
    for path in sorted(folder.glob("shard-*.json")):
        shard = path.with_suffix(".arrow")
        try:
            journal = json.loads(path.read_bytes())
        except ValueError:
            continue
        if journal["bytes"] == (shard.stat().st_size if shard.exists() else 0):
            journals[shard] = {name: Entry(**each) for name, each in journal["recordings"].items()}
    return journals


def read_listing(shard: Path) -> Listing:
    """From the journal, which spares a pass over the audio. An earlier version's has none."""
    return json.loads(shard.with_suffix(".json").read_bytes()).get("clips") or _listed(shard)


def _listed(shard: Path) -> Listing:
    with pa.memory_map(str(shard)) as file:
        return list_clips(file.read_buffer())


def next_number(folder: Path) -> int:
    numbers = [int(path.stem.removeprefix("shard-")) for path in folder.glob("shard-*.json")]
    return max(numbers, default=-1) + 1


def remove_others(folder: Path, kept: Iterable[Path]) -> None:
    """Delete outdated shards, and the drafts of a run that was killed."""
    stems, drafts = {shard.stem for shard in kept}, folder.glob(".*.partial*")
    for path in [*folder.glob("shard-*.json"), *folder.glob("shard-*.arrow"), *drafts]:
        if path.stem not in stems:
            path.unlink()


def upgrade_shards(shards: Iterable[Path]) -> None:
    """Give older shards the added columns, empty, so that new shards can join them."""
    for shard in filter(Path.exists, shards):
        with pa.OSFile(str(shard)) as old:
            reader = pa.ipc.open_stream(old)
            if reader.schema == SCHEMA:
                continue
            batches, lacking = list(reader), list(SCHEMA)[len(reader.schema) :]
        with replacing(shard) as draft, draft.open("wb") as new:
            new.write(SCHEMA.serialize())
            for batch in batches:
                empty = [pa.nulls(len(batch), field.type) for field in lacking]
                new.write(pa.record_batch([*batch.columns, *empty], schema=SCHEMA).serialize())
        journal = shard.with_suffix(".json")
        write_json(journal, json.loads(journal.read_bytes()) | {"bytes": shard.stat().st_size})


class ShardWriter:
    """Appends recordings. `commit` at the end, also after an error, keeps the complete ones.

    Each shard takes the next of `numbers`, which no other writer may have.
    """

    def __init__(self, folder: Path, numbers: range) -> None:
        self._folder, self._numbers = folder, iter(numbers)
        self._draft = folder / f".shard-{numbers.start}.partial"
        self._file: BinaryIO | None = None
        self._entries: dict[str, tuple[Entry, int]] = {}  # with the size of the shard up to there
        self._began = time.monotonic()

    def add(self, name: str, stamp: str, clips: Iterable[Mapping[str, Any]]) -> bool:
        """Write rows of `SCHEMA` whose audio is float. Returns whether there were any."""
        digest, count, samples = hashlib.sha256(), 0, 0
        for clip in clips:
            labels: dict[str, Any] = {"recording": name, **clip}
            wave = np.rint(labels.pop("audio") * FULL_SCALE).astype(np.int16)
            # The digest names what caches and checkpoints are made from, as in version 1.
            added = {key: labels.pop(key, None) for key in ADDED_COLUMNS}
            self._write(labels | added, wave)
            digest.update(json.dumps([labels, len(wave), zlib.crc32(wave.data)]).encode())
            if not len(wave):  # a MIDI file alone, which has nothing else to be known by
                digest.update(repr(added).encode())
            count, samples = count + 1, samples + len(wave)
        if count:
            self._record(name, Entry(stamp, count, samples, digest.hexdigest()[:16]))
        return count > 0

    def skip(self, name: str, stamp: str, reason: str) -> None:
        self._record(name, Entry(stamp, skipped=reason))

    def commit(self) -> None:
        entries, file, number = self._entries, self._file, next(self._numbers)
        self._entries, self._file = {}, None
        self._began = time.monotonic()
        size = max((end for _, end in entries.values()), default=0)
        shard = self._folder / f"shard-{number:05d}.arrow"
        if file is not None:
            with file:
                file.truncate(size)  # drops the clips of a recording that was interrupted
                os.fsync(file.fileno())
            if size:
                self._draft.replace(shard)
            self._draft.unlink(missing_ok=True)
        if entries:
            recordings = {name: dataclasses.asdict(entry) for name, (entry, _) in entries.items()}
            clips = _listed(shard) if size else None
            journal = {"bytes": size, "recordings": recordings, "clips": clips}
            write_json(shard.with_suffix(".json"), journal)

    def _write(self, labels: Mapping[str, Any], wave: np.ndarray) -> None:
        if self._file is None:
            # Message by message, with no stream writer, so that the file can be cut after any.
            self._file = self._draft.open("wb")
            self._file.write(SCHEMA.serialize())
        audio = pa.ListArray.from_arrays(pa.array([0, len(wave)], pa.int32()), wave)
        columns = {name: [value] for name, value in labels.items()} | {"audio": audio}
        self._file.write(pa.RecordBatch.from_pydict(columns, SCHEMA).serialize())

    def _record(self, name: str, entry: Entry) -> None:
        size = self._file.tell() if self._file else 0
        self._entries[name] = entry, size
        if size >= SHARD_BYTES or time.monotonic() - self._began >= SHARD_SECONDS:
            self.commit()
