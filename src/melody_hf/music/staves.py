"""`Staff`: the notes of one instrument."""

import dataclasses
import difflib
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.plan import PARTS

LATEST = 86_400  # seconds; MIDI cannot count to a note that comes much later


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
    notes: in the order of their starts. As in MIDI, a note ends when its pitch is struck again.
    """

    instrument: str
    part: str
    notes: Sequence[ScoreNote] = ()

    def __post_init__(self) -> None:
        check_instrument(self.instrument)
        if self.part not in PARTS:
            raise ValueError(f"There is no part {self.part!r}. Choose from {', '.join(PARTS)}.")
        if INSTRUMENTS[self.instrument].is_kit and self.part != "drums":
            raise ValueError(f"{self.instrument!r} is a drum kit. Give it the part 'drums'.")
        try:
            rows = one_at_a_time(_checked_rows(self.notes))
        except ValueError as error:
            raise ValueError(f"The {self.instrument}'s {error}") from None
        columns = *rows[:, :2].T.tolist(), *rows[:, 2:].T.astype(int).tolist()
        object.__setattr__(self, "notes", tuple(map(ScoreNote, *columns)))

    def __repr__(self) -> str:
        return f"Staff({self.instrument!r}, {self.part!r}, {len(self.notes)} notes)"


def check_instrument(name: Any) -> None:
    if not isinstance(name, str) or name not in INSTRUMENTS:
        near = difflib.get_close_matches(str(name).lower(), INSTRUMENTS, 1)
        advice = f"Did you mean {near[0]!r}?" if near else f"Choose from {', '.join(INSTRUMENTS)}."
        raise ValueError(f"There is no instrument {name!r}. {advice}")


def note_rows(staff: Staff) -> np.ndarray:
    """(notes, 4), with the fields of `ScoreNote` as its columns."""
    return np.fromiter(itertools.chain.from_iterable(staff.notes), float).reshape(-1, 4)


def with_rows(staff: Staff, rows: Any) -> Staff:
    """With these notes, as `note_rows` gives them, in place of its own."""
    return Staff(staff.instrument, staff.part, rows)


def one_at_a_time(rows: np.ndarray) -> np.ndarray:
    """Sorted, with each note cut where its pitch is struck again. Of doubles, the longest stays."""
    rows = rows[np.lexsort(rows.T[[3, 1, 0, 2]])]
    room = np.full(len(rows), np.inf)
    room[:-1] = np.where(np.diff(rows[:, 2]) == 0, np.diff(rows[:, 0]), np.inf)
    is_cut = rows[:, 1] > room + 1e-9
    rows[is_cut, 1] = room[is_cut]
    rows = rows[room > 0]
    return rows[np.lexsort(rows.T[::-1])]


def moved_into(pitches: np.ndarray, low: int, high: int) -> np.ndarray:
    """By as few octaves as bring each between `low` and `high`."""
    raised = np.maximum(pitches, low + (pitches - low) % 12)
    return np.minimum(raised, high - (high - pitches) % 12)


def _checked_rows(notes: Any) -> np.ndarray:
    try:
        listed = notes if isinstance(notes, np.ndarray) else list(notes)
        rows = np.array(listed, float).reshape(len(listed), 4)
    except (TypeError, ValueError):
        raise ValueError("notes are not each a start, a length, a pitch and a velocity.") from None
    starts, lengths, pitches, velocities = rows.T
    rules = (
        (np.abs(starts) <= LATEST, f"seconds, up to {LATEST}"),
        ((lengths > 0) & (lengths <= LATEST), f"more than 0 seconds, up to {LATEST}"),
        (pitches.round().clip(0, 127) == pitches, "a whole number from 0 to 127"),
        (velocities.round().clip(1, 127) == velocities, "a whole number from 1 to 127"),
    )
    for field, column, (is_right, wanted) in zip(ScoreNote._fields, rows.T, rules, strict=True):
        if not is_right.all():
            index = is_right.argmin()
            raise ValueError(f"note {index + 1} has the {field} {column[index]:g}. Give {wanted}.")
    return rows
