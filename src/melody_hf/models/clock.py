"""The beat clock: where each token or frame falls in the bar.

Not in the paper; a small LM keeps no beat without it. A clock is a tensor (B, 3): the position in
beats at the window's start, beats per second (zero if no beat is known), and beats per bar. A plan
gives one for each token, (B, T, 3).
"""

import math

import torch
from torch import Tensor

from melody_hf.analysis.beats import Beat

PERIODS_IN_BARS = (4, 2, 1)
PERIODS_IN_BEATS = (2, 1, 1 / 2, 1 / 3, 1 / 4)
CLOCK_SIZE = 2 * (len(PERIODS_IN_BARS) + len(PERIODS_IN_BEATS)) + 3

# What the LM chooses from: class 0 is "no beat", then every tempo in each metre.
METRES = (4, 3)
SLOWEST, FASTEST, TEMPO_STEPS = 40.0, 240.0, 64
BEAT_CLASSES = 1 + len(METRES) * TEMPO_STEPS


def clock_at(beat: Beat | None, seconds: float) -> Tensor:
    """(3,): the clock of a window that starts at `seconds`."""
    if beat is None:
        return torch.tensor([0.0, 0.0, 4.0])
    # Wrapped in double precision, so an endless stream stays exact.
    cycle = PERIODS_IN_BARS[0] * beat.beats_per_bar
    position = (seconds - beat.first_beat) * beat.bpm / 60 % cycle
    return torch.tensor([position, beat.bpm / 60, beat.beats_per_bar])


def clock_features(clock: Tensor, seconds: Tensor) -> Tensor:
    """Times (T,) from the window's start -> (B, T, CLOCK_SIZE), all zero where no beat is known."""
    if clock.ndim == 2:
        clock = clock[:, None]
    else:
        clock = clock.repeat_interleave(len(seconds) // clock.shape[1], 1)
    start, speed, metre = clock.float().unbind(-1)
    beats = start + speed * seconds
    turns = [beats / (bars * metre) for bars in PERIODS_IN_BARS]
    turns += [beats / period for period in PERIODS_IN_BEATS]
    angles = 2 * math.pi * torch.stack(turns, -1)
    tempo = 2 * (speed.clamp(min=0.1) / 2).log2()
    steady = torch.stack([torch.ones_like(speed), tempo, (metre == 3).float()], -1)
    features = torch.cat([angles.cos(), angles.sin(), steady.expand(-1, len(seconds), -1)], -1)
    return features * (speed > 0)[..., None]


def tempo_step(bpm: float) -> int:
    """The nearest of `TEMPO_STEPS` tempi, which lie at equal ratios."""
    step = round(math.log(bpm / SLOWEST, FASTEST / SLOWEST) * (TEMPO_STEPS - 1))
    return min(max(step, 0), TEMPO_STEPS - 1)


def tempo_of(step: int) -> float:
    return float(round(SLOWEST * (FASTEST / SLOWEST) ** (step / (TEMPO_STEPS - 1))))


def beat_class(beat: Beat | None) -> int:
    return 1 + (beat.beats_per_bar == 3) * TEMPO_STEPS + tempo_step(beat.bpm) if beat else 0


def class_beat(index: int) -> Beat | None:
    metre, step = divmod(index - 1, TEMPO_STEPS)
    return Beat(tempo_of(step), METRES[metre]) if index else None
