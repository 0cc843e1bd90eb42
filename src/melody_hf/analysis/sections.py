"""Where a recording's sections start, and which of them return."""

import itertools
import string

import numpy as np

from melody_hf.analysis.paths import cheapest_cuts
from melody_hf.analysis.spectrogram import BANDS, Spectrogram
from melody_hf.audio.rates import TOKEN_RATE

LONGEST = 32  # bars
REGISTERS = 10  # so few that a change of chord hardly shows in them
CHORD_BINS = slice(16, 136)  # five octaves from C2
# What a section costs by its bars, in squared steps from one bar to the next.
COSTS, ODD_COST = {8: 0.75, 16: 0.75, 4: 0.85, 12: 1.0, 24: 1.0, 32: 1.0}, 2.8
OPENING_WEIGHT, OPENING_BIAS = 1.0, 1.0  # what the listener's logit takes off that
LEAST_STEP = 0.01  # between bars; anything less is not heard
SAME = 0.6  # two sections are one if their bars differ by under this share of any two bars'


def find_sections(
    heard: Spectrogram, openings: np.ndarray, lines: np.ndarray
) -> list[tuple[int, str | None]]:
    """The first bar and the letter of each, given the seconds of the bar lines and of the end.

    A section keeps its sound: how loud and how busy each register is. `openings` are the
    listener's logits, for each 20 ms, that a bar which starts there starts a section.
    """
    frames = np.rint(lines * TOKEN_RATE).astype(int).clip(0, len(heard.bands) - 1)
    levels = np.log1p(10 * heard.bands.numpy().reshape(-1, BANDS))
    rises = np.diff(levels, axis=0, prepend=levels[:1]).clip(0)
    registers = (each.reshape(len(each), REGISTERS, -1).mean(2) for each in (levels, rises))
    sound = np.hstack([_in_steps(_by_bar(each, 2 * frames)) for each in registers]) / np.sqrt(2)
    costs = np.array([COSTS.get(bars, ODD_COST) for bars in range(LONGEST + 1)])
    edges = cheapest_cuts(sound, costs, OPENING_WEIGHT * (openings[2 * frames] + OPENING_BIAS))
    if len(edges) == 2:
        return [(0, None)]
    notes = _by_bar(np.log1p(heard.pitches.numpy()[:, CHORD_BINS]), frames)
    chroma = notes.reshape(len(notes), -1, 24).sum(1)
    chroma -= chroma.mean(1, keepdims=True)
    chroma /= np.linalg.norm(chroma, axis=1, keepdims=True) + 1e-3
    return list(zip(edges, _letters([sound, chroma], edges), strict=False))


def _by_bar(values: np.ndarray, frames: np.ndarray) -> np.ndarray:
    bars = (values[start : max(end, start + 1)] for start, end in itertools.pairwise(frames))
    return np.array([bar.mean(0) for bar in bars], float)


def _in_steps(bars: np.ndarray) -> np.ndarray:
    """In units of the usual distance from one bar to the next."""
    steps = np.square(np.diff(bars, axis=0)).sum(1)
    return bars / np.sqrt(LEAST_STEP**2 + (np.median(steps) if len(steps) else 0))


def _letters(features: list[np.ndarray], edges: list[int]) -> list[str]:
    """A section gets the letter of the earlier one that it is most like, or else a new one."""
    bars = np.hstack([each / np.sqrt(2 * each.var(0).sum() + 1e-3) for each in features])
    sections = np.split(bars, edges[1:-1])
    unused = (
        f"{c}{n if n > 1 else ''}" for n in itertools.count(1) for c in string.ascii_uppercase
    )
    letters: list[str] = []
    for index, own in enumerate(sections):
        distances = [
            np.square(own[: len(other)] - other[: len(own)]).sum(1).mean() / len(features)
            for other in sections[:index]
        ]
        returns = min(distances, default=SAME) < SAME
        letters.append(letters[np.argmin(distances)] if returns else next(unused))
    return letters
