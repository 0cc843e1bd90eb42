"""CUDA graphs, which launch a loop's many small operations as one.

They are off unless `MELODY_CUDA_GRAPHS=1`. Other devices then take the same steps with no graph.
"""

import functools
import os
import threading
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

SWITCH = "MELODY_CUDA_GRAPHS"
KEPT_GRAPHS = 16  # each holds a copy of its inputs and its output

Work = Callable[[], object]

_lock = threading.RLock()  # a process captures one graph at a time, and threads share the kept ones
_side_stream = functools.cache(torch.cuda.Stream)  # cuBLAS keeps memory for each that it has seen


def is_capturing() -> bool:
    return os.environ.get(SWITCH) == "1"


def run_and_capture(work: Work, device: torch.device) -> Work:
    """Do `work` once, and return what does it again, for as long as its tensors are kept.

    A graph repeats the same operations on the same memory, and none of the Python. So `work` must
    keep its state in tensors, change them in place, and never hand a value to the host.
    """
    if device.type != "cuda":
        work()
        return work
    with _lock, torch.cuda.device(device):
        graph, stream = torch.cuda.CUDAGraph(), _side_stream(device)
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):  # the libraries set themselves up, which no graph may hold
            work()
        # This waits for the stream, and then records without running.
        with torch.cuda.graph(graph, stream=stream, capture_error_mode="thread_local"):
            work()
    return graph.replay


def captured(function: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """For a pure function of tensors and constants, which gets a graph for each set of shapes."""

    @functools.wraps(function)
    def call(*arguments: Any) -> Tensor:
        if not is_capturing():
            return function(*arguments)
        layout = [(a.shape, a.dtype, a.device) if isinstance(a, Tensor) else a for a in arguments]
        with _lock:
            inputs, replay, output = _graph(function, torch.is_inference_mode_enabled(), *layout)
            for own, given in zip(inputs, arguments, strict=True):
                if isinstance(own, Tensor):
                    own.copy_(given)
            replay()
            return output.clone()

    return call


@functools.lru_cache(KEPT_GRAPHS)
def _graph(
    function: Callable[..., Tensor], is_inference: bool, *layout: Any
) -> tuple[list[Any], Work, Tensor]:
    """Tensors that were made in inference mode cannot be changed outside it."""
    inputs = [
        torch.zeros(each[0], dtype=each[1], device=each[2]) if isinstance(each, tuple) else each
        for each in layout
    ]
    output = function(*inputs)
    return inputs, run_and_capture(lambda: output.copy_(function(*inputs)), output.device), output
