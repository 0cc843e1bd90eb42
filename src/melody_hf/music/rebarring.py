"""A tune in another metre, bar for bar.

A bar divides in two, and so does each of its parts: four beats into two and two, three into two
and one. Each part of the old bar becomes the same part of the new, so strong notes stay strong.
"""

import math
from collections.abc import Collection, Sequence
from fractions import Fraction

from melody_hf.music.metre import TimeSignature
from melody_hf.music.tunes import GRID, TuneNote

BAR_LENGTHS = 0.75, 4 / 3  # the least and the most that a new bar lasts, beside the old


def rebarred(notes: Sequence[TuneNote], own: TimeSignature, new: TimeSignature) -> list[TuneNote]:
    old_size, new_size = own.beats * GRID, new.beats * GRID
    spans = [(round(n.start * GRID), round((n.start + n.length) * GRID)) for n in notes]
    bars: dict[int, set[Fraction]] = {}  # where each bar's notes start, from 0 to 1
    for start, _ in spans:
        bars.setdefault(start // old_size, set()).add(Fraction(start % old_size, old_size))

    def moved(time: int) -> int:
        bar, within = divmod(time, old_size)
        place = _place(Fraction(within, old_size), own.count, new.count, bars.get(bar, ()))
        return bar * new_size + math.floor(place * new_size)

    starts: list[int] = []
    for start, _ in spans:  # notes that are squeezed together stay apart
        starts.append(max(moved(start), starts[-1] + 1) if starts else moved(start))
    return [
        TuneNote(start / GRID, max(1, moved(end) - start) / GRID, note.pitch)
        for start, (_, end), note in zip(starts, spans, notes, strict=True)
    ]


def tempo_in(bpm: float, own: TimeSignature, new: TimeSignature) -> float:
    """With as many beats, the same. Else a quarter note keeps its length, as far as a bar can."""
    if own.beats == new.beats:
        return bpm
    shortest, longest = BAR_LENGTHS
    stretch = min(max(new.count / new.unit / (own.count / own.unit), shortest), longest)
    return round(bpm * new.beats / own.beats / stretch, 2)


def _place(place: Fraction, old: int, new: int, onsets: Collection[Fraction]) -> Fraction:
    """From a span of `old` counts to one of `new`. `onsets` are the places of its notes."""
    is_triplet = new == 3 and any(onset.denominator == 3 for onset in onsets)
    if old == new or is_triplet or old.bit_count() == new.bit_count() == 1:
        return place
    (old_first, old_second), (new_first, new_second) = _parts(old), _parts(new)
    old_split = Fraction(old_first, old_first + old_second)
    new_split = Fraction(new_first, new_first + new_second)
    if place < old_split:
        inside = [onset / old_split for onset in onsets if onset < old_split]
        return new_split * _place(place / old_split, old_first, new_first, inside)
    inside = [(onset - old_split) / (1 - old_split) for onset in onsets if onset >= old_split]
    within = (place - old_split) / (1 - old_split)
    return new_split + (1 - new_split) * _place(within, old_second, new_second, inside)


def _parts(count: int) -> tuple[int, int]:
    """Nine eighths are three beats, and one count has two halves."""
    first = 6 if count == 9 else math.ceil(count / 2)
    return first, max(1, count - first)
