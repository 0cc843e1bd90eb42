"""Sampling from the LM over a preallocated key-value cache: `generate()` is nearly all overhead at small sizes."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from melody_hf.models.attention import Rotation
from melody_hf.models.lm.model import Prefix, SemanticLM
from melody_hf.models.lm.products import product, weight_of
from melody_hf.models.packed import Product


@dataclass(frozen=True)
class TokenSampling:
    temperature: float = 1.0
    top_k: int = 0  # 0 keeps every token
    top_p: float = 1.0
    guidance_scale: float = 1.0


def sample(logits: Tensor, gumbel: Tensor, settings: TokenSampling) -> Tensor:
    """(B, V) -> (B,) by the Gumbel-max trick: the noise is drawn beforehand, so a GPU never waits for the host."""
    if settings.temperature == 0:
        return logits.argmax(-1)
    logits = logits / settings.temperature
    if settings.top_k or settings.top_p < 1:
        best = logits.topk(min(settings.top_k or logits.shape[-1], logits.shape[-1])).values
        chances = best.softmax(-1)
        last = (chances.cumsum(-1) - chances < settings.top_p).sum(-1, keepdim=True) - 1
        logits = logits.masked_fill(logits < best.gather(-1, last.clamp(min=0)), -torch.inf)
    return (logits + gumbel).argmax(-1)


def _after_norm(norm: Any, *layers: nn.Module) -> Tensor:
    """One matrix for `layers` side by side, which takes a unit vector: the RMS norm's gain is folded into it."""
    return torch.cat([weight_of(layer) for layer in layers]).mul_(
        norm.weight * len(norm.weight) ** 0.5
    )


def _products(layer: Any, pack: bool) -> Iterator[Product]:
    attention, mlp = layer.self_attn, layer.mlp
    qkv = attention.q_proj, attention.k_proj, attention.v_proj
    yield product(_after_norm(layer.input_layernorm, *qkv), attention.q_proj, pack)
    yield product(weight_of(attention.o_proj), attention.o_proj, pack)
    yield product(
        _after_norm(layer.post_attention_layernorm, mlp.gate_proj, mlp.up_proj), mlp.gate_proj, pack
    )
    yield product(weight_of(mlp.down_proj), mlp.down_proj, pack)


class Decoder:
    """LLaMA's layers for one window, in as few operations as they allow: at small sizes each is mostly overhead."""

    def __init__(self, lm: SemanticLM, positions: Rotation, pack: bool) -> None:
        self.lm, self.filled = lm, 0
        self.layers = [list(_products(layer, pack)) for layer in lm.llama.layers]
        gain, (batch, slots, size) = lm.llama.norm.weight, positions[0].shape
        self.gain = gain * len(gain) ** 0.5
        self.floor = gain.new_full((), (lm.llama.norm.variance_epsilon * len(gain)) ** 0.5)
        # Queries, keys and values turn in one operation, the values by no angle: (B, T, 3, 1, 2, head size / 2).
        cos, sin = (part.to(gain.dtype).view(batch, slots, 1, 2, -1) for part in positions)
        sin = torch.cat([-sin[..., :1, :], sin[..., 1:, :]], -2)
        self.cos = torch.stack([cos, cos, torch.ones_like(cos)], 2)
        self.sin = torch.stack([sin, sin, torch.zeros_like(sin)], 2)
        self.cache = gain.new_empty(
            len(self.layers), 3, batch, lm.config.num_attention_heads, slots, size
        )
        self.slots = self.cache.unflatten(-1, (2, -1)).permute(
            0, 2, 4, 1, 3, 5, 6
        )  # laid out like `cos`

    def _unit(self, x: Tensor) -> Tensor:
        return x / torch.linalg.vector_norm(x, dim=-1, keepdim=True).hypot_(self.floor)

    def advance(self, inputs: Tensor) -> Tensor:
        """Logits (B, V) after `inputs` (B, T, hidden): a whole prefill at first, and one slot after that."""
        count, hidden, start = inputs.shape[1], inputs.flatten(0, 1), self.filled
        self.filled = end = start + count
        cos, sin, new = self.cos[:, start:end], self.sin[:, start:end], self.slots[:, :, start:end]
        seen = (
            self.cache[:, part, :, :, first:end].unbind()
            for part, first in enumerate((start, 0, 0))
        )
        for (to_qkv, to_out, to_inner, from_inner), slot, q, k, v in zip(
            self.layers, new.unbind(), *seen, strict=True
        ):
            parts = to_qkv(self._unit(hidden)).view(slot.shape)
            slot.copy_((parts * cos).addcmul_(parts.flip(-2), sin))
            read = F.scaled_dot_product_attention(q, k, v, is_causal=start == 0)
            hidden = hidden + to_out(read.transpose(1, 2).reshape(hidden.shape))
            gate, inner = to_inner(self._unit(hidden)).chunk(2, -1)
            hidden += from_inner(F.silu(gate).mul_(inner))
        return self.lm.head(self._unit(hidden[count - 1 :: count]).mul_(self.gain)).float()


@torch.inference_mode()  # a step is hundreds of tiny operations, and this makes each one cheaper
def write_tokens(
    lm: SemanticLM,
    prefix: Prefix,
    clock: Tensor,
    before: Tensor,
    after: Tensor,
    gumbel: Tensor,
    settings: TokenSampling,
    pack: bool = False,
) -> Tensor:
    """Sample tokens (B, T) to follow `before` and to lead into `after`.

    `gumbel` is (B, T, V), and `clock` starts with `before`. Under guidance `prefix` has 2B rows: the prompts, then
    what to steer away from.
    """
    (batch, count, _), known, ahead = gumbel.shape, before.shape[1], after.shape[1]
    copies = len(prefix.inputs) // batch
    window = torch.cat(
        [before, before.new_zeros(batch, count), after, before.new_zeros(batch, 1)], 1
    )
    window = window.repeat(copies, 1)
    offsets = lm.slot_offsets(prefix, clock.repeat(copies, 1), window.shape[1])
    inputs, times = lm.arrange(window, prefix, offsets, window.new_full((len(window),), ahead))
    decoder, written = Decoder(lm, lm.positions(times), pack), []
    offsets = offsets.unflatten(0, (copies, batch)).unbind(2)
    fresh = inputs[:, : lm.config.num_quantizers + ahead + known + 1]
    for step in range(count):
        logits = decoder.advance(fresh)
        if copies == 2:
            logits = torch.lerp(logits[batch:], logits[:batch], settings.guidance_scale)
        written.append(sample(logits, gumbel[:, step], settings))
        fresh = (lm.llama.embed_tokens(written[-1]) + offsets[known + step + 1]).view(
            len(window), 1, -1
        )
    return torch.stack(written, 1)
