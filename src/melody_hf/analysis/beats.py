"""One constant tempo, with its phase and its metre."""

import dataclasses
import math

import numpy as np

from melody_hf.audio.loudness import SILENCE, rms
from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.audio.resample import resample

LEAST_STEADY = 0.5  # where 1 is every beat on the one tempo, and 0 is chance


@dataclasses.dataclass(frozen=True)
class Beat:
    """A constant tempo."""

    bpm: float
    beats_per_bar: int = 4
    first_beat: float = 0.0  # the time of any downbeat, in seconds from the start of the samples


def estimate_beat(
    mono: np.ndarray, rate: int, *, bpm: float | None = None, beats_per_bar: int | None = None
) -> Beat | None:
    """The beat of (N,) samples, or None if they have no steady pulse.

    Give what is known, and the rest is found. The beat may be half or double what a listener would
    tap. The metre (3 or 4) and the downbeat are a best guess.
    """
    # These need torch, and most modules that name a `Beat` do not.
    from melody_hf.analysis.listener import listen
    from melody_hf.analysis.spectrogram import spectrogram
    from melody_hf.analysis.tracking import find_bars, track

    if np.ndim(mono) != 1:
        raise ValueError(f"Give mono samples of shape (N,), not {np.shape(mono)}.")
    level = rms(mono)
    if not math.isfinite(level):
        raise ValueError(
            "Cannot find a beat in non-finite samples (NaN or infinity). Remove them first."
        )
    if level < SILENCE:
        return None
    logits = listen(spectrogram(resample(mono, rate, ANALYSIS_RATE)), with_tune=False)
    if (pulse := track(logits.beats, bpm)) is None:
        return None
    tempi = np.array([bpm]) if bpm else _tempi_near(pulse.beats)
    fits = np.exp(2j * np.pi * np.outer(tempi / 60, pulse.beats)) @ pulse.strengths
    best = np.abs(fits).argmax()
    if bpm is None and abs(fits[best]) < LEAST_STEADY * pulse.strengths.sum():
        return None
    period, phase = 60 / tempi[best], np.angle(fits[best]) / (2 * np.pi)
    metre, downbeats = find_bars(pulse.accents, beats_per_bar)
    places = np.rint(pulse.beats[downbeats] / period - phase).astype(int) % metre
    first = (phase + np.bincount(places, minlength=1).argmax()) % metre * period
    return Beat(float(tempi[best]), metre, float(first))


def _tempi_near(beats: np.ndarray) -> np.ndarray:
    """Fine steps around the beats' usual tempo."""
    span = max(1, len(beats) // 4)
    period = np.median(beats[span:] - beats[:-span]) / span
    return 60 / period * (1 + np.linspace(-1, 1, 801) / max(len(beats), 20))
