"""Changes of sound that leave the music what it is.

They stand in for the rooms and microphones that a corpus lacks.
"""

import numpy as np
import soxr

from melody_hf.data.layout import SAMPLE_RATE
from melody_hf.training.stage import Draw


def recolour(draw: Draw, audio: np.ndarray, strength: float = 1.0) -> np.ndarray:
    """A random smooth equaliser, level and noise floor."""
    spectrum = np.fft.rfft(audio)
    knots = np.geomspace(40, SAMPLE_RATE / 2, 7)
    hertz = np.linspace(0, SAMPLE_RATE / 2, len(spectrum))
    gains = 10 ** (draw.rng.normal(0, 4 * strength, len(knots)) / 20)
    spectrum *= np.interp(hertz, knots, gains).astype(np.float32)
    coloured = np.fft.irfft(spectrum, len(audio))
    level = 10 ** (draw.rng.normal(0, 3 * strength) / 20)
    coloured *= audio.std() / (coloured.std() + 1e-9) * level
    if draw.chance(0.2 * strength):
        noise = draw.rng.standard_normal(len(audio), np.float32)
        coloured += noise * 10 ** draw.rng.uniform(-4, -2.7)
    return coloured.astype(np.float32)


def in_a_room(draw: Draw, audio: np.ndarray) -> np.ndarray:
    """With a random reverberation, at the same level.

    The end's tail wraps round, and stands in for earlier music's.
    """
    decay_samples = draw.rng.uniform(0.3, 2.5) * SAMPLE_RATE  # for a fall of 60 dB
    decay = np.exp(np.arange(len(audio), dtype=np.float32) * np.float32(-6.9 / decay_samples))
    response = draw.rng.standard_normal(len(audio), np.float32) * decay
    response *= draw.rng.uniform(0.2, 1) / np.linalg.norm(response)
    response[0] = 1
    wet = np.fft.irfft(np.fft.rfft(audio) * np.fft.rfft(response), len(audio))
    return (wet * (audio.std() / (wet.std() + 1e-9))).astype(np.float32)


def transpose(draw: Draw, audio: np.ndarray, length: int) -> np.ndarray:
    """`length` samples, played up to three semitones faster or slower and a little detuned."""
    semitones = draw.rng.integers(-3, 4) + draw.rng.normal(0, 0.12)
    rate = round(SAMPLE_RATE * 2 ** (semitones / 12))
    played = soxr.resample(audio, rate, SAMPLE_RATE, "LQ")[:length]
    return np.pad(played, (0, length - len(played)))
