"""What the notes of a score or a MIDI file say about its key and its chords."""

import math
from collections.abc import Sequence

import numpy as np

from melody_hf.music.chords import NO_CHORD, UNKNOWN, Bar, Slot, name_notes
from melody_hf.music.tunes import TuneNote


def class_weights(notes: Sequence[TuneNote], start: float = 0, end: float = math.inf) -> np.ndarray:
    """How long each pitch class sounds between two beats."""
    weights = np.zeros(12)
    for note in notes:
        weights[note.pitch % 12] += _overlap(note, start, end)
    return weights


def chords_of_notes(notes: Sequence[TuneNote], bars: int, beats_per_bar: int) -> list[Bar]:
    """One chord a bar where one fits it, and else one for each half or each beat."""
    in_bar: list[list[TuneNote]] = [[] for _ in range(bars)]
    for note in notes:
        first, last = note.start / beats_per_bar, (note.start + note.length) / beats_per_bar
        for bar in range(max(0, int(first)), min(bars, math.ceil(last))):
            in_bar[bar].append(note)
    return [_name_bar(each, bar * beats_per_bar, beats_per_bar) for bar, each in enumerate(in_bar)]


def _name_bar(notes: Sequence[TuneNote], first: int, beats: int) -> Bar:
    def divided(count: int) -> Bar:
        edges = np.linspace(first, first + beats, count + 1)
        return tuple(_name_span(notes, edges[i], edges[i + 1]) for i in range(count))

    whole, by_beat = divided(1), divided(beats)
    if UNKNOWN not in by_beat and NO_CHORD not in by_beat:
        return by_beat
    if beats % 2 == 0 and UNKNOWN not in (halves := divided(2)) and NO_CHORD not in halves:
        return halves
    return by_beat if whole == (UNKNOWN,) and set(by_beat) - {UNKNOWN, NO_CHORD} else whole


def _name_span(notes: Sequence[TuneNote], start: float, end: float) -> Slot:
    # A note that only just reaches in, as played ones do, belongs to the neighbour.
    inside = [note for note in notes if _overlap(note, start, end) > min(0.1, note.length / 2)]
    bass = min((note.pitch for note in inside), default=0) % 12
    return name_notes(class_weights(inside, start, end), bass)


def _overlap(note: TuneNote, start: float, end: float) -> float:
    return max(0.0, min(end, note.start + note.length) - max(start, note.start))
