"""From the codec's samples to stereo and to higher rates, in constant memory."""

import numpy as np
import soxr
import torch

from melody_hf.audio.blocks import blocks, concatenate
from melody_hf.audio.channels import with_channels
from melody_hf.audio.loudness import soft_limit
from melody_hf.kernels.precision import autocast
from melody_hf.models.widener import HOP
from melody_hf.sampling.session import Models

TILE = 500 * HOP


class WideningStream:
    """Takes (B, 1, N) and gives (B, 2, 2N). It holds back the samples that depend on later ones."""

    def __init__(self, models: Models, rows: int) -> None:
        assert models.widener is not None
        self.models, self.widener, self.context = models, models.widener, models.widener.context
        self.waiting = np.zeros((rows, self.context), np.float32)  # after as much of the past

    def push(self, music: np.ndarray, is_last: bool = False) -> np.ndarray:
        context, parts = self.context, [np.zeros((len(music), 2, 0), np.float32)]
        self.waiting = np.concatenate([self.waiting, music[:, 0]], -1)
        owed = 2 * (self.waiting.shape[-1] - context)
        if is_last:
            self.waiting = np.pad(self.waiting, ((0, 0), (0, context + HOP - 1)))
        while (ready := min(TILE, (self.waiting.shape[-1] - 2 * context) // HOP * HOP)) > 0:
            tile = torch.from_numpy(self.waiting[:, : ready + 2 * context]).to(self.models.device)
            # Row by row, so that a row does not depend on its batch.
            with autocast(self.models.device, self.models.precision):
                wide = torch.cat([self.widener(row) for row in tile.split(1)])
            parts.append(soft_limit(wide[..., 2 * context : -2 * context].cpu().numpy()))
            self.waiting = self.waiting[:, ready:]
        return np.concatenate(parts, -1)[..., :owed]


def widen(models: Models, music: np.ndarray, loops: bool = False) -> np.ndarray:
    """(B, 1, N) -> (B, 2, 2N). Music that `loops` does so afterwards too."""
    stream = WideningStream(models, len(music))
    margin = stream.context + HOP
    around = music[..., np.arange(-margin, margin) % music.shape[-1]] * loops
    before, after = np.split(around, 2, -1)
    wide = concatenate(map(stream.push, blocks(concatenate([before, music, after]), TILE)))
    return wide[..., 2 * margin : 2 * (margin + music.shape[-1])]


class FormatStream:
    """One output in the format asked for, but for the few samples that depend on later ones."""

    def __init__(self, own_rate: int, sample_rate: int, channels: int) -> None:
        self.channels, self._resampler = channels, None
        if own_rate != sample_rate:
            self._resampler = soxr.ResampleStream(own_rate, sample_rate, channels, dtype="float32")

    def push(self, music: np.ndarray) -> np.ndarray:
        """(1, any channels, N) -> a new array (channels, M)."""
        chunk = with_channels(music[0], self.channels)
        if self._resampler:
            return self._resampler.resample_chunk(np.ascontiguousarray(chunk.T)).T.clip(-1, 1)
        return chunk.copy()
