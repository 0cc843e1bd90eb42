"""Bringing the codec's samples to the rate and channels that were asked for, as they come."""

import numpy as np
import soxr

from melody_hf.audio.channels import with_channels
from melody_hf.models.widener import WIDE_RATE
from melody_hf.sampling.session import Models
from melody_hf.sampling.widening import WideningStream


class OutputStream:
    """For one output. It holds back the few samples that depend on later ones."""

    def __init__(self, models: Models, sample_rate: int, channels: int) -> None:
        self.channels = channels
        own_rate, self._resampler, self._widening = models.codec.sample_rate, None, None
        if widener := models.widener_for(sample_rate, channels):
            own_rate, self._widening = WIDE_RATE, WideningStream(widener, models.device, 1)
        if own_rate != sample_rate:
            self._resampler = soxr.ResampleStream(own_rate, sample_rate, channels, dtype="float32")

    def push(self, music: np.ndarray) -> np.ndarray:
        """(1, the codec's channels, N) -> (channels, M)."""
        music = self._widening.push(music) if self._widening else music
        chunk = with_channels(music[0], self.channels)
        if self._resampler:
            chunk = self._resampler.resample_chunk(np.ascontiguousarray(chunk.T)).T.clip(-1, 1)
        return chunk
