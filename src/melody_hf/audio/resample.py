"""Changing the sample rate."""

from collections.abc import Iterable, Iterator

import numpy as np
import soxr

from melody_hf.audio.blocks import blocks, concatenate, padded, rows


def resample(samples: np.ndarray, from_rate: int, to_rate: int) -> np.ndarray:
    """Along the last axis, with no delay, to round(N * to_rate / from_rate) float32 samples."""
    if from_rate <= 0 or to_rate <= 0:
        raise ValueError(f"Sample rates must be positive, but got {from_rate} and {to_rate}.")
    samples = np.asarray(samples, dtype=np.float32)
    if from_rate == to_rate:
        return samples
    streams = (resample_blocks(blocks(row), from_rate, to_rate) for row in rows(samples))
    flat = concatenate(block for stream in streams for block in stream)
    return flat.reshape(*samples.shape[:-1], -1)


def resample_blocks(
    blocks: Iterable[np.ndarray], from_rate: int, to_rate: int
) -> Iterator[np.ndarray]:
    """Resample float32 blocks, (N,) or (N, channels). They concatenate to the resampled whole."""
    if from_rate == to_rate:
        yield from blocks
        return
    stream = None
    for block in blocks:
        channels = 1 if block.ndim == 1 else block.shape[1]
        stream = stream or soxr.ResampleStream(from_rate, to_rate, channels, dtype="float32")
        yield stream.resample_chunk(np.ascontiguousarray(block))
    if stream:
        yield stream.resample_chunk(block[:0].copy(), last=True)


def fit_length(samples: np.ndarray, length: int) -> np.ndarray:
    """Cut the last axis to `length`, or pad it with zeros."""
    missing = length - samples.shape[-1]
    return padded(samples, 0, missing) if missing > 0 else samples[..., :length]
