"""The simple recurrent unit (Lei et al. 2018), bidirectional, along the K axis of (B, K, S, D).

    f_t = σ(W_f x_t + v_f ⊙ c_{t-1} + b_f)        c_t = f_t ⊙ c_{t-1} + (1 - f_t) ⊙ W x_t
    r_t = σ(W_r x_t + v_r ⊙ c_{t-1} + b_r)        h_t = r_t ⊙ c_t + (1 - r_t) ⊙ x_t

Only c needs a loop. It is one operator with its own gradient, so that autograd records one node and
not 3K, and `torch.compile` does not unroll it. A GPU takes all four equations as one kernel: see
`fused_sru.py`.
"""

from typing import Any

import torch
from torch import Tensor, nn

from melody_hf.models.dpd.fused_sru import can_fuse, fused_sru


def _now_and_before(states: Tensor, reverse: bool) -> tuple[Tensor, Tensor]:
    """c_t and c_{t-1} out of K + 1 states. The first, or in reverse the last, is zero."""
    return (states[:, :-1], states[:, 1:]) if reverse else (states[:, 1:], states[:, :-1])


def _empty_states(candidate: Tensor, *_: Any) -> Tensor:
    batch, steps, *rest = candidate.shape
    dtype = torch.promote_types(candidate.dtype, torch.float32)
    return candidate.new_empty(batch, steps + 1, *rest, dtype=dtype)


def _steps(*tensors: Tensor) -> list[tuple[Tensor, ...]]:
    """Their views at each place along K."""
    return list(zip(*(tensor.unbind(1) for tensor in tensors), strict=True))


@torch.library.custom_op("melody_hf::sru_states", mutates_args=())
def sru_states(candidate: Tensor, forget: Tensor, peephole: Tensor, reverse: bool) -> Tensor:
    """The cell states, in at least fp32, from W x, W_f x + b_f and v_f."""
    states = _empty_states(candidate)
    states[:, -1 if reverse else 0] = 0
    peephole = peephole.to(states.dtype)
    steps = _steps(candidate, forget, *_now_and_before(states, reverse))
    for new, logit, now, before in reversed(steps) if reverse else steps:
        gate = logit.to(states.dtype, copy=True).addcmul_(before, peephole).sigmoid_()
        torch.lerp(new.to(states.dtype), before, gate, out=now)
    return states


@torch.library.custom_op("melody_hf::accumulate", mutates_args=())
def _accumulate(gradient: Tensor, carry: Tensor, reverse: bool) -> Tensor:
    """Back through time: each state's gradient gains the next one's, times ∂c_t / ∂c_{t-1}."""
    total = gradient.clone(memory_format=torch.contiguous_format)
    steps = _steps(carry, *_now_and_before(total, reverse))
    for factor, now, before in steps if reverse else reversed(steps):
        before.addcmul_(now, factor)
    return total


def _remember(ctx: Any, inputs: tuple[Tensor, Tensor, Tensor, bool], output: Tensor) -> None:
    *tensors, ctx.reverse = inputs
    ctx.save_for_backward(*tensors, output)


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
    candidate, forget, peephole, states = ctx.saved_tensors
    before = _now_and_before(states, ctx.reverse)[1]
    gate = torch.sigmoid(forget + peephole * before)
    by_logit = (before - candidate) * gate * (1 - gate)
    accumulated = _accumulate(gradient, gate + by_logit * peephole, ctx.reverse)
    total = _now_and_before(accumulated, ctx.reverse)[0]
    to_candidate = (total * (1 - gate)).to(candidate.dtype)
    to_logit = total * by_logit
    to_peephole = (to_logit * before).sum((0, 1, 2)).to(peephole.dtype)
    return to_candidate, to_logit.to(forget.dtype), to_peephole, None


sru_states.register_fake(_empty_states)
sru_states.register_autograd(_backward, setup_context=_remember)
_accumulate.register_fake(lambda gradient, carry, reverse: gradient.new_empty(gradient.shape))


class SRULayer(nn.Module):
    """(B, K, S, input_size) -> (B, K, S, 2 * size). The highway is projected if these differ."""

    def __init__(self, input_size: int, size: int) -> None:
        super().__init__()
        self.size = size
        self.projection = nn.Linear(input_size, 2 * 3 * size)
        fits = input_size == 2 * size
        self.highway = nn.Identity() if fits else nn.Linear(input_size, 2 * size, bias=False)
        # Direction, (v_f, v_r).
        self.peepholes = nn.Parameter(torch.empty(2, 2, size).uniform_(-0.5, 0.5))

    def forward(self, x: Tensor) -> Tensor:
        if can_fuse(x):
            return fused_sru(self.projection(x), self.highway(x), self.peepholes)[0].to(x.dtype)
        projected, highways = self.projection(x).split(self.size, -1), self.highway(x).chunk(2, -1)
        outputs = []
        for direction, reverse in enumerate((False, True)):
            candidate, forget, reset = projected[3 * direction : 3 * direction + 3]
            to_forget, to_reset = self.peepholes[direction]
            states = sru_states(candidate, forget, to_forget, reverse)
            now, before = _now_and_before(states, reverse)
            gate = torch.sigmoid(reset + to_reset * before)
            outputs.append(torch.lerp(highways[direction].to(now.dtype), now, gate))
        return torch.cat(outputs, -1).to(x.dtype)
