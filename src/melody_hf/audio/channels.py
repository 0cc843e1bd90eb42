"""Mixing channels down without losing the music, and converting between layouts."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from melody_hf.audio.blocks import blocks, concatenate
from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.audio.read import Audio
from melody_hf.audio.resample import resample_blocks

SMALLEST_OFFSET = 0.05  # of a channel's RMS; a smaller mean is part of the music
CANCELLING = 2.0  # channels are out of phase if flipping some gives this many times the power


class Downmix(NamedTuple):
    """How to mix one recording to mono."""

    offsets: np.ndarray  # (channels, 1): each channel's DC offset, or 0
    signs: np.ndarray  # (channels, 1): -1 for a channel that would cancel the others

    @property
    def is_plain_mean(self) -> bool:
        return not self.offsets.any() and bool((self.signs > 0).all())

    def __call__(self, samples: np.ndarray) -> np.ndarray:
        """(channels, N) -> (N,)."""
        return concatenate(self.mixed_blocks(samples))

    def aligned(self, block: np.ndarray) -> np.ndarray:
        """Its channels, ready to be mixed."""
        return (block - self.offsets) * self.signs

    def mixed_blocks(self, samples: np.ndarray) -> Iterator[np.ndarray]:
        is_plain = self.is_plain_mean
        for block in blocks(samples):
            yield (block if is_plain else self.aligned(block)).mean(0)


class ChannelStatistics:
    """Gathers what a `Downmix` needs, block by block."""

    def __init__(self, channels: int) -> None:
        self.count = 0
        self.sums = np.zeros(channels)
        self.products = np.zeros((channels, channels))

    def add(self, block: np.ndarray) -> None:
        self.count += block.shape[1]
        block = block.astype(np.float64)
        self.sums += block.sum(1)
        self.products += np.einsum("an,bn->ab", block, block)

    def downmix(self) -> Downmix:
        means = self.sums / max(1, self.count)
        powers = self.products / max(1, self.count)
        has_offset = np.square(means) > SMALLEST_OFFSET**2 * powers.diagonal()
        covariance = powers - np.outer(means, means)
        strongest = np.linalg.eigh(covariance).eigenvectors[:, -1]
        signs = np.where(strongest * strongest[np.abs(strongest) > 1e-3][0] < 0, -1.0, 1.0)
        if signs @ covariance @ signs <= CANCELLING * max(covariance.sum(), 0) + 1e-14:
            signs[:] = 1
        offsets = means * has_offset
        return Downmix(offsets.astype(np.float32)[:, None], signs.astype(np.float32)[:, None])


def find_downmix(samples: np.ndarray) -> Downmix:
    statistics = ChannelStatistics(len(samples))
    for block in blocks(samples):
        statistics.add(block)
    return statistics.downmix()


def to_mono(audio: Audio, rate: int = ANALYSIS_RATE) -> np.ndarray:
    """(N,) at `rate`, with no DC offset and with no channel cancelling another."""
    mono = find_downmix(audio.samples).mixed_blocks(audio.samples)
    return concatenate(resample_blocks(mono, audio.sample_rate, rate))


def with_channels(samples: np.ndarray, channels: int) -> np.ndarray:
    """(..., C, N) -> (..., channels, N). Another count than C gets the mean on every channel."""
    if samples.shape[-2] == channels:
        return samples
    means = (block.mean(-2, keepdims=True) for block in blocks(samples))
    return concatenate(mean.repeat(channels, -2) for mean in means)
