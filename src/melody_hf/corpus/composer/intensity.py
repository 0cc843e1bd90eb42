"""How intense each section is, from 0 to 1. A style's patterns are written for about 0.65."""

import random
from collections.abc import Sequence

import numpy as np

from melody_hf.corpus.style import table

# The shares of pieces that stay at one intensity, each with the range that it is drawn from.
STEADY = ((0.11, 0.02, 0.3), (0.07, 0.3, 0.8), (0.07, 0.8, 1.0))
UNLIKE_ITS_NAME = 0.25  # the share of sections, so that a verse may be the loudest
GROWING = 0.65  # the share of pieces whose sections are more intense each time that they return
# Notes a second, with the intensity of a passage that has so many.
DENSITIES, INTENSITIES = (1, 4, 10, 20, 45), (0.05, 0.25, 0.5, 0.7, 1.0)


def draw_intensities(names: Sequence[str], rng: random.Random) -> list[float]:
    """One for each section of a form."""
    low, high = _draw_range(rng)
    usual = table("arranging")["intensity"]
    heights = {}
    for name in dict.fromkeys(names):
        is_usual = len(names) > 1 and rng.random() >= UNLIKE_ITS_NAME
        heights[name] = rng.gauss(usual[name], 0.12) if is_usual else rng.random()
    growth = rng.uniform(0.08, 0.3) if rng.random() < GROWING else 0.0
    intensities = []
    for index, name in enumerate(names):
        # A section that returns starts lower, so that it has room to grow.
        returns_left = min(2, names[index + 1 :].count(name))
        height = heights[name] + growth * (0.5 * (names.count(name) > 1) - returns_left)
        intensity = low + (high - low) * height
        intensities.append(round(min(1.0, max(0.0, intensity)), 2))
    return intensities


def _draw_range(rng: random.Random) -> tuple[float, float]:
    draw = rng.random()
    for share, lowest, highest in STEADY:
        if draw < share:
            level = rng.uniform(lowest, highest)
            return level - 0.04, level + 0.04
        draw -= share
    low = rng.uniform(0.05, 0.55)
    return low, rng.uniform(max(0.7, low + 0.3), 1.0)


def intensity_of_density(notes_a_second: float) -> float:
    """For a passage that people wrote, which states no intensity."""
    return round(float(np.interp(notes_a_second, DENSITIES, INTENSITIES)), 2)
