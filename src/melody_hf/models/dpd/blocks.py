"""One dual-path block: a Roformer across segments, then an SRU with FiLM within each."""

from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from melody_hf.attention import Rotation, attend, rotate
from melody_hf.models.dpd.segments import merge_segments, repeat_segments
from melody_hf.models.dpd.sru import SRULayer


class RMSNorm(nn.Module):
    """Computed in fp32, where a sum of squares cannot overflow."""

    def __init__(self, size: int, gain: float = 1.0) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.full((size,), gain))

    def forward(self, x: Tensor) -> Tensor:
        return F.rms_norm(x.float(), self.weight.shape, self.weight.float(), 1e-6).to(x.dtype)


class MLP(nn.Module):
    """MLP(x) = RMSNorm(W₂ GELU(x W₁ + b₁) + b₂)."""

    def __init__(self, input_size: int, size: int, gain: float = 1.0) -> None:
        super().__init__()
        self.first = nn.Linear(input_size, size)
        self.second = nn.Linear(size, size)
        self.norm = RMSNorm(size, gain)

    def forward(self, x: Tensor) -> Tensor:
        return self.norm(self.second(F.gelu(self.first(x))))


class TokenMemory(NamedTuple):
    """What one block's cross-attention reads. It is the same at every sampling step."""

    keys: Tensor  # (rows with tokens, heads, T, head size)
    values: Tensor
    with_tokens: Tensor  # row indices
    without_tokens: Tensor


class Attention(nn.Module):
    def __init__(self, size: int, heads: int) -> None:
        super().__init__()
        self.heads, self.norm = heads, RMSNorm(size)
        self.to_q = nn.Linear(size, size, bias=False)
        self.to_kv = nn.Linear(size, 2 * size, bias=False)
        self.to_out = nn.Linear(size, size, bias=False)

    def queries(self, x: Tensor, positions: Rotation) -> tuple[Tensor, Tensor]:
        """The normalised x, and its queries (B, K, S, heads, head size)."""
        x = self.norm(x)
        return x, rotate(self.to_q(x).unflatten(-1, (self.heads, -1)), positions)

    def keys_and_values(self, x: Tensor, positions: Rotation) -> tuple[Tensor, Tensor]:
        keys, values = self.to_kv(x).unflatten(-1, (2, self.heads, -1)).unbind(-3)
        return rotate(keys, positions), values

    def along_segments(self, x: Tensor, queries: Tensor, positions: Rotation) -> Tensor:
        parts = queries, *self.keys_and_values(x, positions)
        queries, keys, values = (part.flatten(0, 1).transpose(1, 2) for part in parts)
        return attend(queries, keys, values).transpose(1, 2).reshape(x.shape)


class SelfAttention(Attention):
    def forward(self, x: Tensor, positions: Rotation) -> Tensor:
        return self.to_out(self.along_segments(*self.queries(x, positions), positions))


class CrossAttention(Attention):
    """Attends to the tokens. Rows with none attend to themselves: the unconditional model."""

    def forward(self, x: Tensor, positions: Rotation, memory: TokenMemory) -> Tensor:
        return self.to_out(self._read(*self.queries(x, positions), positions, memory))

    @torch.compiler.disable  # the number of rows of each kind changes from batch to batch
    def _read(self, x: Tensor, queries: Tensor, positions: Rotation, memory: TokenMemory) -> Tensor:
        def from_tokens(queries: Tensor) -> Tensor:
            read = attend(queries.flatten(1, 2).transpose(1, 2), memory.keys, memory.values)
            return read.transpose(1, 2).reshape(-1, *x.shape[1:])

        if not len(memory.without_tokens):
            return from_tokens(queries)
        rows = memory.without_tokens
        own_queries = queries.index_select(0, rows)
        alone = self.along_segments(x.index_select(0, rows), own_queries, positions)
        if not len(memory.with_tokens):
            return alone
        read = torch.cat([from_tokens(queries.index_select(0, memory.with_tokens)), alone])
        return read.index_select(0, torch.cat([memory.with_tokens, rows]).argsort())


class FeedForward(nn.Module):
    def __init__(self, size: int, inner_size: int) -> None:
        super().__init__()
        self.norm, self.to_inner = RMSNorm(size), nn.Linear(size, inner_size)
        self.to_out = nn.Linear(inner_size, size, bias=False)

    def forward(self, x: Tensor) -> Tensor:
        return self.to_out(F.gelu(self.to_inner(self.norm(x))))


class CoarsePath(nn.Module):
    """RepeatSegments(Roformer(MergeSegments(H))).

    With `near_identity` it returns only what its layers changed, which starts at zero: the block
    adds H itself.
    """

    def __init__(
        self, size: int, heads: int, inner: int, stride: int, near_identity: bool, has_tokens: bool
    ) -> None:
        super().__init__()
        self.stride, self.near_identity = stride, near_identity
        self.self_attention = SelfAttention(size, heads)
        self.cross_attention = CrossAttention(size, heads) if has_tokens else None
        self.feed_forward = FeedForward(size, inner)
        if near_identity:
            for layer in (self.self_attention, self.cross_attention, self.feed_forward):
                if layer is not None:
                    nn.init.zeros_(layer.to_out.weight)

    def forward(self, segments: Tensor, positions: Rotation, memory: TokenMemory | None) -> Tensor:
        merged = merge_segments(segments, self.stride)
        change = self.self_attention(merged, positions)
        if self.cross_attention is not None:
            change = change + self.cross_attention(merged + change, positions, memory)
        change = change + self.feed_forward(merged + change)
        result = change if self.near_identity else merged + change
        return repeat_segments(result, self.stride, segments.shape[1])


class FiLM(nn.Module):
    """FiLM(x, m) = MLP₃(x ⊗ MLP₁(m) + MLP₂(m))."""

    def __init__(self, size: int, near_identity: bool) -> None:
        super().__init__()
        gain = 0.1 if near_identity else 1.0
        self.scale = MLP(size, size)
        self.shift = MLP(size, size, gain)
        self.output = MLP(size, size, gain)
        if near_identity:
            # Outweighs the random part, so the scale starts near one.
            nn.init.ones_(self.scale.second.bias)

    def forward(self, x: Tensor, modulation: Tensor) -> Tensor:
        return self.output(torch.addcmul(self.shift(modulation), x, self.scale(modulation)))


class FinePath(nn.Module):
    """H_f-in = RMSNorm(H + H_c-out), and from it RMSNorm(H_f-in + FiLM(SRU(H_f-in), m))."""

    def __init__(self, size: int, sru_size: int, near_identity: bool) -> None:
        super().__init__()
        self.input_norm, self.output_norm = RMSNorm(size), RMSNorm(size)
        self.sru = nn.Sequential(SRULayer(size, sru_size), SRULayer(2 * sru_size, sru_size))
        width = 2 * sru_size
        self.narrow = nn.Identity() if width == size else nn.Linear(width, size, bias=False)
        self.film = FiLM(size, near_identity)

    def forward(self, segments: Tensor, coarse: Tensor, modulation: Tensor) -> Tensor:
        segments = self.input_norm(segments + coarse)
        return self.output_norm(segments + self.film(self.narrow(self.sru(segments)), modulation))


class DualPathBlock(nn.Module):
    def __init__(self, coarse: CoarsePath, fine: FinePath) -> None:
        super().__init__()
        self.coarse, self.fine = coarse, fine

    def forward(
        self, segments: Tensor, positions: Rotation, memory: TokenMemory | None, modulation: Tensor
    ) -> Tensor:
        return self.fine(segments, self.coarse(segments, positions, memory), modulation)
