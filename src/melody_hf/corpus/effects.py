"""Studio effects on mono float32 audio."""

from functools import lru_cache

import numpy as np
from scipy import fft, signal

RATE = 24_000
TARGET_RMS = 0.1
CEILING = 0.97
BLOCK = 120  # gains change every 5 ms, which is far cheaper than every sample


def rms(audio: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.square(audio)))) + 1e-9


def clock(samples: int, rate: int = RATE) -> np.ndarray:
    return np.arange(samples, dtype=np.float32) / rate


@lru_cache(maxsize=512)
def _butterworth(
    hertz: float | tuple[float, float], kind: str, order: int, rate: int
) -> np.ndarray:
    return signal.butter(order, hertz, kind, fs=rate, output="sos").astype(np.float32)


def filtered(
    audio: np.ndarray,
    hertz: float | tuple[float, float],
    kind: str,
    order: int = 2,
    rate: int = RATE,
) -> np.ndarray:
    # The inaudible offset keeps the filter's state out of subnormal numbers, on which processors
    # crawl.
    guarded = audio.astype(np.float32)
    guarded[::16] += 1e-12
    return signal.sosfilt(_butterworth(hertz, kind, order, rate), guarded)


def amplifier(audio: np.ndarray, drive: float) -> np.ndarray:
    """A guitar amplifier: tighten the bass, clip unevenly as a valve does, and roll off as a
    cabinet does.
    """
    tight = audio - 0.8 * filtered(audio, 500, "lowpass", 1)
    clipped = np.tanh(tight * (drive / rms(tight)) + 0.2) - np.float32(np.tanh(0.2))
    return filtered(clipped + 1.2 * filtered(clipped, 220, "lowpass", 1), (75, 4600), "bandpass", 3)


def _each_sample(gains: np.ndarray) -> np.ndarray:
    """One gain a block, joined by straight lines."""
    gains = gains.astype(np.float32)
    slopes = np.diff(gains, append=gains[-1])
    return (
        gains[:, None]
        + slopes[:, None] * np.linspace(0, 1, BLOCK, endpoint=False, dtype=np.float32)
    ).ravel()


def _phase(audio: np.ndarray, period: float) -> np.ndarray:
    return np.arange(0, len(audio), BLOCK) / RATE / period % 1


def sweep(audio: np.ndarray, period: float, closed: float) -> np.ndarray:
    """Open and close a low-pass filter every `period` seconds."""
    dark = filtered(audio, closed, "lowpass")
    return dark + (audio - dark) * _each_sample(np.sin(np.pi * _phase(audio, period)) ** 2)


def pump(audio: np.ndarray, beat: float, depth: float) -> np.ndarray:
    """Duck on every beat, as a compressor keyed by the kick drum does."""
    return audio * _each_sample(1 - depth * np.exp(-((_phase(audio, beat) / 0.35) ** 2)))


def echo(audio: np.ndarray, delay: float, feedback: float) -> np.ndarray:
    wet = audio.copy()
    for repeat in (1, 2, 3):
        shift = round(repeat * delay * RATE)
        wet[shift:] += audio[:-shift] * feedback**repeat
    return wet


@lru_cache(maxsize=32)
def _room_response(seconds: float, take: int, size: int) -> np.ndarray:
    time = clock(int(seconds * RATE))
    noise = np.random.default_rng(take).standard_normal(len(time))
    dark = filtered(noise, (180, 2500), "bandpass", 1)
    response = dark * np.exp(-6.9 * time / seconds) + 0.3 * filtered(
        noise, 2500, "highpass"
    ) * np.exp(-14 * time / seconds)
    response[: RATE // 70] = 0
    return fft.rfft((response / np.linalg.norm(response) * 0.6).astype(np.float32), size)


def reverberation(audio: np.ndarray, seconds: float, take: int) -> np.ndarray:
    """What a room adds to `audio`, dying away by 60 dB in `seconds`."""
    size = fft.next_fast_len(len(audio) + int(seconds * RATE), real=True)
    return fft.irfft(fft.rfft(audio, size) * _room_response(seconds, take, size), size)[
        : len(audio)
    ]


def compress(audio: np.ndarray, amount: float) -> np.ndarray:
    """Take away `amount` of the level's excess over its average, in decibels."""
    power = signal.lfilter([0.15], [1, -0.85], np.square(audio).reshape(-1, BLOCK).mean(1))
    return audio * _each_sample(
        np.maximum(power / (0.5 * power.mean() + 1e-12), 1) ** (-amount / 2)
    )


def crackle(samples: int, seed: int) -> np.ndarray:
    """A worn record's hiss and dust, at unit level."""
    rng = np.random.default_rng(seed)
    noise = rng.random(samples, dtype=np.float32) - 0.5
    dust = rng.integers(samples, size=samples // 2500)
    noise[dust] += rng.laplace(0, 12, len(dust))
    noise = filtered(noise, (400, 5000), "bandpass", 1)
    return noise / rms(noise)


def levelled(audio: np.ndarray) -> np.ndarray:
    """At the target RMS, with the few peaks above the knee rounded off under the ceiling."""
    knee = 0.6
    audio = audio * (TARGET_RMS / rms(audio))
    over = np.flatnonzero(np.abs(audio) > knee)
    excess = (np.abs(audio[over]) - knee) / (CEILING - knee)
    audio[over] = np.sign(audio[over]) * (knee + (CEILING - knee) * np.tanh(excess))
    return audio
