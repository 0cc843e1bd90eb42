"""A score's notes as a table of whole numbers, which the LM and DPD read beside the plan's tracks.

A row is a note, with the columns below. Times are in milliseconds from the window's start, and a
row of zeros is padding.
"""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.plan import PARTS
from melody_hf.music.staves import moved_into

START, END, KEY, VELOCITY, INSTRUMENT, PART = range(6)
NOTE_SIZE = 6
LOWEST_KEY, KEYS = 21, 88  # a piano's; a kit has as many again, after those
UNNAMED = 0  # an instrument that is hidden, or that the model lacks; its own count from 1
SHORTEST_NOTE = 0.04  # seconds: a token, so that no note falls between two
STROKE = 0.5  # seconds that a drum's note lasts: a kit rings on, whatever length is written
RELEASE = 2.0  # seconds for which the models read a note after its end


class NoteTable:
    """A score's notes, in seconds, to be cut into windows."""

    def __init__(self, staves: Iterable[tuple[str, str, ArrayLike]]) -> None:
        """Each staff is an instrument, its part and its notes."""
        self.players: list[str] = []
        tables = [np.zeros((0, NOTE_SIZE))]
        for number, (instrument, part, notes) in enumerate(staves):
            self.players.append(instrument)
            tables.append(_staff_rows(number, instrument, part, notes))
        self.rows = np.concatenate(tables)  # whose instruments count through `players`

    def struck(self, first: float, last: float, instruments: Sequence[str]) -> np.ndarray:
        """The notes that start from `first` up to `last`, for a model that knows `instruments`."""
        starts = self.rows[:, START]
        rows = self.rows[(first <= starts) & (starts < last)]
        numbers = {name: number for number, name in enumerate(instruments, UNNAMED + 1)}
        own = np.array([numbers.get(name, UNNAMED) for name in self.players])
        rows[:, INSTRUMENT] = own[rows[:, INSTRUMENT].astype(int)]
        return rows


def notes_in_window(rows: np.ndarray, start: float, end: float) -> np.ndarray:
    """The models' table, of the `rows` that sound or ring from the second `start` to `end`."""
    rows = rows[(rows[:, START] < end) & (rows[:, END] + RELEASE > start)]
    rows[:, [START, END]] = 1000 * (rows[:, [START, END]] - start)
    return rows.round().astype(np.int32)


def _staff_rows(number: int, instrument: str, part: str, notes: ArrayLike) -> np.ndarray:
    starts, lengths, pitches, velocities = np.array(notes, float).reshape(-1, 4).T
    is_kit = INSTRUMENTS[instrument].is_kit
    ends = starts + (STROKE if is_kit else lengths.clip(SHORTEST_NOTE))
    keys = moved_into(pitches - LOWEST_KEY, 0, KEYS - 1) + is_kit * KEYS
    rows = np.empty((len(starts), NOTE_SIZE))
    for place, column in enumerate([starts, ends, keys, velocities, number, PARTS.index(part)]):
        rows[:, place] = column
    return rows
