"""From written notes to played ones: swing, timing and dynamics."""

import math
import random
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from melody_hf.corpus.composer.drummers import ACCENTS, SWING_TEMPI, SWINGS
from melody_hf.corpus.style import Part, Style
from melody_hf.corpus.theory import Note
from melody_hf.music.swing import swung


@dataclass(frozen=True)
class Feel:
    bpm: float
    swing: float = 0.5
    swing_unit: float = 1.0
    looseness: float = 0.0  # the spread of timing, in ms
    phrase: int = 16  # beats


def swing_at(style: Style, bpm: float) -> float:
    """Swing flattens as the tempo rises, as it does for the drummers."""
    depth = (float(np.interp(bpm, SWING_TEMPI, SWINGS)) - 0.5) / (SWINGS[0] - 0.5)
    return 0.5 + (style.swing - 0.5) * depth


def perform(notes: Sequence[Note], part: Part, feel: Feel, rng: random.Random) -> list[Note]:
    """In seconds. A player's error lingers from one note to the next, as rushing does."""
    played, error, last_start = [], 0.0, -1.0
    is_human, beat = feel.looseness > 1, 60 / feel.bpm
    for note in sorted(notes):
        if note.start - last_start > 0.1:
            error = 0.7 * error + rng.gauss(0, feel.looseness / 1000)
            last_start = note.start
        start = swung(note.start, feel.swing, feel.swing_unit)
        end = swung(note.start + note.length, feel.swing, feel.swing_unit)
        velocity = note.velocity * part.touch * (1 + rng.gauss(0, feel.looseness / 80))
        if is_human and not part.grooves:
            # A pitched part takes half of a cymbal's accents, and grows towards mid-phrase.
            accent = ACCENTS[round(note.start * 4) % 4] ** (0 if part.tune else 0.5)
            velocity *= accent * (0.97 + 0.12 * math.sin(math.pi * (note.start / feel.phrase % 1)))
        onset, length = max(0.0, start * beat + error), max(0.02, (end - start) * part.gate * beat)
        played.append(
            note._replace(start=onset, length=length, velocity=min(1.0, max(0.1, velocity)))
        )
    return played
