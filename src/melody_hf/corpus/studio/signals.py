"""Time and filters, for float32 audio whose last axis is its samples."""

from functools import lru_cache

import numpy as np
from scipy import signal

Band = float | tuple[float, float]  # in Hz


def clock(samples: int, rate: int) -> np.ndarray:
    return np.arange(samples, dtype=np.float32) / rate


def filtered(audio: np.ndarray, hertz: Band, kind: str, rate: int, order: int = 2) -> np.ndarray:
    # The inaudible offset keeps the filter's state out of subnormal numbers, on which processors
    # crawl.
    guarded = audio.astype(np.float32)
    guarded[..., ::16] += 1e-12
    return signal.sosfilt(_butterworth(hertz, kind, order, rate), guarded)


@lru_cache(maxsize=512)
def _butterworth(hertz: Band, kind: str, order: int, rate: int) -> np.ndarray:
    return signal.butter(order, hertz, kind, fs=rate, output="sos").astype(np.float32)
