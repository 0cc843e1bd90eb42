"""The operations on segments of the paper's Figure 3.

Segments are laid out (B, K, S, D), not (B, S, K, D): the coarse path's sequences over S and each
step of the fine path's scan over K are then both contiguous, and a block needs no transposition.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor


def count_segments(frames: int, size: int) -> int:
    """S = ⌈2L / K⌉ + 1."""
    return math.ceil(2 * frames / size) + 1


def segment(frames: Tensor, size: int) -> Tensor:
    """(B, L, D) -> (B, K, S, D): half-overlapping, and padded so that every frame is in two."""
    hop, count = size // 2, count_segments(frames.shape[1], size)
    padded = F.pad(frames, (0, 0, hop, count * hop - frames.shape[1]))
    halves = padded.unflatten(1, (count + 1, hop)).transpose(1, 2)  # (B, K / 2, S + 1, D)
    return torch.cat([halves[:, :, :-1], halves[:, :, 1:]], 1)


def overlap_add(segments: Tensor, frames: int) -> Tensor:
    """(B, K, S, D) -> (B, L, D): the sum of each frame's two copies."""
    first, second = segments.chunk(2, 1)
    return (first[:, :, 1:] + second[:, :, :-1]).transpose(1, 2).flatten(1, 2)[:, :frames]


def sandglass_stride(block: int, blocks: int) -> int:
    """2^(min(i, N - i + 1) - 1) for block i = 1 … N: coarsest in the middle."""
    return 2 ** (min(block, blocks - block + 1) - 1)


def merge_segments(segments: Tensor, stride: int) -> Tensor:
    """(B, K, S, D) -> (B, ⌈K / stride⌉, S, D): means of 2 * stride columns, zero-padded."""
    padded = F.pad(segments, (0, 0, 0, 0, 0, stride + -segments.shape[1] % stride))
    halves = padded.unflatten(1, (-1, stride)).mean(2) if stride > 1 else padded
    return (halves[:, :-1] + halves[:, 1:]) / 2


def repeat_segments(merged: Tensor, stride: int, size: int) -> Tensor:
    """(B, ⌈K / stride⌉, S, D) -> (B, K, S, D)."""
    return merged[:, :, None].expand(-1, -1, stride, -1, -1).flatten(1, 2)[:, :size]


def column_positions(size: int, count: int, stride: int, device: torch.device) -> Tensor:
    """(⌈K / stride⌉, S): the time, in frames, at the middle of each merged column."""
    within = torch.arange(0, size, stride, device=device) + stride
    return within[:, None] + (torch.arange(count, device=device) - 1) * (size // 2)
