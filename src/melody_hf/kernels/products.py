"""x Wᵀ for the few rows of a decoding step, whose time is that of reading W from memory."""

import math
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

Product = Callable[[Tensor], Tensor]
FEW_ROWS = 4


def weight_of(layer: Any) -> Tensor:
    """A linear layer's matrix, with its live LoRAs added."""
    if not hasattr(layer, "lora_A") or layer.merged or layer.disable_adapters:
        return layer.weight
    names = [name for name in layer.active_adapters if name in layer.lora_A]
    return sum(map(layer.get_delta_weight, names), layer.weight)


def product(weight: Tensor) -> Product:
    if not weight.is_cpu:
        return lambda x: F.linear(x, weight)
    shares = weight.unflatten(0, (math.gcd(len(weight), torch.get_num_threads()), -1)).mT

    def on_cpu(x: Tensor) -> Tensor:
        # A share of W for each thread reads it a third faster than MKL's own product with a vector.
        if len(x) == 1:
            return torch.bmm(x.expand(len(shares), 1, -1), shares).view(1, -1)
        if len(x) <= FEW_ROWS:  # MKL takes W xᵀ in a half to three quarters of the time
            return (weight @ x.T).T.contiguous()
        return F.linear(x, weight)

    return on_cpu
