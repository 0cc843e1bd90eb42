"""Byte ranges of a prepared data set's files, from a disk or from any fsspec address."""

from pathlib import Path
from typing import Any

import pyarrow as pa

from melody_hf.files import PathLike

Folder = Path | str  # a string is an address, such as s3://bucket/prepared

_KEPT_MAPS = 128  # so that a small data set's files are mapped only once
_MOST_AHEAD = 32 << 20  # bytes


def is_address(source: PathLike) -> bool:
    return "://" in str(source)


def read_whole(folder: Folder, name: str) -> bytes:
    if isinstance(folder, Path):
        return (folder / name).read_bytes()
    files, root = _file_system(folder)
    return files.cat_file(f"{root}/{name}")


class RangeReader:
    """`sizes` are the files' own, by name. No file stays open."""

    def __init__(self, folder: Folder, sizes: dict[str, int]) -> None:
        self.folder, self.sizes = folder, sizes
        self._maps: dict[str, pa.Buffer] = {}
        self._fetched = "", 0, pa.py_buffer(b"")  # the last request's file, start and answer

    def read(self, name: str, start: int = 0, count: int | None = None) -> pa.Buffer:
        """From a disk the bytes are mapped, so only those that are used are read."""
        count = self.sizes[name] - start if count is None else count
        try:
            if isinstance(self.folder, str):
                return self._fetch(self.folder, name, start, count)
            return self._map(name).slice(start, count)
        except (FileNotFoundError, EOFError) as error:
            raise OSError(
                f"{self.folder}/{name} is missing or cut short. Copy the folder, or prepare it, "
                "again."
            ) from error

    def _map(self, name: str) -> pa.Buffer:
        if (content := self._maps.get(name)) is None:
            with pa.memory_map(f"{self.folder}/{name}") as file:
                content = file.read_buffer()
            if content.size != self.sizes[name]:
                raise EOFError
            if len(self._maps) < _KEPT_MAPS:
                self._maps[name] = content
        return content

    def _fetch(self, address: str, name: str, start: int, count: int) -> pa.Buffer:
        """While a file is read in order, each request is twice as large as the one before."""
        last_name, first, held = self._fetched
        goes_on = name == last_name and first <= start <= first + held.size
        if goes_on and start + count <= first + held.size:
            return held.slice(start - first, count)
        wanted = max(count, min(2 * held.size, _MOST_AHEAD) if goes_on else 0)
        files, root = _file_system(address)
        with files.open(f"{root}/{name}", cache_type="none", size=self.sizes[name]) as file:
            file.seek(start)
            held = pa.py_buffer(file.read(wanted))
        if held.size < count:
            raise EOFError
        self._fetched = name, start, held
        return held.slice(0, count)


def _file_system(address: str) -> tuple[Any, str]:
    """Asked for at every read, since a forked worker cannot use its parent's connections."""
    import fsspec

    try:
        files, root = fsspec.url_to_fs(address)
    except ImportError as error:  # fsspec names the package to install
        raise OSError(f"Cannot read {address}: {error}") from error
    return files, root.rstrip("/")
