"""A tune's phrases, each with its pickup."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from melody_hf.music.tunes import TuneNote

EARLY = 0.02  # beats by which a played note may come before its bar line
_LENGTHS = {4: 1.0, 3: 0.6, 5: 0.5, 6: 0.5}  # in bars, with how usual each is


class Phrase(NamedTuple):
    bars: int
    notes: list[TuneNote]  # from its first bar line, so a pickup starts before zero


def tune_bars(notes: Sequence[TuneNote], beats: int) -> int:
    """From its first bar line to the end of its last note."""
    return max(1, math.ceil(max(note.start + note.length for note in notes) / beats - 0.05))


def phrases_of(notes: Sequence[TuneNote], beats: int) -> list[Phrase]:
    """Of four bars, unless the tune's length and its long notes speak for another number."""
    total = tune_bars(notes, beats)

    def fit(length: int) -> float:
        lines = [bar * beats for bar in range(length, total, length)]
        breaths = [_breath(notes, line, beats)[0] for line in lines]
        return _LENGTHS[length] * (0.5 + sum(breaths) / len(breaths) / beats)

    lengths = [each for each in _LENGTHS if each < total and (each == 4 or total % each == 0)]
    length = max(lengths, key=fit, default=total)
    edges = list(range(0, max(1, total - 1), length))  # a last bar alone is no phrase
    edges.append(total + (total > length and total % length == length - 1))
    starts = [-math.inf, *(_breath(notes, bar * beats, beats)[1] for bar in edges[1:-1]), math.inf]
    phrases = []
    spans = zip(itertools.pairwise(edges), itertools.pairwise(starts), strict=True)
    for (first, end), (start, stop) in spans:
        own = [note for note in notes if start <= note.start < stop]
        own = [note._replace(start=note.start - first * beats) for note in own]
        phrases.append(Phrase(end - first, own))
    return phrases


def pickup_beats(notes: Sequence[TuneNote], line: float, beats: int) -> float:
    """How long before that bar line the phrase starts that goes on from it."""
    if not any(line - EARLY <= note.start < line + 1 for note in notes):
        return 0.0
    early = line - _breath(notes, line, beats)[1]
    return early if early > 2 * EARLY else 0.0


def _breath(notes: Sequence[TuneNote], line: float, beats: int) -> tuple[float, float]:
    """The longest wait for a note in the bar before a bar `line`, and where the next phrase starts.

    The notes between the wait and the line are that phrase's pickup.
    """
    waits = [
        (round(later.start - note.start, 1), min(later.start, line - EARLY))
        for note, later in itertools.pairwise(notes)
        if note.start < line - EARLY and later.start >= line - beats / 2
    ]
    wait, start = max(waits, default=(0.0, line - EARLY))
    return min(wait, beats), start
