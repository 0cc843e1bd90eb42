"""Sharing the cores out. torch's threads wait for each other at every operation, so one that
another program has pushed off its core stalls them all. Whole stages side by side do not wait.
"""

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

import torch

from melody_hf.models.dpd import DualPathDiffusionModel

Item = TypeVar("Item")
# A wider DPD's operations are so long that its threads lose little by waiting.
WIDEST = 512
_lock = threading.Lock()


def shares_cores(dpd: DualPathDiffusionModel | None, device: torch.device) -> bool:
    return dpd is not None and device.type == "cpu" and dpd.config.hidden_size <= WIDEST


def threads_for(
    dpd: DualPathDiffusionModel | None, device: torch.device
) -> contextlib.AbstractContextManager[None]:
    return half_of_the_threads() if shares_cores(dpd, device) else contextlib.nullcontext()


@contextlib.contextmanager
def half_of_the_threads() -> Iterator[None]:
    """For this thread alone, and only meanwhile."""
    own = torch.get_num_threads()
    _set_own_threads(max(1, own // 2))
    try:
        yield
    finally:
        _set_own_threads(own)


def consume_beside(items: Iterable[Item], consume: Callable[[Item], object]) -> None:
    """Consume each item on a second thread, in order, while this one makes the next."""
    consume = torch.no_grad()(consume)
    threads, pending = torch.get_num_threads(), None
    with ThreadPoolExecutor(1, "melody", _set_own_threads, (threads,)) as second:
        for item in items:
            if pending:
                pending.result()
            pending = second.submit(copy_context().run, consume, item)
        if pending:
            pending.result()


def _set_own_threads(count: int) -> None:
    """torch also takes `count` as the default of threads yet to start, so that is put back."""
    with _lock:
        if torch.get_num_threads() == count:
            return
        with ThreadPoolExecutor(1) as other:
            default = other.submit(torch.get_num_threads).result()
            torch.set_num_threads(count)
            other.submit(torch.set_num_threads, default).result()
