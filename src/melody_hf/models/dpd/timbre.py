"""How DPD hears the sound that it is to keep. Not in the paper."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from melody_hf.models.dpd.blocks import MLP


class TimbreEncoder(nn.Module):
    """One vector for some latents of a recording. As a mean over time, it holds no tune."""

    def __init__(self, latent_channels: int, size: int) -> None:
        super().__init__()
        self.frames = nn.Linear(2 * latent_channels, size)
        self.mlp = MLP(size, size, gain=0.5)

    def forward(self, latents: Tensor) -> Tensor:
        """(B, frames, D) -> (B, 1, size). Frames of zeros are padding, and give zeros if alone."""
        is_heard = latents.any(-1, keepdim=True)
        before = torch.cat([latents[:, :1], latents[:, :-1]], 1)  # attacks are part of a sound
        features = F.gelu(self.frames(torch.cat([latents, before], -1).to(self.frames.weight)))
        counts = is_heard.sum(1, keepdim=True)
        mean = (features * is_heard).sum(1, keepdim=True) / counts.clamp(min=1)
        return self.mlp(mean) * (counts > 0)
