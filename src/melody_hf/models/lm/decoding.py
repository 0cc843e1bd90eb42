"""Sampling from the LM over a preallocated key-value cache: `generate()` is nearly all overhead at small sizes."""

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from melody_hf.models.attention import Rotation, attend, rotate
from melody_hf.models.lm.model import Prefix, SemanticLM

FEW_ROWS = 4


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


def _project(layer: nn.Module, x: Tensor) -> Tensor:
    """`layer(x)`. For a few rows, W xᵀ took under half the time of x Wᵀ with MKL on an AMD EPYC."""
    if x.is_cpu and type(layer) is nn.Linear and x.shape[0] * x.shape[1] <= FEW_ROWS:
        return (layer.weight @ x.flatten(0, 1).T).T.contiguous().view(*x.shape[:2], -1)
    return layer(x)


def advance(lm: SemanticLM, inputs: Tensor, positions: Rotation, cache: Tensor, filled: int) -> Tensor:
    """Logits (B, V) after `inputs`: a whole prefill when `filled` is 0, and one slot after that."""
    batch, count, _ = inputs.shape
    hidden, heads, end = inputs, lm.config.num_attention_heads, filled + count
    by = positions[0][:, None, filled:end], positions[1][:, None, filled:end]
    new, seen = cache[..., filled:end, :].unbind(), cache[..., :end, :].unbind()
    for layer, fresh, (keys, values) in zip(lm.llama.layers, new, seen, strict=True):
        attention, x = layer.self_attn, _norm(layer.input_layernorm, hidden)
        parts = torch.stack([_project(part, x) for part in (attention.q_proj, attention.k_proj, attention.v_proj)])
        parts = parts.view(3, batch, count, heads, -1).transpose(2, 3)  # (3, B, heads, T, head size)
        parts[:2] = rotate(parts[:2], by)
        fresh.copy_(parts[1:])
        read = attend(parts[0], keys, values, causal=filled == 0)
        hidden = hidden + _project(attention.o_proj, read.transpose(1, 2).flatten(2))
        mlp, x = layer.mlp, _norm(layer.post_attention_layernorm, hidden)
        hidden = hidden + _project(mlp.down_proj, F.silu(_project(mlp.gate_proj, x)) * _project(mlp.up_proj, x))
    return lm.head(_norm(lm.llama.norm, hidden[:, -1])).float()


@torch.inference_mode()  # a step is hundreds of tiny operations, and this makes each one cheaper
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
