"""CUDA graphs, which launch a loop's many small operations as one.

`MELODY_CUDA_GRAPHS=0` turns them off. With 1, other devices take the same steps with no graph.
"""

import functools
import os
import threading
from collections.abc import Callable

import torch

SWITCH = "MELODY_CUDA_GRAPHS"

Work = Callable[[], object]

_lock = threading.Lock()  # a process captures one graph at a time
_side_stream = functools.cache(torch.cuda.Stream)  # cuBLAS keeps memory for each that it has seen


def is_capturing(device: torch.device) -> bool:
    return os.environ.get(SWITCH, "1" if device.type == "cuda" else "0") == "1"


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
