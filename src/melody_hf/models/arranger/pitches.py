"""Pitches counted from the chord, so that a pattern is the same tokens over any chord.

A staff has a floor, near its lowest note, and counts in one of two ways:

- By degree: steps of the chord's scale, from the root at or above the floor. The pattern moves with
  the root, as a bass line or a guitar's shape does.
- By rung: the chord's own notes, upwards from the floor. The pattern stays in its register and
  changes inversion, as a pianist's hand does.
"""

import functools
from typing import NamedTuple

from melody_hf.music.chords import Chord
from melody_hf.music.keys import Key

DEGREES = range(-14, 56)  # twice the steps from the root, and one more for a raised note
RUNGS = range(16)
MOST_TONES = 4  # of a chord, on the ladder
# The semitones that each step of a chord's scale may have, the likeliest first.
_STEPS = ((0,), (2, 1), (4, 3), (5, 6), (7, 6, 8), (9, 8), (10, 11))
_PLAINEST_FIRST = (0, 4, 2, 6, 1, 3, 5)


class ChordScale(NamedTuple):
    chord: Chord
    steps: tuple[int, ...]  # seven, in semitones above the root
    tones: tuple[int, ...]  # the pitch classes that an accompanist plays

    def pitch_of_degree(self, degree: int, floor: int) -> int:
        step, raised = divmod(degree, 2)
        octave, step = divmod(step, 7)
        return self._root_above(floor) + 12 * octave + self.steps[step] + raised

    def degree_of(self, pitch: int, floor: int) -> int:
        """Within `DEGREES`, by octaves."""
        octave, interval = divmod(pitch - self._root_above(floor), 12)
        below = max((each for each in self.steps if each <= interval), default=self.steps[0])
        step = next(step for step in _PLAINEST_FIRST if self.steps[step] == below)
        return 14 * min(max(octave, -1), 3) + 2 * step + (interval > below)

    def ladder(self, floor: int) -> tuple[int, ...]:
        """The pitch of each of `RUNGS`."""
        return _ladder(self.tones, floor)

    def over_its_bass(self) -> "ChordScale":
        """For a bass line: in a chord such as C/E, the E and the C change places."""
        if self.chord.bass is None:
            return self
        bass = (self.chord.bass - self.chord.root) % 12
        return self._replace(
            steps=(bass, *(0 if step == bass else step for step in self.steps[1:]))
        )

    def _root_above(self, floor: int) -> int:
        return floor + (self.chord.root - floor) % 12


@functools.lru_cache(maxsize=4096)
def scale_of(chord: Chord, key: Key) -> ChordScale:
    """Its steps agree with the chord, and otherwise with the key."""
    own = set(chord.intervals)
    in_key = {(note - chord.root) % 12 for note in key.classes()}
    steps = [min(each, key=lambda n: (n not in own, n not in in_key)) for each in _STEPS]
    if steps[3] == steps[4]:  # a diminished fifth
        steps[3] = 5
    if not own & {3, 4} and (suspended := own & {2, 5}):
        steps[2] = max(suspended)
    # Of a rich chord, the bass has the root, and the fifth is missed least.
    spared = [0, 7, 5][: max(0, len(own) - MOST_TONES)]
    tones = [(chord.root + interval) % 12 for interval in chord.intervals if interval not in spared]
    return ChordScale(chord, tuple(steps), tuple(tones))


@functools.lru_cache(maxsize=16384)
def _ladder(tones: tuple[int, ...], floor: int) -> tuple[int, ...]:
    lowest = sorted(floor + (tone - floor) % 12 for tone in tones)
    return tuple(lowest[rung % len(tones)] + 12 * (rung // len(tones)) for rung in RUNGS)
