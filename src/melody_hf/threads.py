"""Sharing the cores out. torch's threads wait for each other at every operation, so one that
another program has pushed off its core stalls them all. Whole stages side by side do not wait.
"""

import contextlib
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, as_completed
from contextvars import ContextVar, copy_context
from typing import Any, TypeVar

import torch

from melody_hf.notices import collected, warn

Item = TypeVar("Item")
Made = TypeVar("Made")
AHEAD = 4  # items that may wait, since some take longer to make and others to work on
_lock = threading.Lock()
_abandoned: ContextVar[threading.Event | None] = ContextVar("abandoned", default=None)


@contextlib.contextmanager
def half_of_the_threads() -> Iterator[None]:
    """For this thread alone, and only meanwhile."""
    own = torch.get_num_threads()
    _set_own_threads(max(1, own // 2))
    try:
        yield
    finally:
        _set_own_threads(own)


def map_beside(work: Callable[[Item], Made], items: Iterable[Item]) -> Generator[Made, None, None]:
    """Work on each item on a second thread, in order, while this one makes the next.

    Close the result, so that the thread ends even if you do not reach the last item.
    """
    if _abandoned.get():  # `side_by_side` has filled the cores already
        yield from map(work, items)
        return

    def in_turn(item: Item, earlier: Future[Made] | None) -> Made:
        if earlier:
            earlier.result()  # an error ends the work
        return work(item)

    pending: deque[Future[Made]] = deque()
    with _other_threads(1) as submit:
        for item in items:
            pending.append(submit(in_turn, item, pending[-1] if pending else None))
            while len(pending) > AHEAD or (pending and pending[0].done()):
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()


def side_by_side(work: Callable[[Item], Made], items: Sequence[Item]) -> list[Made]:
    """Work on two items at a time. Results and warnings come in their order.

    Long work must call `stop_if_abandoned` now and then.
    """
    if len(items) < 2 or _abandoned.get():
        return list(map(work, items))
    abandoned = threading.Event()

    def alone(item: Item) -> tuple[Made, list[str]]:
        _abandoned.set(abandoned)
        with collected() as notices:
            return work(item), notices

    with _other_threads(2) as submit:
        try:
            futures = [submit(alone, item) for item in items]
            for future in as_completed(futures):
                future.result()  # an error ends the work
        finally:
            abandoned.set()
    for future in futures:
        for notice in future.result()[1]:
            warn(notice)
    return [future.result()[0] for future in futures]


def stop_if_abandoned() -> None:
    """After Ctrl-C or another item's error, nobody waits for this thread's work."""
    if (abandoned := _abandoned.get()) and abandoned.is_set():
        raise CancelledError


@contextlib.contextmanager
def _other_threads(count: int) -> Iterator[Callable[..., Future[Any]]]:
    """Yields their `submit`. They have this one's context and cores, and end with the block."""
    pool = ThreadPoolExecutor(count, "melody", _set_own_threads, (torch.get_num_threads(),))
    try:
        yield lambda work, *given: pool.submit(copy_context().run, torch.no_grad()(work), *given)
    finally:
        pool.shutdown(cancel_futures=True)


def _set_own_threads(count: int) -> None:
    """torch also takes `count` as the default of threads yet to start, so that is put back."""
    with _lock:
        if torch.get_num_threads() == count:
            return
        with ThreadPoolExecutor(1) as other:
            default = other.submit(torch.get_num_threads).result()
            torch.set_num_threads(count)
            other.submit(torch.set_num_threads, default).result()
