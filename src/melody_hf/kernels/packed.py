"""x Wᵀ with W packed for FBGEMM, torch's kernels for x86 processors: a large W in 8 bits, and a
small one in 16.

torch has deprecated its entry points to them, but their successor is fast only when compiled. Where
they are missing, `can_pack` is false and the plain product serves.
"""

import warnings
from collections.abc import Callable
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

Product = Callable[[Tensor], Tensor]
LARGE = 2**19  # weights; in a smaller matrix, rounding x to 8 bits costs about what it saves
LEVELS = (
    63  # of x on each side of zero: with more, AVX2's 16-bit sums of two products would overflow
)

# A layer's parameter -> the checksum of what was last packed for it, and that product.
_kept = WeakIdKeyDictionary()


def can_pack(weight: Tensor) -> bool:
    exists = hasattr(torch, "fbgemm_linear_fp16_weight") and hasattr(
        torch, "_make_per_channel_quantized_tensor"
    )
    runs = torch.backends.cpu.get_cpu_capability() in ("AVX2", "AVX512")
    fits = weight.is_cpu and weight.dtype == torch.float32
    return exists and runs and fits and torch.backends.quantized.engine in ("x86", "fbgemm")


def is_large(weight: Tensor) -> bool:
    return weight.numel() >= LARGE


def packed_product(weight: Tensor, owner: Tensor) -> Product:
    """Packing is slow, so the product is kept while `owner` lives and `weight` has the same values.

    They are compared by a checksum, since LoRAs and `.data` change a matrix without torch's version
    counter knowing.
    """
    weight = weight.detach()
    checksum = weight @ torch.arange(weight.shape[1]).cos()
    last, product = _kept.get(owner, (None, None))
    if last is None or not torch.equal(last, checksum):
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            product = _in_8_bits(weight) if is_large(weight) else _in_16_bits(weight)
            product(weight[:1])  # the kernel warns at its first use
        _kept[owner] = checksum, product
    return product


def _in_16_bits(weight: Tensor) -> Product:
    packed, bias = torch.fbgemm_pack_gemm_matrix_fp16(weight.clone()), weight.new_zeros(len(weight))
    return lambda x: torch.fbgemm_linear_fp16_weight(x, packed, bias)


def _peaks(x: Tensor) -> Tensor:
    return torch.maximum(x.amax(-1, keepdim=True), -x.amin(-1, keepdim=True)).clamp_(min=1e-10)


def _in_8_bits(weight: Tensor) -> Product:
    """Each row of W has its own scale.

    So has each row of x, so that no clip of a batch affects another.
    """
    scales, zeros = _peaks(weight)[:, 0] / 127, torch.zeros(len(weight), dtype=torch.long)
    rounded = (weight / scales[:, None]).round_().to(torch.int8)
    packed = torch.ops.quantized.linear_prepack(
        torch._make_per_channel_quantized_tensor(rounded, scales, zeros, 0)
    )
    multiply = torch.ops.quantized.linear_with_input_q_dq_qweight_dq_output_fp32

    def product(x: Tensor) -> Tensor:
        peaks = _peaks(x)
        return multiply(x / peaks, 1 / LEVELS, LEVELS + 1, packed).mul_(peaks)

    return product


def _suits_8_bits(weight: Tensor) -> bool:
    return is_large(weight) and can_pack(weight)


def gains_from_int8(model: nn.Module) -> bool:
    return any(
        _suits_8_bits(layer.weight) for layer in model.modules() if isinstance(layer, nn.Linear)
    )


class Int8Linears(TorchFunctionMode):
    """Within it, this thread's large linear layers multiply in 8 bits, with no gradient.

    The model is not changed.
    """

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is not F.linear or kwargs or not _suits_8_bits(args[1]) or not args[0].numel():
            return function(*args, **kwargs or {})
        (x, weight), bias = args[:2], args[2] if len(args) > 2 else None
        result = packed_product(weight, weight)(x)
        return result if bias is None else result.add_(bias)
