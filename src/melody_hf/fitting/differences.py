"""How the spectra at two places differ. Places are arrays of frames, which are taken in pairs."""

import numpy as np

from melody_hf.fitting.features import FPS, SPECTRUM_FPS, Features

BEFORE, AFTER = -8, 6  # frames from a join, at which a spectrum holds only one side of it
LEAST_DISTANCE = 0.02  # a smaller one is not heard


def distance(features: Features, here: np.ndarray, there: np.ndarray) -> np.ndarray:
    return np.square(_difference(features, here, there)).mean(1)


def usual_distance(features: Features) -> float:
    """By how much the music changes in a quarter of a second."""
    frames = np.arange(0, len(features.attack), FPS // 10)
    return float(distance(features, frames, frames + FPS // 4).mean()) + LEAST_DISTANCE


def broken_notes(features: Features, here: np.ndarray, there: np.ndarray) -> np.ndarray:
    """The sound that is held through one place and not the other, on the scale of `distance`.

    A join cuts such a note off, or starts it with no attack. A note that starts or ends there by
    itself differs on one side only, and does no harm.
    """
    before = _difference(features, here + BEFORE, there + BEFORE)
    after = _difference(features, here + AFTER, there + AFTER)
    return (before * after).clip(min=0).mean(1)


def _difference(features: Features, here: np.ndarray, there: np.ndarray) -> np.ndarray:
    rows = np.rint(np.stack([here, there]) * SPECTRUM_FPS / FPS).astype(int)
    first, second = features.spectrum.take(rows, 0, mode="clip")
    return first - second
