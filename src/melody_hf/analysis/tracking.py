"""Beats and bar lines that follow a drifting tempo, from what the listener hears."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import solveh_banded
from scipy.special import expit

from melody_hf.analysis.paths import best_path
from melody_hf.audio.rates import TOKEN_RATE

FPS = 2 * TOKEN_RATE
SHORTEST = 3.0  # seconds, in which a beat can be found
INTERVALS = np.arange(14, 72)  # frames from beat to beat: 42 to 214 a minute
FLOOR = -3.0  # the least logit of a beat, so that the tempo goes on through a rest
TEMPO_COST = 100.0  # of a change of tempo by a factor of e
USUAL_INTERVAL, UNUSUAL_COST = 25, 0.8  # frames, and the cost of a beat at half or double that
LEAST_CLARITY = 0.28  # under which there is no beat
STIFFNESS = 0.5  # how much a beat's neighbours count against what is heard at it
ODD_BAR_COST = 20.0
METRES = {4: 1.0, 3: 0.0}  # each with its head start


class Pulse(NamedTuple):
    beats: np.ndarray  # in seconds, from the recording's start to its end
    strengths: np.ndarray  # the probability of each
    accents: np.ndarray  # the logit of its being a downbeat


def track(heard: np.ndarray, bpm: float | None = None) -> Pulse | None:
    """Of the listener's `beats`. None if there is no beat, unless a `bpm` says where to look."""
    if len(heard) < SHORTEST * FPS:
        return None
    logits, accents, _ = heard.T
    intervals = INTERVALS if bpm is None else round(60 * FPS / bpm) + np.arange(-1, 2)
    frames = _beat_frames(np.maximum(logits, FLOOR), intervals)
    if len(frames) < 3:
        return None
    around = frames[:, None] + np.arange(-2, 3)
    chances = expit(logits).take(around, mode="clip") + 1e-6
    strengths = chances.max(1)
    if not bpm and _clarity(strengths, expit(logits)) < LEAST_CLARITY:
        return None
    times = (np.average(around, 1, chances) + 0.5) / FPS
    return Pulse(_smoothed(times, strengths), strengths, accents[frames])


def find_bars(accents: np.ndarray, beats_per_bar: int | None = None) -> tuple[int, np.ndarray]:
    """The metre, and which beats are downbeats. A bar of another length has a cost."""
    choices = []
    for metre, head_start in ({beats_per_bar: 0.0} if beats_per_bar else METRES).items():
        places = np.arange(len(accents)) % metre
        fits = (places[:, None] == np.arange(metre)) * (accents[:, None] + np.log(metre - 1 or 1))
        phases = best_path(fits, ODD_BAR_COST)
        odd_bars = np.count_nonzero(np.diff(phases))
        total = fits[np.arange(len(fits)), phases].sum() - ODD_BAR_COST * odd_bars + head_start
        choices.append((total, metre, np.flatnonzero(places == phases)))
    return max(choices, key=lambda choice: choice[0])[1:]


def _clarity(strengths: np.ndarray, chances: np.ndarray) -> float:
    """How sure the beats are, times their share of all that sounds like one, as raindrops do."""
    sureness = np.sort(strengths)[len(strengths) // 3 :].mean()  # a third may be faint
    is_peak = (chances[1:-1] > chances[:-2]) & (chances[1:-1] >= chances[2:])
    return sureness * min(1, strengths.sum() / (chances[1:-1][is_peak].sum() + 1e-6))


def _beat_frames(gains: np.ndarray, intervals: np.ndarray) -> np.ndarray:
    """Viterbi's, where a state is a beat's frame and the interval that leads to it."""
    # Whole frames cannot hold a tempo, so a change by one frame is nearly free.
    steps = (np.abs(intervals[:, None] - intervals) - 0.7).clip(0)
    costs = (TEMPO_COST * steps / np.sqrt(intervals[:, None] * intervals)).astype(np.float32)
    priors = -UNUSUAL_COST * np.log2(intervals / USUAL_INTERVAL) ** 2
    count, shortest, longest = len(gains), intervals[0], intervals[-1]
    arriving = np.empty((count, len(intervals)), np.float32)
    leaving = np.zeros((longest + count, len(intervals)), np.float32)
    for start in range(0, count, shortest):  # no beat in such a block follows another in it
        block = np.arange(start, min(count, start + shortest))
        before = leaving[longest + block[:, None] - intervals, np.arange(len(intervals))]
        arriving[block] = before + gains[block, None] + priors
        leaving[longest + block] = (arriving[block, :, None] - costs).max(1)
    last = np.arange(max(0, count - longest), count)
    ends = np.where(last[:, None] + intervals >= count, arriving[last], -np.inf)
    row, state = np.unravel_index(ends.argmax(), ends.shape)
    frames = [last[row]]
    while (frame := frames[-1] - intervals[state]) >= 0:
        frames.append(frame)
        state = (arriving[frame] - costs[state]).argmax()
    return np.array(frames[::-1])


def _smoothed(times: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Whittaker's smoother, which puts a faint beat where its neighbours' tempo would."""
    inner = np.ones(len(times) - 2)
    bands = STIFFNESS * np.stack(
        [np.convolve(inner, k) for k in ([1, 4, 1], [-2, -2, 0], [1, 0, 0])]
    )
    weights = weights + 0.02
    bands[0] += weights
    return solveh_banded(bands, weights * times, lower=True)
