"""Settings of the whole process, which a command may change and a library may not."""

import contextlib
import ctypes
import gc
import os
import platform
import sys
from collections.abc import Iterator

# glibc's `mallopt`. By default each thread has a heap of its own, and all that it frees stays
# there, so a server grows with its threads. And large arrays go back to the system at once, to be
# fetched again page by page for the next window.
M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8
HEAP = {M_ARENA_MAX: 1, M_MMAP_THRESHOLD: 32 << 20, M_TRIM_THRESHOLD: 128 << 20}
# In bf16, torch and oneDNN each keep a kernel for the last 1024 shapes, and nearly every window has
# new ones. Over a long piece that comes to 0.5 GB.
KERNEL_CACHES = {"LRU_CACHE_CAPACITY": "128", "ONEDNN_PRIMITIVE_CACHE_CAPACITY": "128"}


def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None


@contextlib.contextmanager
def starting_up() -> Iterator[None]:
    """For loading a model. A program that has imported diffusers' pipelines is left as it is.

    The libraries make a million objects that last, and looking through them again and again for
    garbage is a quarter of a cold start.
    """
    if "diffusers.pipelines" in sys.modules or not gc.isenabled():
        yield
        return
    if glibc := _glibc():
        for setting, value in HEAP.items():
            glibc.mallopt(setting, value)
    for name, size in KERNEL_CACHES.items():
        os.environ.setdefault(name, size)
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def release_memory() -> None:
    """Give what was freed back to the system."""
    if glibc := _glibc():
        glibc.malloc_trim(0)
