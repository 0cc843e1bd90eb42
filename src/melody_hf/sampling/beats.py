"""Choosing a tempo and a metre from the LM's logits over beat classes."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from melody_hf.analysis.beats import Beat
from melody_hf.models.clock import FASTEST, METRES, SLOWEST, beat_class, class_beat

PLAUSIBLE = math.log(0.1)  # a class's log-probability, relative to the likeliest


def _draw(logits: Tensor, generator: torch.Generator) -> int:
    likely = logits.masked_fill(logits < logits.max() + PLAUSIBLE, -torch.inf)
    return int(torch.multinomial(likely.softmax(0), 1, generator=generator))


def _draw_among(beats: list[Beat], logits: Tensor, generator: torch.Generator) -> Beat:
    return beats[_draw(logits[[beat_class(beat) for beat in beats]], generator)]


def choose_beat(
    logits: Tensor,
    generator: torch.Generator,
    seconds: float,
    bpm: float | None,
    current: Beat | None,
) -> Beat | None:
    """A beat whose first bar starts at `seconds`; or `current`, if it suits what is asked for."""
    if current is not None:
        suits = (
            logits[beat_class(current)] >= logits.max() + PLAUSIBLE
            if bpm is None
            else bpm == current.bpm
        )
        if suits:
            return current
    if bpm is None:
        beat = class_beat(_draw(logits, generator))
    else:  # the metre is the prompt's own, even at a tempo that is not
        metre = (class_beat(1 + _draw(logits[1:], generator)) or Beat(bpm)).beats_per_bar
        beat = Beat(bpm, metre)
    return beat and replace(beat, first_beat=seconds)


def likeliest_octave(logits: Tensor, beat: Beat | None) -> Beat | None:
    """A tempo heard in audio may be half or twice the one that the models learned such music at."""
    if beat is None:
        return None
    octaves = [replace(beat, bpm=beat.bpm * factor) for factor in (1, 2, 0.5)]
    return max(
        (b for b in octaves if b == beat or SLOWEST <= b.bpm <= FASTEST),
        key=lambda b: float(logits[beat_class(b)]),
    )


def choose_loop_beat(logits: Tensor, generator: torch.Generator, duration: float) -> Beat | None:
    """Among the tempi at which `duration` is a whole number of bars, one that suits the prompt."""
    free = class_beat(_draw(logits, generator))
    if free is None:
        return None
    bars = duration * free.bpm / 60 / free.beats_per_bar
    metres = [free.beats_per_bar] if bars >= 1 else METRES
    beats = [
        Beat(60 * max(1, n) * metre / duration, metre)
        for metre in metres
        for n in (int(bars), int(bars) + 1)
    ]
    beats = [beat for beat in beats if SLOWEST <= beat.bpm <= FASTEST]
    return _draw_among(beats, logits, generator) if beats else None
