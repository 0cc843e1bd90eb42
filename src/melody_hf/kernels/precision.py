"""Which arithmetic a processor runs fastest."""

import contextlib
from typing import Any

import torch

from melody_hf.kernels.packed import Int8Linears, gains_from_int8

Arithmetic = contextlib.AbstractContextManager[Any]


def check_precision(precision: str) -> None:
    if precision not in ("auto", "fp32"):
        raise ValueError(f'precision must be "auto" or "fp32", not {precision!r}.')


def fast_dtype(device: torch.device) -> torch.dtype | None:
    """The half precision that is faster than fp32 here. Emulated bf16 is 400 times slower."""
    if device.type == "cuda":
        return torch.float16
    if device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)():
        return torch.bfloat16
    return None


def autocast(device: torch.device, precision: str) -> Arithmetic:
    dtype = fast_dtype(device) if precision == "auto" else None
    return torch.autocast(device.type, dtype) if dtype else contextlib.nullcontext()


def arithmetic(model: torch.nn.Module, device: torch.device, precision: str) -> Arithmetic:
    """Half precision; or, on a CPU without it, 8 bits for the model's large layers."""
    lacks_half = device.type == "cpu" and not fast_dtype(device)
    if precision == "auto" and lacks_half and gains_from_int8(model):
        return Int8Linears()
    return autocast(device, precision)
