"""Keeping a part to what its instrument can play."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from melody_hf.corpus.composer.lines import SPAN
from melody_hf.corpus.style import Part
from melody_hf.corpus.theory import Note
from melody_hf.music.instruments import InstrumentKind
from melody_hf.music.staves import moved_into

CHORD_SECONDS = 0.03  # notes that start within this time are one chord
SMALLEST_TUNE = 14  # semitones


def suited(part: Part, kind: InstrumentKind) -> Part:
    """In the instrument's range, and as a single line if it cannot play a chord."""
    if kind.is_kit:
        return part
    if part.tune:
        low = max(kind.low, min(part.low, kind.high - SMALLEST_TUNE))
        high = min(kind.high, max(part.high, low + SMALLEST_TUNE))
        double_stops = part.double_stops * (kind.voices > 1)
        return dataclasses.replace(part, low=low, high=high, double_stops=double_stops)
    low = max(kind.low, min(part.low, kind.high - SPAN - 7))
    voicing = "line" if kind.voices <= 2 and part.plays_chords else part.voicing
    return dataclasses.replace(part, low=low, voicing=voicing)


def within_range(notes: Sequence[Note], kind: InstrumentKind) -> list[Note]:
    """A note outside it moves in by octaves."""
    pitches = moved_into(
        np.array([note.pitch for note in notes], int), kind.low, kind.high
    ).tolist()
    moved = [
        n if n.pitch == p else n._replace(pitch=p) for n, p in zip(notes, pitches, strict=True)
    ]
    return list({(note.start, note.pitch): note for note in moved}.values())


def within_voices(notes: Sequence[Note], kind: InstrumentKind) -> list[Note]:
    """In seconds. A note too many ends the oldest one, or takes its place in the same chord."""
    if kind.is_kit:
        return list(notes)
    played = sorted(notes, key=lambda note: (note.start, note.pitch))
    sounding: list[int] = []
    dropped = set()
    for index, note in enumerate(played):
        sounding = [i for i in sounding if played[i].start + played[i].length > note.start]
        same_pitch = [i for i in sounding if played[i].pitch == note.pitch]
        for ended in same_pitch or sounding[: len(sounding) >= kind.voices]:
            sounding.remove(ended)
            played[ended] = played[ended]._replace(length=note.start - played[ended].start)
            if played[ended].length < CHORD_SECONDS:
                dropped.add(ended)
        sounding.append(index)
    return [note for index, note in enumerate(played) if index not in dropped]
