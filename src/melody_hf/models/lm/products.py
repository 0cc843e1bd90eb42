"""x Wᵀ for the few rows of a decoding step, whose time is that of reading W from memory."""

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

Product = Callable[[Tensor], Tensor]
FEW_ROWS = 4
VECTOR = 16  # the int8 kernel reads rows in pieces of this many


def weight_of(layer: Any) -> Tensor:
    """A linear layer's matrix, with its live LoRAs added."""
    if not hasattr(layer, "lora_A") or layer.merged or layer.disable_adapters:
        return layer.weight
    return sum((layer.get_delta_weight(name) for name in layer.active_adapters if name in layer.lora_A), layer.weight)


def has_int8_kernel(weight: Tensor) -> bool:
    fits = weight.is_cpu and weight.shape[1] % VECTOR == 0 and hasattr(torch, "_weight_int8pack_mm")
    return fits and torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")


def product(weight: Tensor, int8: bool) -> Product:
    """With `int8`, where the processor has the kernel, W is rounded row by row to a quarter of its bytes."""
    if int8 and has_int8_kernel(weight):
        scales = (torch.maximum(weight.amax(1), -weight.amin(1)).float() / 127).clamp(min=1e-12).bfloat16()
        rounded = (weight / scales.float()[:, None]).round_().clamp_(-127, 127).to(torch.int8)
        return lambda x: torch._weight_int8pack_mm(x.bfloat16(), rounded, scales).to(x.dtype)
    if not weight.is_cpu:
        return lambda x: F.linear(x, weight)
    shares = weight.unflatten(0, (math.gcd(len(weight), torch.get_num_threads()), -1)).mT

    def on_cpu(x: Tensor) -> Tensor:
        if len(x) == 1:  # a share of W for each thread reads it a third faster than MKL's own product with a vector
            return torch.bmm(x.expand(len(shares), 1, -1), shares).view(1, -1)
        if len(x) <= FEW_ROWS:  # MKL takes W xᵀ in a half to three quarters of the time
            return (weight @ x.T).T.contiguous()
        return F.linear(x, weight)

    return on_cpu
