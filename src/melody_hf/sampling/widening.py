"""From the codec's samples to stereo and to higher rates, in constant memory."""

import numpy as np
import soxr
import torch

from melody_hf.audio.blocks import blocks, concatenate
from melody_hf.audio.channels import with_channels
from melody_hf.audio.loudness import soft_limit
from melody_hf.models.widener import HOP, WIDE_RATE, Widener
from melody_hf.sampling.session import Models

TILE = 1000 * HOP


class WideningStream:
    """Takes (B, 1, N) and gives (B, 2, 2N). It holds back the samples that depend on later ones."""

    def __init__(self, widener: Widener, device: torch.device, rows: int) -> None:
        self.widener, self.device = widener, device
        self.waiting = np.zeros((rows, widener.context), np.float32)  # after as much of the past

    def push(self, music: np.ndarray) -> np.ndarray:
        context, parts = self.widener.context, [np.zeros((len(music), 2, 0), np.float32)]
        self.waiting = np.concatenate([self.waiting, music[:, 0]], -1)
        while (ready := min(TILE, (self.waiting.shape[-1] - 2 * context) // HOP * HOP)) > 0:
            tile = torch.from_numpy(self.waiting[:, : ready + 2 * context]).to(self.device)
            # Row by row, so that a row does not depend on its batch.
            wide = torch.cat([self.widener(row) for row in tile.split(1)])
            parts.append(soft_limit(wide[..., 2 * context : -2 * context].cpu().numpy()))
            self.waiting = self.waiting[:, ready:]
        return np.concatenate(parts, -1)


def widen(
    widener: Widener, device: torch.device, music: np.ndarray, loops: bool = False
) -> np.ndarray:
    """(B, 1, N) -> (B, 2, 2N). Music that `loops` does so afterwards too."""
    margin = widener.context + HOP
    around = music[..., np.arange(-margin, margin) % music.shape[-1]] * loops
    before, after = np.split(around, 2, -1)
    tiles = blocks(concatenate([before, music, after]), TILE)
    wide = concatenate(map(WideningStream(widener, device, len(music)).push, tiles))
    return wide[..., 2 * margin : 2 * (margin + music.shape[-1])]


class OutputStream:
    """One output in the format asked for, but for the few samples that depend on later ones."""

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
