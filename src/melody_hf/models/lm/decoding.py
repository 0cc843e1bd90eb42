"""Sampling from the LM over a preallocated key-value cache: `generate()` is nearly all overhead at small sizes."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from melody_hf.models.attention import Rotation, attend, rotate
from melody_hf.models.lm.model import Prefix, SemanticLM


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


def _norm(norm: nn.Module, x: Tensor) -> Tensor:
    return F.rms_norm(x.float(), x.shape[-1:], norm.weight.float(), norm.variance_epsilon).to(x.dtype)  # type: ignore


def advance(lm: SemanticLM, inputs: Tensor, positions: Rotation, cache: Tensor, filled: int) -> Tensor:
    """Logits (B, V) after `inputs`: a whole prefill when `filled` is 0, and one slot after that."""
    batch, count, _ = inputs.shape
    hidden, heads, end = inputs, (batch, count, lm.config.num_attention_heads, -1), filled + count
    by = positions[0][:, filled:end, None], positions[1][:, filled:end, None]
    for layer, (keys, values) in zip(lm.llama.layers, cache, strict=True):
        attention, x = layer.self_attn, _norm(layer.input_layernorm, hidden)
        queries = rotate(attention.q_proj(x).view(heads), by).transpose(1, 2)
        keys[:, :, filled:end] = rotate(attention.k_proj(x).view(heads), by).transpose(1, 2)
        values[:, :, filled:end] = attention.v_proj(x).view(heads).transpose(1, 2)
        read = attend(queries, keys[:, :, :end], values[:, :, :end], causal=filled == 0)
        hidden = hidden + attention.o_proj(read.transpose(1, 2).flatten(2))
        hidden = hidden + layer.mlp(_norm(layer.post_attention_layernorm, hidden))
    return lm.head(_norm(lm.llama.norm, hidden[:, -1])).float()


def write_tokens(
    lm: SemanticLM,
    prefix: Prefix,
    clock: Tensor,
    before: Tensor,
    after: Tensor,
    gumbel: Tensor,
    settings: TokenSampling,
) -> Tensor:
    """Sample tokens (B, T) to follow `before` and to lead into `after`.

    `gumbel` is (B, T, V), and `clock` starts with `before`. Under guidance `prefix` has 2B rows: the prompts, then
    what to steer away from.
    """
    (batch, count, _), known, ahead = gumbel.shape, before.shape[1], after.shape[1]
    copies = len(prefix.inputs) // batch
    window = torch.cat([before, before.new_zeros(batch, count), after, before.new_zeros(batch, 1)], 1)
    window = window.repeat(copies, 1)
    offsets = lm.slot_offsets(prefix, clock.repeat(copies, 1), window.shape[1])
    inputs, times = lm.arrange(window, prefix, offsets, window.new_full((len(window),), ahead))
    cos, sin = lm.positions(times)
    positions = cos.to(inputs.dtype), sin.to(inputs.dtype)
    config = lm.config
    cache = inputs.new_empty(
        config.num_hidden_layers, 2, len(window), config.num_attention_heads, inputs.shape[1], cos.shape[-1]
    )

    filled, fresh, written = 0, inputs[:, : config.num_quantizers + ahead + known + 1], []
    for step in range(count):
        logits = advance(lm, fresh, positions, cache, filled)
        if copies == 2:
            logits = torch.lerp(logits[batch:], logits[:batch], settings.guidance_scale)
        written.append(sample(logits, gumbel[:, step], settings))
        filled += fresh.shape[1]
        fresh = (lm.llama.embed_tokens(written[-1].repeat(copies)) + offsets[:, known + step + 1])[:, None]
    return torch.stack(written, 1)
