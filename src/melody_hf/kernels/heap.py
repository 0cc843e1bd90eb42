"""Keeping the memory that one window frees, for the next."""

import numpy as np

LARGEST_BLOCK = 31 << 20  # bytes; glibc does not adapt to blocks above 32 MiB


def warm_heap() -> None:
    """Free one large block, untouched. glibc then keeps up to twice as much of what is freed later.

    Otherwise it gives that to the system, and fetching it again takes a sixth of a clip's time.
    """
    np.empty(LARGEST_BLOCK, np.uint8)
