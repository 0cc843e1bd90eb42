"""Effects on one track. Audio is (channels, N) float32."""

import random
from functools import lru_cache
from pathlib import Path

import numpy as np
import soundfile
from scipy import signal

from melody_hf.audio.resample import resample
from melody_hf.corpus.studio.dynamics import block_times, each_sample, playing_level
from melody_hf.corpus.studio.signals import filtered


def amplified(audio: np.ndarray, drive: float, cabinet: Path | None, rate: int) -> np.ndarray:
    """Tighten the bass, clip unevenly as a valve does, and play through a speaker cabinet."""
    tight = audio - 0.8 * filtered(audio, 500, "lowpass", rate, 1)
    clipped = np.tanh(tight * (drive / playing_level(tight, rate)) + 0.2) - np.float32(np.tanh(0.2))
    if cabinet is None:
        return filtered(clipped, (75, 4600), "bandpass", rate, 3)
    return signal.oaconvolve(clipped, _cabinet(cabinet, rate))[:, : audio.shape[1]]


@lru_cache(maxsize=64)
def _cabinet(path: Path, rate: int) -> np.ndarray:
    response, own_rate = soundfile.read(path, dtype="float32", always_2d=True)
    response = resample(response[:, 0], own_rate, rate)[None, : rate // 25]
    return filtered(response, 70, "highpass", rate)


def opened(audio: np.ndarray, openness: np.ndarray, closed: float, rate: int) -> np.ndarray:
    """A low-pass filter at `closed` Hz that is open by `openness`, from 0 to 1, in each block."""
    dark = filtered(audio, closed, "lowpass", rate)
    return dark + (audio - dark) * each_sample(openness, rate)


def echoed(audio: np.ndarray, delay: float, feedback: float, rate: int) -> np.ndarray:
    """In stereo, the repeats go from side to side."""
    wet, source = audio.copy(), audio.mean(0)
    for repeat in (1, 2, 3):
        shift = round(repeat * delay * rate)
        sides = [1.0] if len(audio) == 1 else [1.6, 0.4][:: (-1) ** repeat]
        for row, gain in zip(wet, sides, strict=True):
            row[shift:] += source[:-shift] * (gain * feedback**repeat)
    return wet


def wavering(audio: np.ndarray, cents: float, hertz: float, delay: float, rate: int) -> np.ndarray:
    """Read at a speed that rises and falls by `cents`, as a worn tape is."""
    depth = cents / 1731 / (2 * np.pi * hertz)
    lag = delay + depth * np.sin(2 * np.pi * hertz * block_times(audio, rate))
    lags = each_sample(lag * rate, rate)
    whole = np.floor(lags)
    index = np.arange(audio.shape[1], dtype=np.int32) - whole.astype(np.int32)
    now, before = (audio.take(at, axis=1, mode="clip") for at in (index, index - 1))
    return now + (before - now) * (lags - whole)


def chorused(audio: np.ndarray, rate: int, rng: random.Random) -> np.ndarray:
    hertz = rng.uniform(0.4, 1.1)
    copies = [
        wavering(row[None], 9, hertz * (1 + 0.2 * i), 0.014, rate) for i, row in enumerate(audio)
    ]
    return audio + 0.6 * np.concatenate(copies)
