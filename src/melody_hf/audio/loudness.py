"""Measuring and limiting the level."""

import numpy as np

from melody_hf.audio.blocks import blocks

TARGET_RMS = 0.1  # -20 dBFS: the level of the models' input and output
SILENCE = 1e-5  # RMS; levelling anything quieter would only raise noise
_KNEE = 0.8
_CEILING = 0.999  # still below full scale when rounded to 16 bits


def rms(samples: np.ndarray) -> float:
    """The root mean square over all axes; 0 for no samples."""
    flats = map(np.ravel, blocks(samples))
    energy = sum(np.einsum("n,n->", flat, flat, dtype=np.float64) for flat in flats)
    return float(np.sqrt(energy / max(1, samples.size)))


def gain_to_working_level(samples: np.ndarray) -> float:
    level = rms(samples)
    return TARGET_RMS / level if level > SILENCE else 1.0


def soft_limit(samples: np.ndarray) -> np.ndarray:
    """Leave samples within ±0.8 as they are, and bend the rest smoothly to stay inside ±1."""
    limited = np.array(samples, dtype=np.float32)
    loud = np.abs(limited) > _KNEE
    peaks, room = limited[loud], _CEILING - _KNEE
    limited[loud] = np.sign(peaks) * (_KNEE + room * np.tanh((np.abs(peaks) - _KNEE) / room))
    return limited
