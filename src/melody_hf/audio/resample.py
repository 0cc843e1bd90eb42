"""Changing the sample rate."""

import math
from collections.abc import Iterable, Iterator

import numpy as np
import soxr


def resample(samples: np.ndarray, from_rate: int, to_rate: int) -> np.ndarray:
    """Resample along the last axis, with no delay, to float32 of length N * to_rate / from_rate, rounded."""
    if from_rate <= 0 or to_rate <= 0:
        raise ValueError(f"Sample rates must be positive, but got {from_rate} and {to_rate}.")
    samples = np.asarray(samples, dtype=np.float32)
    if from_rate == to_rate:
        return samples
    rows = samples.reshape(math.prod(samples.shape[:-1]), samples.shape[-1])
    result = np.stack(
        [soxr.resample(np.ascontiguousarray(row), from_rate, to_rate) for row in rows]
    )
    return result.reshape(*samples.shape[:-1], result.shape[-1])


def resample_blocks(
    blocks: Iterable[np.ndarray], from_rate: int, to_rate: int
) -> Iterator[np.ndarray]:
    """Resample mono float32 blocks, so that the results concatenate to `resample` of the whole."""
    if from_rate == to_rate:
        yield from blocks
        return
    stream = soxr.ResampleStream(from_rate, to_rate, num_channels=1, dtype="float32")
    for block in blocks:
        yield stream.resample_chunk(np.ascontiguousarray(block))
    yield stream.resample_chunk(np.zeros(0, np.float32), last=True)
