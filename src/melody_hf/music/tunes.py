"""A tune as text: "E4 G4:1/2 A4:1/2 r B4 | -:2 C5:2".

A note lasts one beat unless a length follows its colon. `r` is a rest, `-` holds the note before,
and `|` ends a bar. C4 is middle C.
"""

import functools
import itertools
import math
import re
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

from melody_hf.music.keys import NOTE, Key, plain_signs, semitones_above_c

GRID = 24  # parts of a beat: enough for 32nd notes and for triplets
_WORD = re.compile(rf"(?:({NOTE})(-1|[0-9])|(r|-))(?::([0-9]{{1,4}}(?:[./][0-9]{{1,4}})?))?")


class TuneNote(NamedTuple):
    start: float  # in beats
    length: float
    pitch: int


class Tune(NamedTuple):
    """A melody on its own. The notes of a pickup start before zero."""

    notes: list[TuneNote]
    bpm: float | None
    key: Key | None
    time_signature: str | None


def excerpt(notes: Iterable[TuneNote], start: float, end: float) -> list[TuneNote]:
    """The notes that begin between two beats, counted from `start` and cut off at `end`."""
    end = math.floor(end * GRID + 1e-6) / GRID
    return [
        TuneNote(max(0.0, beat - start), min(length, end - max(start, beat)), pitch)
        for beat, length, pitch in notes
        if start - 0.02 <= beat < end - 0.03
    ]


def parse_tune(text: str, beats_per_bar: int) -> list[TuneNote]:
    """A bar that is not full ends in a rest. With no `|` at all, the notes run on over the bars."""
    return list(_parsed(text, beats_per_bar))


@functools.lru_cache(64)  # a plan's tunes are read again at each step from plan to tracks
def _parsed(text: str, beats_per_bar: int) -> list[TuneNote]:
    notes: list[TuneNote] = []
    sounds_until = None
    for index, bar in enumerate(plain_signs(text).strip("|").split("|")):
        beat = Fraction(index * beats_per_bar)
        for word in bar.split():
            pitch, length = _read_word(word, index + 1)
            if word.startswith("-") and sounds_until == beat:
                notes[-1] = notes[-1]._replace(length=float(beat + length) - notes[-1].start)
                sounds_until = beat + length
            elif word.startswith("-"):
                raise ValueError(f"Bar {index + 1} of the melody: '-' has no note to hold. Use r.")
            elif pitch is not None:
                notes.append(TuneNote(float(beat), float(length), pitch))
                sounds_until = beat + length
            beat += length
        if "|" in text and beat > (index + 1) * beats_per_bar:
            raise ValueError(
                f"Bar {index + 1} of the melody has more than {beats_per_bar} beats. Shorten it."
            )
    return notes


def _read_word(word: str, bar: int) -> tuple[int | None, Fraction]:
    match = _WORD.fullmatch(word)
    if match and not re.search(r"/0+$", word):
        pitch = semitones_above_c(match[1]) + 12 * (int(match[2]) + 1) if match[1] else None
        length = Fraction(match[4] or 1)
        if length > 0 and 0 <= (pitch or 0) <= 127:
            return pitch, length
    raise ValueError(
        f"Bar {bar} of the melody: cannot read {word!r}. Write a note as E4, F#4:2 or Bb3:1/2."
    )


def format_tune(notes: Iterable[TuneNote], beats_per_bar: int, key: Key | None = None) -> str:
    """Of notes that start together, the highest is kept. Each ends where the next starts."""
    spell, bar = (key or Key(0, "major")).spell, beats_per_bar * GRID
    highest = {round(note.start * GRID): note for note in sorted(notes, key=lambda n: n.pitch)}
    spans, position = [], 0  # (from, to, first word, word after a bar line)
    for start, following in itertools.pairwise([*sorted(highest), math.inf]):
        note = highest[int(start)]
        end = min(following, max(start + 1, round((note.start + note.length) * GRID)))
        name = f"{spell(note.pitch)}{note.pitch // 12 - 1}"
        spans += [(position, int(start), "r", "r"), (int(start), int(end), name, "-")]
        position = int(end)
    words = []
    for start, end, word, continued in spans:
        while start < end:
            stop = min(end, (start // bar + 1) * bar)
            length = Fraction(stop - start, GRID)
            words += [word if length == 1 else f"{word}:{length}"] + ["|"] * (stop % bar == 0)
            start, word = stop, continued
    return " ".join(words).removesuffix(" |")
