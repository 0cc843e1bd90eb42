"""Arrays of samples that may be too long for memory: an hour of stereo is 1.4 GB.

A long array is an ordinary one that is mapped from a nameless temporary file. Any part of it can be
read or changed, and only the parts that are touched take memory. So work on all of it goes through
`blocks`, which gives that memory back, and `concatenate`, which takes none.
"""

import itertools
import math
import mmap
from collections.abc import Iterable, Iterator, Sequence
from tempfile import TemporaryFile, gettempdir

import numpy as np

from melody_hf.files import explaining_full_disk

BLOCK = 1 << 15  # samples of each channel: few enough for the processor's cache
IN_MEMORY = 1 << 24  # samples in all, above which an array is long: 3 minutes of stereo
_RELEASE_EVERY = 1 << 21


class _Mapping(mmap.mmap):
    """Ours. Releasing a caller's own mapping could undo their changes to it."""


def blocks(samples: np.ndarray, size: int = BLOCK) -> Iterator[np.ndarray]:
    """Views of (..., N) along its last axis, at least one."""
    for start in range(0, samples.shape[-1] or 1, size):
        yield samples[..., start : start + size]
        if (start + size) % _RELEASE_EVERY < size:
            release(samples)
    release(samples)


def rows(samples: np.ndarray) -> Iterator[np.ndarray]:
    """The (N,) views of (..., N)."""
    return (samples[index] for index in np.ndindex(samples.shape[:-1]))


def release(samples: np.ndarray) -> None:
    """Give back the memory of the long array that this is, or is a view of. Nothing is lost."""
    owner: object = samples
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, _Mapping) and hasattr(owner, "madvise"):  # Windows does it when it must
        owner.madvise(mmap.MADV_DONTNEED)


def concatenate(parts: Iterable[np.ndarray]) -> np.ndarray:
    """A new float32 array of (..., N) parts, along their last axis. They may be long themselves."""
    parts, first, size = iter(parts), [], 0
    for part in parts:
        first.append(part)
        size += part.size
        if size > IN_MEMORY:
            return _in_file(itertools.chain(first, parts), part.shape[:-1])
    return np.ascontiguousarray(np.concatenate(first, -1, dtype=np.float32))


def stack(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Of float32 arrays that have one shape. A single one is not copied."""
    if len(arrays) == 1:
        return arrays[0][None]
    flat = concatenate(row for array in arrays for row in rows(array))
    return flat.reshape(len(arrays), *arrays[0].shape)


def overwrite(target: np.ndarray, samples: np.ndarray) -> None:
    """`target[:] = samples`, which have the same length."""
    for block, own in zip(blocks(target), blocks(samples), strict=True):
        block[:] = own


def padded(samples: np.ndarray, before: int, after: int) -> np.ndarray:
    """A new array, with so many zeros on each side."""
    shape = samples.shape[:-1]
    return concatenate([silence(*shape, before), samples, silence(*shape, after)])


def silence(*shape: int) -> np.ndarray:
    """A part for `concatenate`, which takes no memory."""
    return np.broadcast_to(np.float32(0), shape)


def scaled(samples: np.ndarray, gain: float | np.ndarray) -> np.ndarray:
    """A new array. `gain` is the same at all times."""
    return concatenate(block * np.asarray(gain, np.float32) for block in blocks(samples))


def envelope(gains: np.ndarray, step: float, length: int, first: float = 0) -> Iterator[np.ndarray]:
    """Blocks of a line through `gains`, which are `step` samples apart from sample `first` on."""
    places, gains = first + step * np.arange(len(gains), dtype=float), gains.astype(float)
    for start in range(0, length, BLOCK):
        yield np.interp(np.arange(start, min(start + BLOCK, length)), places, gains)


def peak(samples: np.ndarray) -> float:
    """The largest magnitude, or NaN if there is one."""
    return float(np.max([np.abs(block).max(initial=0) for block in blocks(samples)]))


def _in_file(parts: Iterable[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """The length shows only at the end, so until then all rows but the first wait in `aside`."""
    where = f"long audio to the temporary folder {gettempdir()} (set by TMPDIR)"
    waiting: list[list[tuple[int, int]]] = [[] for _ in range(math.prod(shape) - 1)]
    with explaining_full_disk(where), TemporaryFile() as whole, TemporaryFile() as aside:
        for block in itertools.chain.from_iterable(map(blocks, parts)):
            first, *others = (np.ascontiguousarray(row, np.float32).data for row in rows(block))
            whole.write(first)
            for spans, row in zip(waiting, others, strict=True):
                spans.append((aside.tell(), aside.write(row)))
        for start, size in itertools.chain.from_iterable(waiting):
            aside.seek(start)
            whole.write(aside.read(size))
        whole.flush()
        mapping = _Mapping(whole.fileno(), 0)
    return np.ndarray((*shape, len(mapping) // 4 // math.prod(shape)), np.float32, mapping)
