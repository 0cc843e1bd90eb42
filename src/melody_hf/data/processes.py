"""The processes of one `accelerate launch`, as they prepare a data set together."""

from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import Any, TypeVar

PATIENCE = timedelta(days=1)  # with a process whose share of the data takes longer

T = TypeVar("T")


class Processes:
    """Those of torch's process group if they work `together`, and else this one alone.

    All of them must make the same calls, in the same order.
    """

    def __init__(self, together: bool = False) -> None:
        self.rank, self.count = 0, 1
        if together:
            from torch import distributed

            if distributed.is_initialized():
                self.rank, self.count = distributed.get_rank(), distributed.get_world_size()

    def deal(self, divide: Callable[[], Sequence[T]]) -> T:
        """The first process calls `divide`. Each gets its own share, or all get the refusal."""
        if self.count == 1:
            return divide()[0]
        from torch import distributed

        shares: list[Any] | None
        try:
            shares = None if self.rank else list(divide())
        except (ValueError, OSError) as error:
            shares = [error] * self.count
        received: list[Any] = [None]
        distributed.scatter_object_list(received, shares)
        if isinstance(received[0], Exception):
            raise received[0]
        return received[0]

    def once(self, work: Callable[[], T]) -> T:
        """The first process does `work`, and all get its result."""
        return self.deal(lambda: [work()] * self.count)

    def total(self, own: int) -> int:
        """The sum of their numbers, once all have got here."""
        numbers = [own] * self.count
        if self.count > 1:
            from torch import distributed

            distributed.all_gather_object(numbers, own)
        return sum(numbers)
