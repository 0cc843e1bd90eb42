"""Rubato: the beats of a finished piece drift, and slow down at its end."""

import dataclasses
import random

import numpy as np

from melody_hf.corpus.piece import Piece
from melody_hf.corpus.theory import Note
from melody_hf.music.plan import sections_in_beats
from melody_hf.music.score import Score

# The share of pieces with rubato and its greatest depth, without drums and with them.
FREE, WITH_DRUMS = (0.45, 0.1), (0.15, 0.02)
LEAST_LOOSENESS = 3  # tighter styles are played to a click
PHRASE_BARS, SLOWING_BARS = 4, 2


def with_rubato(piece: Piece, rng: random.Random) -> Piece:
    """Or as it was. It lasts as long either way, so the plan's tempo is the mean one."""
    share, deepest = WITH_DRUMS if any(t.role == "drums" for t in piece.tracks) else FREE
    if piece.beats or _needs_click(piece) or rng.random() >= share:
        return piece
    steady = Score((), piece.plan).beats
    lengths = _beat_lengths(piece, len(steady) - 1, deepest * rng.uniform(0.4, 1), rng)
    beats = steady[-1] * np.append(0, lengths.cumsum()) / lengths.sum()
    tracks = []
    for track in piece.tracks:
        spans = np.array([(note.start, note.start + note.length) for note in track.notes])
        moved = zip(np.interp(spans, steady, beats).tolist(), track.notes, strict=True)
        notes = [Note(start, end - start, *note[2:]) for (start, end), note in moved if end > start]
        tracks.append(dataclasses.replace(track, notes=notes))
    return dataclasses.replace(piece, tracks=tracks, beats=beats.tolist())


def _needs_click(piece: Piece) -> bool:
    """The studio times its echoes, sweeps and risers by the plan's tempo."""
    parts = [track.part for track in piece.tracks]
    has_effects = any(part.echo or part.pump or part.sweep or part.wobble for part in parts)
    return has_effects or piece.genre.form == "dance" or piece.style.looseness < LEAST_LOOSENESS


def _beat_lengths(piece: Piece, count: int, depth: float, rng: random.Random) -> np.ndarray:
    """A phrase presses on in its middle and lingers at its end. Slow waves lie under that."""
    beats, bar = np.arange(count) + 0.5, piece.plan.beats_per_bar or 4
    starts = np.array([first for first, _ in sections_in_beats(piece.plan)])
    in_section = beats - starts[np.searchsorted(starts, beats) - 1]
    phase = in_section / (PHRASE_BARS * bar) % 1
    lengths = 1 + depth * (4 * (phase - 0.4) ** 2 - 0.4)
    for bars in (rng.uniform(3, 7), rng.uniform(10, 24)):
        lengths += 0.4 * depth * np.sin(2 * np.pi * (beats / (bars * bar) + rng.random()))
    if piece.plan.ending == "final":
        final_beat = count - piece.ring_beats
        nearness = np.clip(1 - (final_beat - beats) / (SLOWING_BARS * max(bar, 3)), 0, 1)
        lengths *= 1 + rng.uniform(0.15, 0.4) * nearness**2
    return lengths
