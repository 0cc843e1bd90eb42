"""A prepared data set's index: where each clip lies, and all that training asks of every clip.

It is an Arrow file with a row for each clip, in the order of the recordings' names.
"""

import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from melody_hf.files import replacing

INDEX = "clips.index"
_VALIDATION_SHARE = 0.03
# The lines of a stored plan that has a tempo, a metre and sections. Parsing takes far longer.
_WHOLE_PLAN = ("\nbpm = ", "\ntime_signature = ", "\n[[sections]]\n")
_LISTED = pa.schema(
    {
        "recording": pa.large_string(),
        "offset": pa.int64(),  # of the clip's row in its shard, in bytes
        "size": pa.int32(),  # of that row
        "length": pa.int32(),  # in samples
        "place": pa.int32(),  # among its recording's clips
        "has_plan": pa.bool_(),
        "has_whole_plan": pa.bool_(),
        "has_score": pa.bool_(),
        "has_stereo": pa.bool_(),
    }
)

Listing = dict[str, list[Any]]  # the columns of `_LISTED`, for one shard


def list_clips(shard: pa.Buffer) -> Listing:
    """A shard has a message for each clip, and each recording's clips in a row."""
    file = pa.BufferReader(shard)
    reader = pa.ipc.open_stream(file)
    clips: list[dict[str, Any]] = []
    offset = file.tell()
    for row in reader:
        own = ("recording", "plan")
        name, plan = (row[each][0].as_py() if each in row.column_names else None for each in own)
        is_first = not clips or clips[-1]["recording"] != name
        clips.append(
            {
                "recording": name,
                "offset": offset,
                "size": file.tell() - offset,
                "length": len(row["audio"].values),
                "place": 0 if is_first else clips[-1]["place"] + 1,
                "has_plan": plan is not None,
                "has_whole_plan": all(line in (plan or "") for line in _WHOLE_PLAN),
                "has_score": _has(row, "score") if is_first else clips[-1]["has_score"],
                "has_stereo": _has(row, "stereo"),
            }
        )
        offset = file.tell()
    return {column: [clip[column] for clip in clips] for column in _LISTED.names}


def build_index(listings: Iterable[Listing]) -> pa.RecordBatch:
    """`listings` are in the order of the manifest's shards.

    Sorted, so that a clip's number depends neither on the order in which files were added nor on
    the process that prepared them.
    """
    tables = []
    for number, listing in enumerate(listings):
        table, names = pa.table(listing, _LISTED), listing["recording"]
        table = table.append_column("shard", pa.array([number] * len(names), pa.int32()))
        tables.append(table.append_column("draw", pa.array(map(_draw, names), pa.float64())))
    table = pa.concat_tables(tables)
    table = table.drop_columns("recording").take(pc.sort_indices(table["recording"]))
    held_out = _held_out(table["draw"].to_numpy(), table["place"].to_numpy() == 0)
    table = table.drop_columns("draw").append_column("held_out", pa.array(held_out))
    return table.combine_chunks().to_batches()[0]


def write_index(folder: Path, index: pa.RecordBatch) -> int:
    """Returns the file's size."""
    with replacing(folder / INDEX) as draft, pa.OSFile(str(draft), "wb") as file:
        with pa.ipc.new_file(file, index.schema) as writer:
            writer.write(index)
        return file.tell()


def _has(row: pa.RecordBatch, column: str) -> bool:
    """Earlier versions lack some columns."""
    return column in row.column_names and not row[column].null_count


def _draw(recording: str) -> float:
    return int.from_bytes(hashlib.sha256(recording.encode()).digest()[:8]) / 2**64


def _held_out(draws: np.ndarray, is_first: np.ndarray) -> np.ndarray:
    """By a hash of the name, so that adding recordings does not move others across the split."""
    ranked = np.sort(draws[is_first])
    count = max(int((ranked < _VALIDATION_SHARE).sum()), int(len(ranked) >= 3))
    return draws < ranked[min(count, len(ranked) - 1)]
