"""Stopwatches for speed.py, and the machine's own limits."""

import contextlib
import statistics
import time
import warnings
from unittest import mock

import torch


def timed(work, device):
    start = time.perf_counter()
    work()
    if device != "cpu":
        torch.accelerator.synchronize()
    return time.perf_counter() - start


def median_time(work, repeats, device, warm_up=None):
    timed(warm_up or work, device)
    return statistics.median(timed(work, device) for _ in range(repeats))


@contextlib.contextmanager
def stopwatches(device, **methods):
    """Yields the seconds spent so far in each of `methods`, given as (owner, attribute)."""
    totals = dict.fromkeys(methods, 0.0)

    def watched(name, method):
        def call(*args, **kwargs):
            result = []
            totals[name] += timed(lambda: result.append(method(*args, **kwargs)), device)
            return result[0]

        return call

    with contextlib.ExitStack() as patches:
        for name, (owner, attribute) in methods.items():
            patches.enter_context(
                mock.patch.object(owner, attribute, watched(name, getattr(owner, attribute)))
            )
        yield totals


def to_int8(model):
    """In place: linear layers multiply in 8 bits. For CPUs only."""
    # Deprecated, but torchao's successor is fast only when compiled.
    with warnings.catch_warnings(action="ignore"):
        return torch.ao.quantization.quantize_dynamic(model, {torch.nn.Linear}, inplace=True)


@torch.no_grad()
def limits(device, half):
    """The best of ten: GFLOPS of a large product in each precision, and GB/s when reading a 1 GB
    matrix.
    """

    def rate(amount, *works):
        return amount / 1e9 / min(timed(work, device) for work in works for _ in range(10))

    size, on_cpu = 2048, device == "cpu"
    a, b, flops = (
        torch.randn(size, size, device=device),
        torch.randn(size, size, device=device),
        2 * size**3,
    )
    # NumPy has another BLAS.
    found = {"fp32": rate(flops, lambda: a @ b, *[lambda: a.numpy() @ b.numpy()] * on_cpu)}
    if half:
        halves = a.to(half), b.to(half)
        found["half"] = rate(flops, lambda: halves[0] @ halves[1])
    if on_cpu:
        layer = to_int8(torch.nn.Sequential(torch.nn.Linear(size, size)))
        found["int8"] = rate(flops, lambda: layer(a))
    large = torch.ones(2**17, size, device=device)
    reads = [large.sum, lambda: large @ a[0], *[lambda: large.numpy() @ a[0].numpy()] * on_cpu]
    return found | {"bandwidth": rate(large.nbytes, *reads)}
