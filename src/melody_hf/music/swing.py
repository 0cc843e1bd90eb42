"""Between written time and played time: swing, and a player's small errors. All in beats."""

from typing import NamedTuple

import numpy as np

TICKS = 24  # in a beat
SPREAD = 0.04  # of a player's timing
# What it costs to read a beat as divided in so many, in squared spreads.
_SIMPLE_COSTS = {2: 0, 4: 1, 3: 3, 6: 5, 8: 12}
_COMPOUND_COSTS = {3: 0, 6: 2, 2: 3, 4: 6, 8: 16}
EARLY = 0.1  # a note this far ahead of a beat belongs to that beat
WORST_MISS = 14  # in squared spreads, so that a few stray notes decide nothing


class Swing(NamedTuple):
    ratio: float = 0.5  # where the second half of a unit starts
    unit: float = 1.0


SWINGS = (Swing(), *(Swing(ratio, unit) for unit in (1, 0.5) for ratio in (0.56, 0.61, 0.66)))


def swung(beat: float, swing: float, unit: float) -> float:
    """Delay the second half of each `unit` of beats. Triplets are already where they belong."""
    if beat % 1 > 0.01 and abs(beat * 3 - round(beat * 3)) < 1e-6:
        return beat
    whole, phase = divmod(beat / unit, 1)
    late = (swing - 0.5) * 2 * min(phase, 1 - phase)
    return (whole + phase + late) * unit


def find_swing(onsets: np.ndarray, is_compound: bool) -> Swing:
    """The one of `SWINGS` under which the onsets are simplest to write."""
    if is_compound or not len(onsets):
        return SWINGS[0]
    phases, counts = np.unique((onsets % 1).round(2), return_counts=True)

    def cost(swing: Swing) -> float:
        readings = [_misses(phases, n, swing)[0] + _SIMPLE_COSTS[n] for n in (2, 4, 3, 6)]
        mean = np.average(np.min(readings, 0).clip(max=WORST_MISS), weights=counts)
        return float(mean + 0.05 * (swing != SWINGS[0]))

    return min(SWINGS, key=cost)


def written_ticks(onsets: np.ndarray, swing: Swing, is_compound: bool) -> np.ndarray:
    """Each onset on the simplest division of its beat that suits all of that beat's onsets."""
    costs = _COMPOUND_COSTS if is_compound else _SIMPLE_COSTS
    beats = np.floor(onsets + EARLY)
    groups = np.unique(beats, return_inverse=True)[1]
    misses, ticks = zip(*(_misses(onsets - beats, n, swing) for n in costs), strict=True)
    totals = [np.bincount(groups, miss) + costs[n] for n, miss in zip(costs, misses, strict=True)]
    best = np.argmin(totals, 0)[groups]
    return beats.astype(int) * TICKS + np.array(ticks)[best, np.arange(len(onsets))]


def _misses(phases: np.ndarray, division: int, swing: Swing) -> tuple[np.ndarray, np.ndarray]:
    """For each phase, the squared spreads to the nearest line of the division, and its tick."""
    lines = np.array([swung(step / division, *swing) for step in range(division + 1)])
    misses = ((phases[:, None] - lines) / SPREAD) ** 2
    return misses.min(1), misses.argmin(1) * (TICKS // division)
