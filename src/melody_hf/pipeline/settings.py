"""The sampling settings of one call, its random generators and its arithmetic."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch

from melody_hf.models.lm.decoding import TokenSampling
from melody_hf.models.packed import Int8Linears, gains_from_int8
from melody_hf.pipeline.checks import check_count, check_number

StepCallback = Callable[
    [Any, int, torch.Tensor, dict[str, torch.Tensor]], dict[str, torch.Tensor] | None
]


@dataclass(frozen=True)
class Settings:
    """The defaults are the paper's. A checkpoint's `defaults` replace them, and a call's arguments replace those."""

    num_inference_steps: int = 20
    guidance_scale: float = 2.5
    guided_share: float = 1.0
    lm_guidance_scale: float = 1.0
    temperature: float = 1.0
    top_k: int = 0
    top_p: float = 1.0
    callback_on_step_end: StepCallback | None = None

    def __post_init__(self) -> None:
        check_count("num_inference_steps", self.num_inference_steps)
        check_count("top_k", self.top_k, 0)
        for name in ("top_p", "guided_share"):
            check_number(name, getattr(self, name), 0, 1)
        for name in ("guidance_scale", "lm_guidance_scale", "temperature"):
            check_number(name, getattr(self, name), 0)

    @property
    def tokens(self) -> TokenSampling:
        return TokenSampling(self.temperature, self.top_k, self.top_p, self.lm_guidance_scale)


def row_generators(
    generator: torch.Generator | Sequence[torch.Generator] | None, rows: int
) -> tuple[list[torch.Generator], list[int]]:
    """A CPU generator for each output, so that its draws depend on neither its batch nor the device, and its seed."""
    if generator is None:
        generator = [
            torch.Generator().manual_seed(seed) for seed in torch.randint(2**31, (rows,)).tolist()
        ]
    sources = list(generator) if isinstance(generator, Sequence) else [generator] * rows
    if len(sources) != rows or not all(isinstance(source, torch.Generator) for source in sources):
        raise ValueError(
            f"generator must be one torch.Generator or a list of {rows}, one for each output. "
            "To use a seed, pass torch.Generator().manual_seed(seed)."
        )
    drawn = [
        int(torch.randint(2**62, (), generator=source, device=source.device)) for source in sources
    ]
    return [torch.Generator().manual_seed(seed) for seed in drawn], [
        source.initial_seed() for source in sources
    ]


def fast_dtype(device: torch.device) -> torch.dtype | None:
    """The half precision that this processor computes faster than fp32. Emulated bf16 is 400 times slower."""
    if device.type == "cuda":
        return torch.float16
    if device.type == "cpu" and getattr(torch.cpu, "_is_avx512_bf16_supported", bool)():
        return torch.bfloat16
    return None


def autocast(device: torch.device, precision: str) -> contextlib.AbstractContextManager[Any]:
    if precision not in ("auto", "fp32"):
        raise ValueError(f'precision must be "auto" or "fp32", not {precision!r}.')
    dtype = fast_dtype(device) if precision == "auto" else None
    return torch.autocast(device.type, dtype) if dtype else contextlib.nullcontext()


def arithmetic(
    model: torch.nn.Module, device: torch.device, precision: str
) -> contextlib.AbstractContextManager[Any]:
    """The fastest way to run `model` on many rows: half precision, or on a CPU without it, 8 bits for large layers."""
    if (
        precision == "auto"
        and device.type == "cpu"
        and not fast_dtype(device)
        and gains_from_int8(model)
    ):
        return Int8Linears()
    return autocast(device, precision)
