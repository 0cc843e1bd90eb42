"""Small graphs for ONNX Runtime, built from a model's live weights with no file and no compiler."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from melody_hf.kernels import onnx_format
from melody_hf.kernels.onnx_format import EXTRA
from melody_hf.kernels.runtime import open_session

Built = TypeVar("Built")
BLOCK = 64  # weights, and inputs, that share a scale in 8 bits
WHOLE_NUMBERS = 4  # the `accuracy_level` at which inputs are rounded to 8 bits too

# An owner -> a checksum of the weights that something was last built from, and that thing.
_kept = WeakIdKeyDictionary()


def suits_runtime(weight: Tensor) -> bool:
    return weight.is_cpu and weight.dtype == torch.float32


def kept(owner: Any, weights: Sequence[Tensor], build: Callable[[], Built]) -> Built:
    """Building is slow, so its result is kept while `owner` lives and `weights` stay the same.

    They are compared by a checksum, since LoRAs and `.data` change them without torch's knowing.
    """
    with torch.no_grad(), torch.autocast("cpu", enabled=False):
        probe = torch.arange(max(w.shape[-1] for w in weights)).cos()
        sums = [(w @ probe[: w.shape[-1]]).flatten() for w in weights]
    checksum = torch.cat(sums)
    last, built = _kept.get(owner, (None, None))
    # Sums differ in their last bits with the number of threads.
    if last is None or not torch.allclose(last, checksum, 1e-5, 1e-6):
        _kept[owner] = checksum, (built := build())
    return built


class Graph:
    """Values go by name. Each method adds an operator, and returns the name of its result."""

    def __init__(self) -> None:
        self.numbers = itertools.count()
        self.nodes: list[bytes] = []
        self.constants: list[bytes] = []

    def constant(self, value: Tensor | np.ndarray) -> str:
        array = value.detach().numpy() if isinstance(value, Tensor) else value
        self.constants.append(onnx_format.tensor(name := self.name(), array))
        return name

    def name(self) -> str:
        return f"value {next(self.numbers)}"

    def add(
        self,
        operator: str,
        *inputs: str,
        outputs: Sequence[str] = (),
        domain: str = "",
        **options: float,
    ) -> str:
        outputs = outputs or [self.name()]
        self.nodes.append(onnx_format.node(operator, domain, inputs, outputs, options))
        return outputs[0]

    def linear(self, x: str, weight: Tensor, in_8_bits: bool, output: str | None = None) -> str:
        """x Wᵀ. In 8 bits each row of x has its own scales, so no clip affects another."""
        outputs = [output or self.name()]
        if not in_8_bits:
            return self.add("MatMul", x, self.constant(weight.T.contiguous()), outputs=outputs)
        rows, columns = weight.shape
        padded = torch.nn.functional.pad(weight.detach(), (0, -columns % BLOCK))
        blocks = padded.view(rows, -1, BLOCK)
        scales = blocks.abs().amax(-1).clamp_(min=1e-12) / 127
        rounded = (blocks / scales[..., None]).round_().add_(128).to(torch.uint8)
        inputs = x, self.constant(rounded), self.constant(scales)
        layout = {"K": columns, "N": rows, "bits": 8, "block_size": BLOCK}
        options = layout | {"accuracy_level": WHOLE_NUMBERS}
        return self.add("MatMulNBits", *inputs, outputs=outputs, domain=EXTRA, **options)

    def session(
        self, floats: Sequence[str], integers: Sequence[str], outputs: Sequence[str], threads: int
    ) -> Any:
        """The names are those of its inputs and outputs."""
        inputs = [onnx_format.value(name, "float32") for name in floats]
        inputs += [onnx_format.value(name, "int32") for name in integers]
        results = [onnx_format.value(name, "float32") for name in outputs]
        model = onnx_format.model(self.nodes, self.constants, inputs, results)
        # With an arena, each of a large model's sessions would keep its own memory.
        return open_session(model, threads, has_arena=threads == 1)
