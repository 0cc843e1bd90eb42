"""Rotary positions and attention, shared by DPD, the LM and the listener."""

import torch
import torch.nn.functional as F
from torch import Tensor

Rotation = tuple[Tensor, Tensor]  # cosines and sines, (..., head size)


def rotation(positions: Tensor, head_size: int, base: float = 10_000.0) -> Rotation:
    """Made on demand, not kept as a buffer, so that `.to(float16)` cannot round the frequencies."""
    frequencies = base ** -(torch.arange(0, head_size, 2, device=positions.device) / head_size)
    angles = positions[..., None].float() * frequencies.repeat(2)
    return angles.cos(), angles.sin()


def rotate(x: Tensor, by: Rotation) -> Tensor:
    first, second = x.chunk(2, -1)
    return torch.addcmul(x * by[0].to(x.dtype), torch.cat([-second, first], -1), by[1].to(x.dtype))


def attend(query: Tensor, key: Tensor, value: Tensor, causal: bool = False) -> Tensor:
    """Attention over (batch, heads, positions, head size)."""
    if not (query.device.type == "cpu" and query.requires_grad):
        return F.scaled_dot_product_attention(query, key, value, is_causal=causal)
    # On a CPU the fused kernel's backward pass takes several times as long as plain products.
    scores = (query * query.shape[-1] ** -0.5) @ key.mT
    if causal:
        scores = scores + scores.new_full(scores.shape[-2:], -torch.inf).triu(1)
    return scores.softmax(-1) @ value
