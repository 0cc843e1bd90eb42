"""The SRU as one operator on a GPU, where its loop would launch four kernels for each step.

The kernels are in `sru_kernels.py`, which is imported only when they run, since it needs Triton.
"""

import importlib.util
import shutil
import sysconfig
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

BLOCK = 512  # cells, for each of a kernel's programs
# Triton builds a small extension of Python before its first launch.
HAS_TRITON = bool(
    importlib.util.find_spec("triton")
    and shutil.which("gcc")
    and Path(sysconfig.get_path("include"), "Python.h").is_file()
)


def can_fuse(x: Tensor) -> bool:
    is_suited = x.is_cuda and HAS_TRITON and x.dtype != torch.float64
    return is_suited and torch.cuda.get_device_capability(x.device) >= (7, 0)


def _launch(kernel: str, highway: Tensor, *others: Tensor) -> None:
    from melody_hf.models.dpd import sru_kernels

    batch, steps, segments, width = highway.shape
    cells, tensors = batch * segments * width // 2, [t.contiguous() for t in (highway, *others)]
    with torch.cuda.device_of(highway):
        in_both_directions = getattr(sru_kernels, kernel)[-(-cells // BLOCK), 2]
        in_both_directions(*tensors, cells, segments, steps, width // 2, BLOCK)


def _empty_outputs(projected: Tensor, highway: Tensor, peepholes: Tensor) -> tuple[Tensor, Tensor]:
    return highway.new_empty(highway.shape), highway.new_empty(highway.shape, dtype=torch.float32)


def _empty_gradients(projected: Tensor, highway: Tensor, *_: Tensor) -> list[Tensor]:
    batch, _steps, segments, width = highway.shape
    to_peepholes = highway.new_empty(batch * segments, 2, 2, width // 2, dtype=torch.float32)
    return [projected.new_empty(projected.shape), highway.new_empty(highway.shape), to_peepholes]


@torch.library.custom_op("melody_hf::fused_sru", mutates_args=())
def fused_sru(projected: Tensor, highway: Tensor, peepholes: Tensor) -> tuple[Tensor, Tensor]:
    """h and c, each (B, K, S, 2 * size), from what `SRULayer` has projected."""
    outputs = _empty_outputs(projected, highway, peepholes)
    _launch("forward", highway, projected, peepholes, *outputs)
    return outputs


@torch.library.custom_op("melody_hf::fused_sru_gradients", mutates_args=())
def _gradients(
    projected: Tensor, highway: Tensor, peepholes: Tensor, states: Tensor, gradient: Tensor
) -> list[Tensor]:
    """The peepholes' is not yet summed over the segments."""
    gradients = _empty_gradients(projected, highway)
    _launch("backward", highway, projected, peepholes, states, gradient, *gradients)
    return gradients


def _remember(ctx: Any, inputs: tuple[Tensor, ...], output: tuple[Tensor, Tensor]) -> None:
    ctx.set_materialize_grads(False)
    ctx.mark_non_differentiable(output[1])
    ctx.save_for_backward(*inputs, output[1])


def _backward(ctx: Any, gradient: Tensor, _: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    projected, highway, peepholes, states = ctx.saved_tensors
    *to_inputs, to_peepholes = _gradients(projected, highway, peepholes, states, gradient)
    return *to_inputs, to_peepholes.sum(0).to(peepholes.dtype)


fused_sru.register_fake(_empty_outputs)
fused_sru.register_autograd(_backward, setup_context=_remember)
_gradients.register_fake(_empty_gradients)
