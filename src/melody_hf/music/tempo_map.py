"""Time in seconds, where the tempo changes."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from melody_hf.music.midi_bytes import TICKS

MAX_DRIFT = 0.05  # seconds by which one tempo may miss a file's own timing


class TempoMap:
    """Between ticks and seconds. `tempi` are microseconds a quarter note, by their first tick."""

    def __init__(self, tempi: Mapping[int, int]) -> None:
        if not all(tempi.values()):
            raise ValueError("It states a tempo of zero. Export it again.")
        self.tempi = dict(sorted({0: 500_000, **tempi}.items()))
        self._paces = np.array([*self.tempi.values()]) / TICKS / 1e6
        self._ticks = np.array([*self.tempi, max(self.tempi) + TICKS], float)
        self._seconds = np.concatenate([[0], np.cumsum(self._paces * np.diff(self._ticks))])

    def seconds_at(self, ticks: ArrayLike) -> np.ndarray:
        return interpolate(ticks, self._ticks, self._seconds)

    def ticks_at(self, seconds: ArrayLike) -> np.ndarray:
        return interpolate(seconds, self._seconds, self._ticks)

    def seconds_a_tick(self, first: int, last_onset: int, last: int) -> tuple[float, bool]:
        """The mean, and True, if that keeps time with the file. Or else the median, and False."""
        edges = np.append(self._ticks[:-1], math.inf).clip(first, max(last, first + 1))
        seconds = self.seconds_at(edges) - self.seconds_at(first)
        mean = seconds[-1] / (edges[-1] - first)
        if np.abs(seconds - mean * (edges - first)).max() <= MAX_DRIFT:
            return float(mean), True
        # A performance has a new tempo on every beat, and holds its last chord as long as it likes.
        played = np.diff(edges.clip(max=max(last_onset, first + 1)))
        return float(np.quantile(self._paces, 0.5, weights=played, method="inverted_cdf")), False


def interpolate(values: ArrayLike, known: np.ndarray, results: np.ndarray) -> np.ndarray:
    """Linearly, and straight on beyond both ends."""
    index = (np.searchsorted(known, values, "right") - 1).clip(0, len(known) - 2)
    share = (np.asarray(values) - known[index]) / (known[index + 1] - known[index])
    return results[index] + share * (results[index + 1] - results[index])
