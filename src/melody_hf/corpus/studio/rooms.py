"""Room responses: measured ones from the sources, or else decaying noise."""

import random
from functools import lru_cache
from pathlib import Path

import numpy as np
import soundfile

from melody_hf.audio.resample import resample
from melody_hf.corpus.sources.manifest import Library
from melody_hf.corpus.studio.signals import clock, filtered

MEASURED = 0.7  # the share of pieces. The others have a studio's artificial reverb.


def draw_room(
    library: Library, seconds: float, channels: int, rate: int, rng: random.Random
) -> np.ndarray:
    """(channels, N) with unit energy and no direct sound, which dies away in about `seconds`."""
    rooms = [_measured(path, rate) for path in library.files("rooms")]
    fitting = [response for response, decay in rooms if 0.55 < decay / seconds < 1.8]
    if fitting and rng.random() < MEASURED:
        response = rng.choice(fitting)
    else:
        response = _artificial(round(seconds, 1), rng.randrange(4), rate)
    response = np.pad(response, ((0, 0), (round(rng.uniform(0.005, 0.03) * rate), 0)))
    response = response if channels == 2 else response.mean(0, keepdims=True)
    return response / np.sqrt(np.square(response).sum() / channels)


@lru_cache(maxsize=16)
def _measured(path: Path, rate: int) -> tuple[np.ndarray, float]:
    """The response, and the seconds in which it falls by 60 dB."""
    samples, own_rate = soundfile.read(path, dtype="float32", always_2d=True)
    # Four channels are ambisonic: the sound from all round, then from the front and from the left.
    if samples.shape[1] == 4:
        samples = samples[:, :1] + samples[:, 2:3] * np.array([0.8, -0.8], np.float32)
    response = resample(samples[:, [0, -1]].T, own_rate, rate)
    response = response[:, np.abs(response[0]).argmax() + rate // 200 :]
    response = filtered(response, 120, "highpass", rate, 1)
    left = np.cumsum(np.square(response[0, ::-1], dtype=np.float64))[::-1]
    decay = 3 * (np.argmax(left < left[0] * 10**-2.5) - np.argmax(left < left[0] * 10**-0.5)) / rate
    return response[:, : int(1.2 * decay * rate)], float(decay)


@lru_cache(maxsize=64)
def _artificial(seconds: float, take: int, rate: int) -> np.ndarray:
    time = clock(int(seconds * rate), rate)
    noise = np.random.default_rng(take).standard_normal((2, len(time)), np.float32)
    dark = filtered(noise, (140, 2500), "bandpass", rate, 1) * np.exp(-6.9 * time / seconds)
    return dark + 0.3 * filtered(noise, 2500, "highpass", rate) * np.exp(-12 * time / seconds)
