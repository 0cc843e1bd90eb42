"""Estimating a key and chords from written notes."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from melody_hf.music.chords import NO_CHORD, QUALITY_OF, UNKNOWN, Bar, Chord, Slot
from melody_hf.music.keys import Key
from melody_hf.music.tunes import TuneNote

# How well listeners found each degree to fit a key (Krumhansl and Kessler, 1982).
_PROFILES = {
    "major": (6.35, 2.23, 3.48, 2.33, 4.38, 4.09, 2.52, 5.19, 2.39, 3.66, 2.29, 2.88),
    "minor": (6.33, 2.68, 3.52, 5.38, 2.60, 3.53, 2.54, 4.75, 3.98, 2.69, 3.34, 3.17),
}
_COMMON = ("", "m", "7", "m7", "maj7", "dim", "m7b5", "dim7", "aug", "sus4")
_CANDIDATES = [Chord(root, quality) for root in range(12) for quality in _COMMON]
_MEMBERS = np.array([np.isin(range(12), chord.classes) for chord in _CANDIDATES], float)
_Namer = Callable[[np.ndarray, int], Slot]


def class_weights(notes: Sequence[TuneNote], start: float = 0, end: float = math.inf) -> np.ndarray:
    """How long each pitch class sounds between two beats."""
    weights = np.zeros(12)
    for note in notes:
        weights[note.pitch % 12] += _overlap(note, start, end)
    return weights


def estimate_key(weights: Sequence[float] | np.ndarray) -> Key | None:
    """From how long each of the 12 pitch classes sounds. None if they are too few to tell."""
    if np.count_nonzero(weights) < 4 or np.ptp(weights) == 0:
        return None
    keys = (Key(tonic, mode) for tonic in range(12) for mode in _PROFILES)
    return max(keys, key=lambda k: np.corrcoef(np.roll(_PROFILES[k.mode], k.tonic), weights)[0, 1])


def name_notes(weights: np.ndarray, bass: int) -> Slot:
    """The chord of some notes, given how long each pitch class sounds and which is the lowest."""
    if not weights.any():
        return NO_CHORD
    shares = weights / weights.sum()
    sounding = shares[shares > 0]
    exact = tuple(np.flatnonzero(np.roll(shares, -bass)).tolist())
    if exact in QUALITY_OF and sounding.min() > 0.45 * sounding.max() and len(exact) > 2:
        return Chord(bass, QUALITY_OF[exact])
    # A chord gains by the notes that it explains, and loses by its size and by notes not heard.
    fits = _MEMBERS @ (shares - 0.25 * (shares < 0.04) - 0.12)
    fits[bass * len(_COMMON) : (bass + 1) * len(_COMMON)] += 0.06
    best = _CANDIDATES[fits.argmax()]
    inside = shares[list(best.classes)]
    return best if inside.sum() >= 0.8 and inside.min() >= 0.04 else UNKNOWN


def key_of_chords(bars: Sequence[Bar]) -> Key | None:
    """The key whose scale holds most of their notes, and whose own chord is most prominent."""
    chords = [slot for bar in bars for slot in bar if isinstance(slot, Chord)]

    def fit(key: Key) -> float:
        scale = {*key.classes(), (key.tonic + 11) % 12} if key.mode == "minor" else key.classes()
        inside = np.mean([note in key.classes() for chord in chords for note in chord.classes])
        leading = np.mean([note in scale for chord in chords for note in chord.classes])
        foreign_third = (key.tonic + (4 if key.mode == "minor" else 3)) % 12
        is_home = [c.root == key.tonic and foreign_third not in c.classes for c in chords]
        in_scale = 2 * inside + 3 * leading
        return float(in_scale + np.mean(is_home) + 0.3 * is_home[0] + 0.2 * is_home[-1])

    keys = (Key(tonic, mode) for mode in ("major", "minor") for tonic in range(12))
    return max(keys, key=fit) if chords else None


def chords_of_notes(notes: Sequence[TuneNote], bars: int, beats_per_bar: int) -> list[Bar]:
    """One chord a bar where one fits it, and else one for each half or each beat."""
    in_bar: list[list[TuneNote]] = [[] for _ in range(bars)]
    for note in notes:
        first, last = note.start / beats_per_bar, (note.start + note.length) / beats_per_bar
        for bar in range(max(0, int(first)), min(bars, math.ceil(last))):
            in_bar[bar].append(note)
    return [_name_bar(each, bar * beats_per_bar, beats_per_bar) for bar, each in enumerate(in_bar)]


def _name_bar(notes: Sequence[TuneNote], first: int, beats: int) -> Bar:
    """Power chords come last, since a broken triad has a bare fifth on some of its beats."""
    bar = _name_slots(notes, first, beats, name_notes)
    if UNKNOWN not in bar:
        return bar
    with_fifths = _name_slots(notes, first, beats, _name_notes_or_fifth)
    return min(bar, with_fifths, key=lambda slots: slots.count(UNKNOWN) / len(slots))


def _name_notes_or_fifth(weights: np.ndarray, bass: int) -> Slot:
    if (slot := name_notes(weights, bass)) != UNKNOWN:
        return slot
    shares = np.roll(weights, -bass) / weights.sum()
    is_fifth = min(shares[0], shares[7]) >= 0.15 and shares[0] + shares[7] >= 0.75
    return Chord(bass, "5") if is_fifth and shares[3] + shares[4] < 0.04 else UNKNOWN


def _name_slots(notes: Sequence[TuneNote], first: int, beats: int, name: _Namer) -> Bar:
    def divided(count: int) -> Bar:
        edges = np.linspace(first, first + beats, count + 1)
        return tuple(_name_span(notes, edges[i], edges[i + 1], name) for i in range(count))

    whole, by_beat = divided(1), divided(beats)
    if UNKNOWN not in by_beat and NO_CHORD not in by_beat:
        return by_beat
    if beats % 2 == 0 and UNKNOWN not in (halves := divided(2)) and NO_CHORD not in halves:
        return halves
    return by_beat if whole == (UNKNOWN,) and set(by_beat) - {UNKNOWN, NO_CHORD} else whole


def _name_span(notes: Sequence[TuneNote], start: float, end: float, name: _Namer) -> Slot:
    # A note that only just reaches in, as played ones do, belongs to the neighbour.
    inside = [note for note in notes if _overlap(note, start, end) > min(0.1, note.length / 2)]
    bass = min((note.pitch for note in inside), default=0) % 12
    return name(class_weights(inside, start, end), bass)


def _overlap(note: TuneNote, start: float, end: float) -> float:
    return max(0.0, min(end, note.start + note.length) - max(start, note.start))
