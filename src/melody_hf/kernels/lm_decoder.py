"""The LM over a preallocated key-value cache: `generate()` is nearly all overhead at this size."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from melody_hf.attention import Rotation
from melody_hf.kernels.products import product, weight_of
from melody_hf.models.lm.model import SemanticLM
from melody_hf.models.sentences import SentenceModel


def _after_norm(norm: Any, *layers: nn.Module) -> Tensor:
    """`layers` side by side, for a unit vector: the RMS norm's gain is folded into the matrix."""
    gain = norm.weight * len(norm.weight) ** 0.5
    return torch.cat([weight_of(layer) for layer in layers]).mul_(gain)


def matrices_of(layer: Any) -> Iterator[Tensor]:
    """To the queries, keys and values; from the heads; to the gate and the inner; from those."""
    attention, mlp = layer.self_attn, layer.mlp
    yield _after_norm(layer.input_layernorm, attention.q_proj, attention.k_proj, attention.v_proj)
    yield weight_of(attention.o_proj)
    yield _after_norm(layer.post_attention_layernorm, mlp.gate_proj, mlp.up_proj)
    yield weight_of(mlp.down_proj)


class Decoder:
    """LLaMA's layers for one window, in as few operations as they allow."""

    def __init__(self, lm: SemanticLM | SentenceModel, positions: Rotation) -> None:
        self.lm = lm
        self.filled = 0
        self.layers = [list(map(product, matrices_of(layer))) for layer in lm.llama.layers]
        gain = lm.llama.norm.weight
        self.gain = gain * len(gain) ** 0.5
        self.to_unit = torch.full_like(gain, len(gain) ** -0.5), lm.llama.norm.variance_epsilon
        # Queries, keys and values rotate in one operation, the values by no angle.
        batch, slots, size = positions[0].shape
        cos, sin = (part.to(gain.dtype).view(batch, slots, 1, 2, -1) for part in positions)
        sin = torch.cat([-sin[..., :1, :], sin[..., 1:, :]], -2)
        self.cos = torch.stack([cos, cos, torch.ones_like(cos)], 2)  # (B, T, 3, 1, 2, size / 2)
        self.sin = torch.stack([sin, sin, torch.zeros_like(sin)], 2)
        heads = lm.config.num_attention_heads
        # Zeros, since a mask does not hide a NaN.
        self.cache = gain.new_zeros(len(self.layers), 3, batch, heads, slots, size)
        self.slots = self.cache.unflatten(-1, (2, -1)).permute(0, 2, 4, 1, 3, 5, 6)  # like `cos`

    def _unit(self, x: Tensor) -> Tensor:
        return F.rms_norm(x, x.shape[-1:], *self.to_unit)

    def advance(self, inputs: Tensor) -> Tensor:
        """Logits (B, V) after `inputs` (B, T, hidden). Lower `filled` to go back."""
        count = inputs.shape[1]
        start, end = self.filled, self.filled + count
        self.filled = end
        cos, sin = self.cos[:, start:end], self.sin[:, start:end]
        new_slots = self.slots[:, :, start:end].unbind()
        queries = self.cache[:, 0, :, :, start:end].unbind()
        keys = self.cache[:, 1, :, :, :end].unbind()
        values = self.cache[:, 2, :, :, :end].unbind()
        mask = None
        if start and count > 1:
            mask = inputs.new_ones(count, end, dtype=torch.bool).tril(start)

        def attend(layer: int, parts: Tensor) -> Tensor:
            new_slots[layer].copy_(parts)
            own = queries[layer], keys[layer], values[layer]
            return F.scaled_dot_product_attention(*own, mask, is_causal=start == 0)

        return self._logits(inputs, cos, sin, attend)

    def advance_at(self, inputs: Tensor, slot: Tensor) -> Tensor:
        """Logits after one input (B, 1, hidden) in `slot` (1,), with no regard to `filled`.

        It reads the whole cache through a mask. So its operations and their shapes are the same in
        every slot, as a CUDA graph needs.
        """
        is_later = torch.arange(self.cos.shape[1], device=slot.device)[None] > slot
        mask = self.gain.new_zeros(is_later.shape).masked_fill_(is_later, -torch.inf)

        def attend(layer: int, parts: Tensor) -> Tensor:
            self.slots[layer].index_copy_(1, slot, parts)
            query = parts[:, :, 0].flatten(-2).transpose(1, 2)
            _, keys, values = self.cache[layer]
            return F.scaled_dot_product_attention(query, keys, values, mask)

        return self._logits(inputs, self.cos[:, slot], self.sin[:, slot], attend)

    def _logits(
        self, inputs: Tensor, cos: Tensor, sin: Tensor, attend: Callable[[int, Tensor], Tensor]
    ) -> Tensor:
        """`attend` stores a layer's new queries, keys and values, and returns what they read."""
        batch, count, _ = inputs.shape
        hidden, shape = inputs.flatten(0, 1), (batch, count, *self.slots.shape[3:])
        for layer, (to_qkv, to_out, to_inner, from_inner) in enumerate(self.layers):
            parts = to_qkv(self._unit(hidden)).view(shape)
            read = attend(layer, (parts * cos).addcmul_(parts.flip(-2), sin))
            hidden = hidden + to_out(read.transpose(1, 2).reshape(hidden.shape))
            gate, inner = to_inner(self._unit(hidden)).chunk(2, -1)
            hidden += from_inner(F.silu(gate).mul_(inner))
        last = hidden[count - 1 :: count]
        return self.lm.head(self._unit(last).mul_(self.gain)).float()
