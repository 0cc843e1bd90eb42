"""Keys, chords and voicings. Pitches are MIDI numbers, and a pitch class is a pitch modulo 12."""

import itertools
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from melody_hf.music.keys import SCALES, Key

NUMERALS = ("i", "ii", "iii", "iv", "v", "vi", "vii")


class Note(NamedTuple):
    start: float  # beats in a score, seconds in a performance
    length: float
    pitch: int  # on a drum kit, the General MIDI key
    velocity: float  # 0 to 1
    muted: bool = False


@dataclass(frozen=True)
class ScaleChord:
    root: int
    intervals: tuple[int, ...]  # root, third, fifth and perhaps a seventh or sixth
    # The seven steps above the root that agree with both the chord and the key.
    scale: tuple[int, ...]

    @property
    def classes(self) -> tuple[int, ...]:
        return self.above_root(self.intervals)

    def above_root(self, intervals: Sequence[int]) -> tuple[int, ...]:
        return tuple((self.root + interval) % 12 for interval in intervals)


@dataclass(frozen=True)
class Harmony:
    key: Key
    beats_per_bar: int
    chords: tuple[ScaleChord, ...]  # one a beat

    def at(self, beat: float) -> ScaleChord:
        return self.chords[min(int(beat + 1e-6), len(self.chords) - 1)]

    def held_for(self, beat: float, length: float) -> float:
        """`length`, cut short where the chord changes."""
        changes = (
            b for b in range(int(beat) + 1, int(beat + length) + 1) if self.at(b) != self.at(beat)
        )
        return min(length, next(changes, beat + length) - beat)


def parse_chord(symbol: str, key: Key) -> ScaleChord:
    """A Roman numeral on the key's scale, in upper case if major; then `7`, `M7`, `6` or `o7`."""
    match = re.fullmatch(r"(b?)([iv]+|[IV]+)(|7|M7|6|o7)", symbol)
    if not match or match[2].lower() not in NUMERALS:
        raise ValueError(
            f"Cannot read the chord {symbol!r}. Write a Roman numeral such as I, vi, V7, IVM7 or "
            "iio7."
        )
    flat, numeral, suffix = match.groups()
    degree, steps = NUMERALS.index(numeral.lower()), SCALES[key.mode]
    root = steps[degree] - len(flat)
    third, fifth = 4 if numeral.isupper() else 3, 6 if suffix == "o7" else 7
    added = {"": (), "7": (10,), "o7": (10,), "M7": (11,), "6": (9,)}[suffix]
    scale = [(steps[(degree + step) % 7] - root) % 12 for step in range(7)]
    scale[0], scale[2], scale[4] = 0, third, fifth
    if added:
        scale[5 if suffix == "6" else 6] = added[0]
    return ScaleChord((key.tonic + root) % 12, (0, third, fifth, *added), tuple(scale))


def pitches_in(classes: Collection[int], low: int, high: int) -> list[int]:
    return [pitch for pitch in range(low, high + 1) if pitch % 12 in classes]


def nearest(pitches: Sequence[int], target: float) -> int:
    return min(pitches, key=lambda pitch: abs(pitch - target))


def at_or_above(pitch_class: int, low: int) -> int:
    return low + (pitch_class - low) % 12


@lru_cache(maxsize=8192)
def voice(
    chord: ScaleChord, shape: str, low: int, previous: tuple[int, ...] = ()
) -> tuple[int, ...]:
    """The chord's pitches from `low` up, in the inversion that moves least from `previous`."""
    root = at_or_above(chord.root, low)
    if shape == "power":
        return (root, root + chord.intervals[2], root + 12)
    if shape == "open":
        return (root, root + chord.intervals[2], root + 12, root + 12 + chord.intervals[1])
    if shape == "guitar":
        return (root, *pitches_in(chord.classes, root + 5, low + 28)[:5])
    classes = chord.classes
    # The bass has the root, so the ninth takes its place unless it would be a flat one.
    if shape == "rootless":
        classes = (*classes[1:], (chord.root + (2 if chord.scale[1] == 2 else 0)) % 12)
    ladder = pitches_in(classes, low, low + 23)
    inversions = [tuple(ladder[i : i + len(set(classes))]) for i in range(len(set(classes)))]

    def cost(pitches: tuple[int, ...]) -> int:
        motion = sum(
            min(abs(pitch - old) for old in previous or (low + 4, low + 11)) for pitch in pitches
        )
        return motion + 4 * sum(b - a == 1 for a, b in itertools.pairwise(pitches))

    return min(inversions, key=cost)
