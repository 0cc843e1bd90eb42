"""The U-Nets that the paper compares DPD with: diffusers' own, at DPD's size."""

import bisect
import math
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
import torch.nn.functional as F
from diffusers import UNet1DModel, UNet2DConditionModel
from torch import Tensor, nn

from melody_hf.models.conditions import Conditions
from melody_hf.models.dpd.model import DualPathDiffusionModel, DualPathDiffusionOutput
from melody_hf.training.stages.dpd import rebuilt

FOURIER_CHANNELS = 16  # that UNet1DModel appends for its timestep
CONDITION_PLANES = 4


def count_parameters(model: nn.Module) -> int:
    return sum(parameter.numel() for parameter in model.parameters())


class Baseline(nn.Module):
    """Takes each frame's angle, tokens, style and clock through DPD's own input layers, so only the
    trunk differs.

    The tokens are always aligned with the frames: neither U-Net has positions with which attention
    could do that.
    """

    widths: ClassVar[Sequence[int]]

    def __init__(self, config: Mapping[str, Any]) -> None:
        super().__init__()
        self.inputs = rebuilt(config, num_blocks=0, aligned_tokens=True)
        for unused in ("input_projection", "input_norm", "output_norm", "output_projection"):
            delattr(self.inputs, unused)
        self.config, self.register_to_config = self.inputs.config, self.inputs.register_to_config

    @property
    def token_embedding(self) -> nn.Embedding:
        return self.inputs.token_embedding

    @classmethod
    def as_large_as(cls, dpd: DualPathDiffusionModel) -> "Baseline":
        def excess(width: int) -> int:
            with torch.device("meta"):
                return count_parameters(cls(dpd.config, width)) - count_parameters(dpd)  # type: ignore[call-arg]

        above = bisect.bisect(cls.widths, 0, key=excess)
        width = min(cls.widths[max(0, above - 1) : above + 1], key=lambda width: abs(excess(width)))
        return cls(dpd.config, width)  # type: ignore[call-arg]

    def forward(
        self, sample: Tensor, angles: Tensor, tokens: Tensor, conditions: Conditions
    ) -> DualPathDiffusionOutput:
        encoded = self.inputs.condition(tokens, conditions=conditions)
        frames = self.inputs.angle_embedding(angles) + encoded.frames
        time = angles.mean(1) / (math.pi / 2)
        assert conditions.conditioned is not None
        velocity = self.velocity(sample, frames, time, tokens, conditions.conditioned)
        return DualPathDiffusionOutput(sample=velocity)

    def velocity(
        self, sample: Tensor, frames: Tensor, time: Tensor, tokens: Tensor, conditioned: Tensor
    ) -> Tensor:
        """`frames` (B, L, hidden) has the conditions; `time` (B,) the mean angle, 0 to 1."""
        raise NotImplementedError


class UNet1d(Baseline):
    """Convolutions and self-attention along time, with the conditions as more channels."""

    # It has width // 32 heads.
    widths = tuple(width for width in range(32, 2049) if width % (width // 32) == 0)

    def __init__(self, config: Mapping[str, Any], width: int) -> None:
        super().__init__(config)
        channels = self.config.latent_channels
        self.projection = nn.Linear(self.config.hidden_size, width)
        self.unet = UNet1DModel(
            in_channels=channels + width,
            out_channels=channels,
            extra_in_channels=FOURIER_CHANNELS,
            time_embedding_dim=FOURIER_CHANNELS,
            block_out_channels=(width,) * 3,
        )

    def velocity(
        self, sample: Tensor, frames: Tensor, time: Tensor, tokens: Tensor, conditioned: Tensor
    ) -> Tensor:
        length = sample.shape[-1]
        inputs = torch.cat([sample, self.projection(frames).mT], 1)
        # It halves three times, and reflects at the edges.
        inputs = F.pad(inputs, (0, max(32 - length, -length % 8)))
        return self.unet(inputs, time).sample[..., :length]


class UNet2d(Baseline):
    """Stable Diffusion's, as in Riffusion: latents are a picture, and it attends to the tokens."""

    widths = range(4, 513, 2)

    def __init__(self, config: Mapping[str, Any], width: int) -> None:
        super().__init__(config)
        planes = CONDITION_PLANES * self.config.latent_channels
        self.projection = nn.Linear(self.config.hidden_size, planes)
        self.unet = UNet2DConditionModel(
            in_channels=1 + CONDITION_PLANES,
            out_channels=1,
            # Attention at the two finest levels would be over thousands of pixels.
            down_block_types=("DownBlock2D", "DownBlock2D", "CrossAttnDownBlock2D", "DownBlock2D"),
            up_block_types=("UpBlock2D", "CrossAttnUpBlock2D", "UpBlock2D", "UpBlock2D"),
            block_out_channels=(width, 2 * width, 4 * width, 4 * width),
            layers_per_block=1,
            norm_num_groups=2,
            attention_head_dim=2,  # in this class, the number of heads
            cross_attention_dim=self.config.hidden_size,
        )

    def velocity(
        self, sample: Tensor, frames: Tensor, time: Tensor, tokens: Tensor, conditioned: Tensor
    ) -> Tensor:
        # (B, planes, D, L).
        planes = self.projection(frames).mT.unflatten(1, (CONDITION_PLANES, -1))
        memory = self.inputs.token_mlp(self.token_embedding(tokens)) * conditioned[:, None, None]
        return self.unet(torch.cat([sample[:, None], planes], 1), 1000 * time, memory).sample[:, 0]
