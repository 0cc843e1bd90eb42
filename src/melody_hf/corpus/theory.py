"""Keys, chords and voicings. Pitches are MIDI numbers, and a pitch class is a pitch modulo 12."""

import itertools
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from melody_hf.music.chords import Chord
from melody_hf.music.keys import SCALES, Key

NUMERALS = ("i", "ii", "iii", "iv", "v", "vi", "vii")
# The semitones that each of a scale's seven steps may lie above its root, the likeliest first.
STEP_SIZES = ((0,), (2, 1), (4, 3), (5, 6), (7, 6, 8), (9, 8), (10, 11))


class Note(NamedTuple):
    start: float  # beats in a score, seconds in a performance
    length: float
    pitch: int  # on a drum kit, the General MIDI key
    velocity: float  # 0 to 1
    muted: bool = False


@dataclass(frozen=True)
class ScaleChord:
    root: int
    intervals: tuple[int, ...]  # root, third, fifth and perhaps a seventh or sixth, and then others
    # The seven steps above the root that agree with both the chord and the key.
    scale: tuple[int, ...]
    bass: int = 0  # semitones above the root, in an inversion

    @property
    def bass_class(self) -> int:
        return (self.root + self.bass) % 12

    @property
    def classes(self) -> tuple[int, ...]:
        return self.above_root(self.intervals)

    @property
    def is_drone(self) -> bool:
        return self.intervals[1] == self.intervals[2]

    def above_root(self, intervals: Sequence[int]) -> tuple[int, ...]:
        return tuple((self.root + interval) % 12 for interval in intervals)


@dataclass(frozen=True)
class Harmony:
    key: Key
    beats_per_bar: int
    chords: tuple[ScaleChord, ...]  # one a beat

    def at(self, beat: float) -> ScaleChord:
        return self.chords[min(int(beat + 1e-6), len(self.chords) - 1)]

    def scale_over(self, chord: ScaleChord, scale: str) -> tuple[int, ...]:
        """A pentatonic scale gives way where a chord from outside the key would clash with it."""
        own = chord.above_root(chord.scale)
        if scale == "diatonic":
            return own
        notes = self.key.classes(scale)
        if scale == "blues":
            return notes
        return tuple({*notes} & {*own} | {*chord.classes} - {*self.key.classes()})

    def held_for(self, beat: float, length: float) -> float:
        """`length`, cut short where the chord changes."""
        changes = (
            b for b in range(int(beat) + 1, int(beat + length) + 1) if self.at(b) != self.at(beat)
        )
        return min(length, next(changes, beat + length) - beat)


@lru_cache(maxsize=8192)
def parse_chord(symbol: str, key: Key) -> ScaleChord:
    """A Roman numeral on the key's scale, in upper case if major; then 7, M7, 6, 5, o or o7."""
    match = re.fullmatch(r"(b?)([iv]+|[IV]+)(|7|M7|6|5|o|o7)", symbol)
    if not match or match[2].lower() not in NUMERALS:
        raise ValueError(
            f"Cannot read the chord {symbol!r}. Write a Roman numeral such as I, vi, V7, IVM7 or "
            "iio7."
        )
    flat, numeral, suffix = match.groups()
    root = SCALES[key.mode][NUMERALS.index(numeral.lower())] - len(flat)
    third, fifth = 4 if numeral.isupper() else 3, 6 if "o" in suffix else 7
    added = {"7": (10,), "o7": (10,), "M7": (11,), "6": (9,)}.get(suffix, ())
    # A drone has its fifth in place of a third.
    intervals = (0, fifth if suffix == "5" else third, fifth, *added)
    return _with_scale((key.tonic + root) % 12, intervals, key)


def chord_in_key(chord: Chord, key: Key) -> ScaleChord:
    """`chord` is on the tonic C. One with no third takes the key's."""
    root, notes = (key.tonic + chord.root) % 12, set(chord.intervals)
    keys_third = 3 if (root + 3) % 12 in key.classes() else 4
    third = next((each for each in (4, 3, 5, 2) if each in notes), keys_third)
    fifth = next((each for each in (7, 6, 8) if each in notes), 7)
    others = sorted(notes - {0, third, fifth}, reverse=True)
    return _with_scale(root, (0, third, fifth, *others), key)


def _with_scale(root: int, intervals: tuple[int, ...], key: Key) -> ScaleChord:
    """Each step is the chord's own note, or else the key's."""
    in_key = {(note - root) % 12 for note in key.classes()}
    scale: list[int] = []
    for sizes in STEP_SIZES:
        free = [size for size in sizes if size not in scale]
        if len(scale) == 3:  # a flattened fifth is not a raised fourth
            free = [size for size in free if size != intervals[2]]
        fitting = [size for notes in (intervals, in_key) for size in free if size in notes]
        scale.append((fitting or free)[0])
    return ScaleChord(root, intervals, tuple(scale))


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
    if chord.bass and shape in ("open", "guitar"):
        bass = at_or_above(chord.bass_class, low)
        return (
            bass,
            *pitches_in(chord.classes, bass + 5, bass + 24)[: 3 if shape == "open" else 4],
        )
    if shape == "open":
        return (root, root + chord.intervals[2], root + 12, root + 12 + chord.intervals[1])
    if shape == "guitar":
        return (root, *pitches_in(chord.classes, root + 5, low + 28)[:5])
    classes = chord.classes
    if len(classes) > 4:  # the bass has the root, and the fifth says least
        classes = (classes[1], *classes[2:][-3:])
    elif shape == "rootless" and not chord.is_drone:
        # The ninth takes the root's place, unless it would be a flat one.
        classes = (*classes[1:], (chord.root + (2 if chord.scale[1] == 2 else 0)) % 12)
    ladder = pitches_in(classes, low, low + 23)
    inversions = [tuple(ladder[i : i + len(set(classes))]) for i in range(len(set(classes)))]

    def cost(pitches: tuple[int, ...]) -> int:
        motion = sum(
            min(abs(pitch - old) for old in previous or (low + 4, low + 11)) for pitch in pitches
        )
        return motion + 4 * sum(b - a == 1 for a, b in itertools.pairwise(pitches))

    return min(inversions, key=cost)
