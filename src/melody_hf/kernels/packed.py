"""Large linear layers in 8 bits, for a CPU that has no fast half precision."""

from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from melody_hf.kernels.graphs import Graph, kept, suits_runtime
from melody_hf.kernels.onnx_format import EXTRA

LARGE = 2**19  # weights; in a smaller matrix, rounding x to 8 bits costs about what it saves
LARGEST_WEIGHT = 63  # without VNNI, a processor adds two products in 16 bits


def packed_product(weight: Tensor) -> Callable[[Tensor], Tensor]:
    """x -> x Wᵀ, for many rows. `Graph.linear` suits a few, and for many is slower than fp32."""

    def build() -> Callable[[Tensor], Tensor]:
        graph, scales = Graph(), weight.detach().abs().amax(1).clamp(min=1e-12) / LARGEST_WEIGHT
        rounded = (weight.detach().T / scales).round().to(torch.int8).contiguous()
        inputs = "x", graph.constant(rounded), graph.constant(scales)
        graph.add("DynamicQuantizeMatMul", *inputs, outputs=["y"], domain=EXTRA)
        session = graph.session(["x"], [], ["y"], torch.get_num_threads())

        def product(x: Tensor) -> Tensor:
            # The runtime rounds all rows on one scale, so each is brought to the same peak.
            peaks = x.detach().abs().amax(-1, keepdim=True).clamp_(min=1e-20)
            [result] = session.run(None, {"x": (x.detach() / peaks).numpy()})
            return torch.from_numpy(result).mul_(peaks)

        return product

    return kept(weight, [weight], build)


def _suits_8_bits(weight: Tensor) -> bool:
    return weight.numel() >= LARGE and suits_runtime(weight)


def gains_from_int8(model: nn.Module) -> bool:
    linears = (layer for layer in model.modules() if isinstance(layer, nn.Linear))
    return any(_suits_8_bits(layer.weight) for layer in linears)


class Int8Linears(TorchFunctionMode):
    """This thread's large linear layers multiply in 8 bits, with no gradient. No weight changes."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not F.linear or kwargs or not _suits_8_bits(args[1]) or not args[0].numel():
            return func(*args, **kwargs or {})
        (x, weight), bias = args[:2], args[2] if len(args) > 2 else None
        result = packed_product(weight)(x)
        return result if bias is None else result.add_(bias)
