"""`Score`: every note of every instrument."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from melody_hf.music.plan import Plan


class ScoreNote(NamedTuple):
    start: float  # in seconds, like the length
    length: float
    pitch: int  # as in MIDI; on a drum kit, the General MIDI key
    velocity: int  # from 1 to 127


@dataclasses.dataclass(frozen=True)
class Staff:
    """What one instrument plays.

    instrument: such as "double bass".
    part: "lead", "harmony", "bass" or "drums".
    notes: in the order of their starts.
    """

    instrument: str
    part: str
    notes: Sequence[ScoreNote] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "notes", tuple(sorted(ScoreNote(*note) for note in self.notes)))


@dataclasses.dataclass(frozen=True)
class Score:
    """A piece as it is played.

    staves: the notes of each instrument.
    plan: its key, metre, sections, chords and tune, at one steady tempo.
    beats: when each beat of the plan is really played, in seconds, from bar 1 to the end. Default:
        at the plan's tempo.
    """

    staves: Sequence[Staff]
    plan: Plan
    beats: Sequence[float] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "staves", tuple(self.staves))
        beats = self.beats if len(self.beats) else _steady_beats(self.plan)
        object.__setattr__(self, "beats", tuple(map(float, beats)))

    @property
    def duration(self) -> float:
        """Where the last section ends, in seconds."""
        return float(self.seconds_at(_beat_count(self.plan)))

    def seconds_at(self, beats: ArrayLike) -> np.ndarray:
        """Of beats counted from bar 1. Outside the piece, the nearest beat's tempo goes on."""
        return _extended(beats, np.arange(len(self.beats)), np.array(self.beats))

    def beats_at(self, seconds: ArrayLike) -> np.ndarray:
        """The inverse of `seconds_at`."""
        return _extended(seconds, np.array(self.beats), np.arange(len(self.beats)))


def _beat_count(plan: Plan) -> float:
    return sum(section.bars for section in plan.sections) * (plan.beats_per_bar or 4)


def _steady_beats(plan: Plan) -> np.ndarray:
    if not (plan.bpm and plan.time_signature and plan.sections):
        raise ValueError("A score needs a plan with a bpm, a time_signature and sections.")
    return plan.first_beat + np.arange(math.ceil(_beat_count(plan)) + 1) * 60 / plan.bpm


def _extended(values: ArrayLike, known: np.ndarray, results: np.ndarray) -> np.ndarray:
    """Linear interpolation, which goes on straight beyond both ends."""
    index = (np.searchsorted(known, values, "right") - 1).clip(0, len(known) - 2)
    share = (np.asarray(values) - known[index]) / (known[index + 1] - known[index])
    return results[index] + share * (results[index + 1] - results[index])
