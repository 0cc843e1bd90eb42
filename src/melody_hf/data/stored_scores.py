"""A score as the `score` column holds it. Its plan is in the `plan` column."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from melody_hf.music.plan import Plan
from melody_hf.music.score import Score, Staff

_NOTE = np.dtype([("start", "<f4"), ("length", "<f4"), ("pitch", "u1"), ("velocity", "u1")])
_STAFF = pa.struct({"instrument": pa.string(), "part": pa.string(), "notes": pa.binary()})
SCORE_TYPE = pa.struct({"staves": pa.list_(_STAFF), "beats": pa.list_(pa.float64())})


class StoredStaff(NamedTuple):
    instrument: str
    part: str
    notes: np.ndarray  # a row for each note, with the fields of a `ScoreNote`


class StoredScore(NamedTuple):
    """Training reads these arrays, which take a small share of the time that a `Score` would."""

    staves: list[StoredStaff]
    beats: list[float]  # none if they are the plan's

    def with_plan(self, plan: Plan) -> Score:
        staves = [Staff(*staff) for staff in self.staves]  # type: ignore[arg-type]
        return Score(staves, plan, self.beats)


def to_cell(score: Score, beats: list[float]) -> dict[str, Any]:
    """`beats` are those of the plan that is stored with it, or none if they are steady."""

    def cell(staff: Staff) -> dict[str, Any]:
        notes = np.array(list(map(tuple, staff.notes)), _NOTE).tobytes()
        return {"instrument": staff.instrument, "part": staff.part, "notes": notes}

    return {"staves": list(map(cell, score.staves)), "beats": beats}


def from_cell(cell: Mapping[str, Any]) -> StoredScore:
    staves = []
    for staff in cell["staves"]:
        notes = np.frombuffer(staff["notes"], _NOTE)
        rows = np.stack([notes[name] for name in _NOTE.names or ()], 1, dtype=float)
        staves.append(StoredStaff(staff["instrument"], staff["part"], rows))
    return StoredScore(staves, cell["beats"])
