"""The four voices of a hymn, from the plain ABC notation that the Open Hymnal uses.

A hymn that needs more of ABC, such as repeats or triplets, is passed over.
"""

import math
import re
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from melody_hf.corpus.theory import Note
from melody_hf.music.keys import parse_key, semitones_above_c

VOICES = ("S1V1", "S1V2", "S2V1", "S2V2")  # from soprano to bass
VELOCITY = 0.65
_SIGNS = {"^^": 2, "^": 1, "=": 0, "_": -1, "__": -2}
_NOTE = r"(\^{1,2}|=|_{1,2})?([A-Ga-gxz])([,']*)(\d*)(/?)(\d*)(-?)"
_TOKEN = rf"\||\[(?:{_NOTE})+\]-?|{_NOTE}"
# Comments, decorations, texts, tempos, slurs and the thick line of a last bar.
_UNPLAYED = r'%.*|![^!]*!|"[^"]*"|\[Q:[^]]*\]|(?<=\|)\]|\((?!\d)|[).\s]'


class Hymn(NamedTuple):
    signature: tuple[int, int]
    tempo: float  # quarter notes a minute
    bars: int  # from one verse to the next
    voices: list[list[Note]]  # in quarter notes. A pickup starts before zero.


def read_hymn(path: Path) -> Hymn | None:
    text = path.read_text(encoding="latin-1")
    header = dict(re.findall(r"^([MLK]): *([^\s%]+)", text, re.M))
    tempo = re.search(r"\[Q:(\d/\d)=(\d+)\]", text)
    lines = re.findall(r"^\[V: *(\w+)\](.*)", text, re.M)
    if not tempo or "/" not in header["M"] or {voice for voice, _ in lines} != set(VOICES):
        return None
    bodies = [
        "".join(re.sub(_UNPLAYED, "", line) for voice, line in lines if voice == name)
        for name in VOICES
    ]
    if any(re.sub(_TOKEN, "", body) for body in bodies):
        return None
    unit, bar = 4 * Fraction(header["L"]), 4 * Fraction(header["M"])
    read = [_read_voice(body, unit, _signs_of(header["K"])) for body in bodies]
    bar_lines = read[0][1]
    pickup, end = bar_lines[0] % bar, bar_lines[-1]
    regular = {pickup + bar * count for count in range(1, math.ceil((end - pickup) / bar))}
    if not regular <= set(bar_lines) or any(own[-1] != end for _, own in read):
        return None
    count, beat = map(int, header["M"].split("/"))
    voices = [[note._replace(start=note.start - pickup) for note in notes] for notes, _ in read]
    quarters_a_minute = float(4 * Fraction(tempo[1]) * int(tempo[2]))
    return Hymn((count, beat), quarters_a_minute, math.ceil(end / bar), voices)


def _signs_of(key: str) -> dict[str, int]:
    """The sharps and flats of its signature, by letter."""
    fifths = (7 * parse_key(key).major_tonic + 6) % 12 - 6
    if fifths >= 0:
        return dict.fromkeys("FCGDAEB"[:fifths], 1)
    return dict.fromkeys("BEADGCF"[:-fifths], -1)


def _read_voice(
    body: str, unit: Fraction, signature: dict[str, int]
) -> tuple[list[Note], list[Fraction]]:
    """Its notes, and the times of its bar lines."""
    notes: list[Note] = []
    tied: dict[int, int] = {}  # the index of each note that goes on, by its pitch with no sign
    accidentals: dict[int, int] = {}
    time, bar_lines = Fraction(0), []
    for token in re.finditer(_TOKEN, body + "|"):
        if token[0] == "|":
            bar_lines.append(time)
            accidentals = {}
            continue
        held, tied, lengths = tied, {}, []
        for sign, letter, octaves, count, slash, divisor, tie in re.findall(_NOTE, token[0]):
            length = unit * int(count or 1) / int(divisor or (2 if slash else 1))
            lengths.append(length)
            if letter in "xz":
                continue
            octave = 5 + letter.islower() + octaves.count("'") - octaves.count(",")
            natural = 12 * octave + semitones_above_c(letter.upper())
            if sign:
                accidentals[natural] = _SIGNS[sign]
            index = held.get(natural, len(notes))
            if index == len(notes):
                pitch = natural + accidentals.get(natural, signature.get(letter.upper(), 0))
                notes.append(Note(float(time), 0.0, pitch, VELOCITY))
            notes[index] = notes[index]._replace(length=notes[index].length + length)
            if tie or token[0].endswith("]-"):
                tied[natural] = index
        time += lengths[0]
    return notes, bar_lines
