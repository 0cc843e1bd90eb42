"""The planner's two kinds of sentence, in which a token is a kind and a value.

An outline follows the prompt's words: the band, size, ending, mode, metre and tempo, then the
length, and each section's name, bars and parts.

A section has a heading, and then each bar's chords and tune, in either order. Roots and pitches
count from the tonic, so that what is learned in one key holds in all.
"""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from melody_hf.models.clock import TEMPO_STEPS, tempo_step
from melody_hf.music.chords import NO_CHORD, QUALITIES, UNKNOWN, Bar, Chord
from melody_hf.music.keys import Key
from melody_hf.music.plan import ENDINGS, PARTS, SECTION_NAMES
from melody_hf.music.tracks import MAX_INSTRUMENTS
from melody_hf.music.tunes import TuneNote

GRID = 12  # steps in a beat
LONGEST, PLACES = 4 * GRID, 8 * GRID
MOST_BARS = 16
MEMORY = 150  # tokens of a section; beyond this, its earliest bars are forgotten
PITCHES = range(30, 108)
REST, HOLD = "rest", "hold"
SIGNATURES = ("4/4", "3/4", "2/4", "5/4", "6/8", "12/8", "9/8", "3/8", "2/2", "7/8")
LENGTHS = (7, 22, 35, 50, 70, 95, 130)  # seconds at which the next class of length begins

VALUES: dict[str, Sequence[Any]] = {
    "start": ("outline", "chords first", "tune first", "chords alone"),
    "part": (*PARTS, None),  # ends the list of the part before
    "instrument": (*range(MAX_INSTRUMENTS), None),
    "size": ("stinger", "jingle", "piece"),
    "ending": (*ENDINGS, None),
    "mode": ("major", "minor", None),
    "metre": (*SIGNATURES, None),
    "tempo": range(TEMPO_STEPS),
    "length": range(len(LENGTHS) + 1),
    "name": (*SECTION_NAMES, None, "end"),
    "bars": range(1, MOST_BARS + 1),
    "playing": [c for n in range(len(PARTS) + 1) for c in itertools.combinations(PARTS, n)],
    "tonic": range(12),
    "closes": (False, True),
    "bar": range(MOST_BARS + 1),  # how many are left, with this one; 0 is the closing chord
    "root": (*range(12), NO_CHORD, UNKNOWN),
    "quality": tuple(QUALITIES),
    "pitch": (*PITCHES, REST, HOLD),
    "steps": range(1, LONGEST + 1),
}
_ALL = [(kind, value) for kind, values in VALUES.items() for value in values]
IDS = {token: index for index, token in enumerate(_ALL)}


class Token(NamedTuple):
    kind: str
    value: Any
    place: int = 0  # the step of the bar that has been reached, which spares the model counting

    @property
    def ids(self) -> tuple[int, int]:
        return IDS[self.kind, self.value], min(self.place, PLACES - 1)


Steps = list[tuple[int | str, int]]  # one bar of a tune: each pitch, REST or HOLD with its length


class Heading(NamedTuple):
    key: Key
    signature: str
    bpm: float
    name: str | None
    lead: int | None  # the instrument
    closes: bool

    def tokens(self, start: str) -> list[Token]:
        return [
            Token("start", start),
            Token("instrument", self.lead),
            Token("mode", self.key.quality),
            Token("tonic", self.key.tonic),
            known("metre", self.signature),
            tempo_token(self.bpm),
            known("name", self.name),
            Token("closes", self.closes),
        ]


def known(kind: str, value: Any) -> Token:
    """A value that the notation lacks counts as unknown."""
    return Token(kind, value if (kind, value) in IDS else None)


def tempo_token(bpm: float) -> Token:
    return Token("tempo", tempo_step(bpm))


def length_token(seconds: float) -> Token:
    return Token("length", sum(seconds >= limit for limit in LENGTHS))


def transposition(key: Key) -> int:
    """The semitones from C to the nearest tonic."""
    return (key.tonic + 6) % 12 - 6


def chord_tokens(bar: Bar, beats: int, key: Key) -> Iterator[Token]:
    place = 0
    for chord, run in itertools.groupby(enumerate(bar, 1), lambda slot: slot[1]):
        end = round(list(run)[-1][0] * beats * GRID / len(bar))
        while place < end:
            if isinstance(chord, Chord):
                yield Token("root", (chord.root - key.tonic) % 12, place)
                yield Token("quality", chord.nearest_quality, place)
            else:
                yield Token("root", chord, place)
            steps = min(end - place, LONGEST)
            place += steps
            yield Token("steps", steps, place)


def tune_tokens(bar: Steps, key: Key) -> Iterator[Token]:
    place = 0
    for pitch, steps in bar:
        if isinstance(pitch, int):
            pitch = min(max(pitch - transposition(key), PITCHES[0]), PITCHES[-1])
        yield Token("pitch", pitch, place)
        place += steps
        yield Token("steps", steps, place)


def tune_in_bars(notes: Iterable[TuneNote], bars: int, beats: int) -> list[Steps]:
    """On the planner's grid."""
    size = beats * GRID
    line: list[int | str] = [REST] * (bars * size)
    for note in notes:
        start = round(note.start * GRID)
        end = min(len(line), max(start + 1, round((note.start + note.length) * GRID)))
        line[start:end] = [HOLD if step > start else note.pitch for step in range(start, end)]
    written: list[Steps] = [[] for _ in range(bars)]
    for step, value in enumerate(line):
        bar = written[step // size]
        goes_on = bar and (value == HOLD or value == REST == bar[-1][0])
        if goes_on and bar[-1][1] < LONGEST:
            bar[-1] = bar[-1][0], bar[-1][1] + 1
        else:
            bar.append((value, 1))
    return written


def notes_of(bars: Iterable[Steps]) -> list[TuneNote]:
    """The inverse of `tune_in_bars`. A hold after a rest is a rest."""
    notes: list[TuneNote] = []
    place, is_sounding = 0, False
    for pitch, steps in itertools.chain.from_iterable(bars):
        if isinstance(pitch, int):
            notes.append(TuneNote(place / GRID, steps / GRID, pitch))
        elif pitch == HOLD and is_sounding:
            notes[-1] = notes[-1]._replace(length=(place + steps) / GRID - notes[-1].start)
        is_sounding = isinstance(pitch, int) or (pitch == HOLD and is_sounding)
        place += steps
    return notes
