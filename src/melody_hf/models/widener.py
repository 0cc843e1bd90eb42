"""The widener: stereo at 48 kHz from the codec's mono at 24 kHz. Not in the paper.

For each moment and band, a small network says how much of the sound to add as the side channel,
directly (a pan) and delayed (a room), and how loud to continue the spectrum into the top octave.
The side cancels in the sum of the channels, so the mono mix below that octave is the input.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from diffusers.configuration_utils import ConfigMixin, register_to_config
from diffusers.models.modeling_utils import ModelMixin
from diffusers.utils.accelerate_utils import apply_forward_hook
from torch import Tensor, nn

from melody_hf.audio.spectra import istft, mel_filters, power, project, stft
from melody_hf.models.codecs.spectral import ConvNeXtBlock

NARROW_RATE, WIDE_RATE = 24_000, 48_000
FFT_SIZE, HOP = 960, 240  # at the narrow rate; a bin is 25 Hz wide at both
BINS = FFT_SIZE + 1  # at the wide rate
# Resampling has dulled the bins above the first. Copies of those below fill the rest, moved by a
# multiple of four bins, which needs no correction of phase.
CROSSOVER, COPIED = 448, 256
BANDS, TOP_BANDS = 72, 8
DELAYS = (1, 3)  # frames
CENTRAL_HERTZ = (80, 160)  # over which the side fades in: the bass is in the middle
KERNEL = 5


class MidSide(NamedTuple):
    """Complex spectra (B, frames, BINS)."""

    mid: Tensor
    side: Tensor


def band_filters() -> Tensor:
    """(BINS, BANDS)."""
    return mel_filters(2 * FFT_SIZE, BANDS, WIDE_RATE)


class Widener(ModelMixin, ConfigMixin):
    @register_to_config
    def __init__(self, width: int = 160, depth: int = 3, weights_id: str | None = None) -> None:
        super().__init__()
        self.input_projection = nn.Linear(BANDS, width)
        self.blocks = nn.Sequential(*(ConvNeXtBlock(width, KERNEL) for _ in range(depth)))
        self.norm = nn.LayerNorm(width)
        self.output_projection = nn.Linear(width, 2 * BANDS + TOP_BANDS)

    @property
    def context(self) -> int:
        """The input samples on either side that a sample depends on."""
        return HOP * (self.config.depth * (KERNEL // 2) + max(DELAYS) + FFT_SIZE // HOP)

    @apply_forward_hook
    def forward(self, mono: Tensor) -> Tensor:
        """(B, N) at the working level -> (B, 2, 2N)."""
        mid, side = (istft(part, 2 * HOP)[..., : 2 * mono.shape[-1]] for part in self.spectra(mono))
        return torch.stack([mid + side, mid - side], 1)

    def spectra(self, mono: Tensor) -> MidSide:
        low = 2 * stft(mono, FFT_SIZE, HOP)[..., :CROSSOVER]  # a frame has twice the samples
        filters = band_filters().to(mono.device)
        levels = (project(power(low), filters[:CROSSOVER]) + 1e-4).log() / 5
        hidden = self.norm(self.blocks(self.input_projection(levels.to(self.dtype))))
        predicted = self.output_projection(hidden).float()
        pans, rooms, tops = predicted.split([BANDS, BANDS, TOP_BANDS], -1)

        copies = low[..., -COPIED:].repeat(1, 1, 3)[..., : BINS - CROSSOVER]
        gains = F.interpolate(2 * (2 * tops - 1).sigmoid(), copies.shape[-1], mode="linear")
        mid = torch.cat([low, copies * gains], -1)

        bins = torch.arange(BINS, device=mono.device)
        hertz, (silent, whole) = bins * (WIDE_RATE / 2 / FFT_SIZE), CENTRAL_HERTZ
        to_bins = filters.T * ((hertz - silent) / (whole - silent)).clamp(0, 1)
        room = torch.zeros_like(mid)
        for delay in DELAYS:  # each with its own slow turn of phase, or they would make a comb
            angles = (math.pi * delay + 1) * (bins + 1.0).sqrt()
            turned = torch.complex(angles.cos(), angles.sin()) / len(DELAYS) ** 0.5
            room[:, delay:] += mid[:, :-delay] * turned
        side = mid * project(0.8 * pans.tanh(), to_bins) + room * project(rooms.sigmoid(), to_bins)
        return MidSide(mid, side)
