"""Gains that change with time: compressors, side-chains and limiters. Audio is (channels, N)."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, signal

BLOCKS_A_SECOND = 250  # gains are worked out this often, and joined by straight lines


def block_times(audio: np.ndarray, rate: int) -> np.ndarray:
    return np.arange(audio.shape[-1] * BLOCKS_A_SECOND // rate) / BLOCKS_A_SECOND


def _blocks(audio: np.ndarray, rate: int) -> np.ndarray:
    return audio.reshape(len(audio), -1, rate // BLOCKS_A_SECOND)


def block_power(audio: np.ndarray, rate: int) -> np.ndarray:
    blocks = _blocks(audio, rate)
    return np.einsum("cbn,cbn->b", blocks, blocks) / (len(audio) * blocks.shape[-1])


def each_sample(values: np.ndarray, rate: int) -> np.ndarray:
    values = values.astype(np.float32)
    ramp = np.linspace(0, 1, rate // BLOCKS_A_SECOND, endpoint=False, dtype=np.float32)
    lines = np.multiply.outer(np.diff(values, append=values[-1]), ramp)
    lines += values[:, None]
    return lines.ravel()


def playing_level(audio: np.ndarray, rate: int) -> float:
    """The RMS of the seconds in which something plays."""
    power = ndimage.uniform_filter1d(block_power(audio, rate), BLOCKS_A_SECOND)
    return float(np.sqrt(power[power >= 0.02 * power.max()].mean())) + 1e-9


def compressor_gains(audio: np.ndarray, amount: float, seconds: float, rate: int) -> np.ndarray:
    """Take away `amount` of the level's excess over its average, in dB, reacting in `seconds`."""
    step = 1 / (seconds * BLOCKS_A_SECOND)
    power = signal.lfilter([step], [1, step - 1], block_power(audio, rate) + 1e-14)
    return np.maximum(power / (0.5 * power.mean()), 1) ** (-amount / 2)


def ducking_gains(
    times: np.ndarray, kicks: Sequence[float], beat: float, depth: float
) -> np.ndarray:
    """Down at each kick drum and back within half a beat, as a side-chain does."""
    starts = np.array([-1e3, *sorted(kicks)])
    since = times - starts[np.searchsorted(starts, times, "right") - 1]
    return 1 - depth * np.exp(-(np.minimum(since / (0.35 * beat), 6) ** 2))


def limited(audio: np.ndarray, ceiling: float, rate: int) -> np.ndarray:
    """A limiter that looks ahead, so that no sample passes the ceiling."""
    peaks = np.abs(_blocks(audio, rate)).max((0, 2))
    gains = ndimage.minimum_filter1d(ceiling / np.maximum(peaks, ceiling), 7)
    return audio * each_sample(ndimage.uniform_filter1d(gains, 5), rate)
