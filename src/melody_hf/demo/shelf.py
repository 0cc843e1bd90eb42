"""The takes on disk. All that the server knows of one is in its folder, so memory stays flat."""

import contextlib
import json
import os
import shutil
import time
from collections.abc import Container
from pathlib import Path
from typing import Any

import numpy as np

from melody_hf.demo import limits
from melody_hf.files import replacing

RATE, CHANNELS = 48_000, 2
FRAME_BYTES = 2 * CHANNELS
FULL_SCALE = 2**15


class TakeFolder:
    """Sound is raw 16-bit frames, so that it can be read while it is written."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.picture, self.tune = path / "picture.jpg", path / "tune"

    def read(self) -> dict[str, Any] | None:
        try:
            return dict(json.loads((self.path / "take.json").read_bytes()))
        except FileNotFoundError:
            return None

    def write(self, facts: dict[str, Any]) -> None:
        self.path.mkdir(exist_ok=True)
        with replacing(self.path / "take.json") as draft:
            draft.write_text(json.dumps(facts))

    def update(self, **facts: Any) -> None:
        self.write((self.read() or {}) | facts)

    def touch(self) -> None:
        """What was used last is deleted last."""
        with contextlib.suppress(FileNotFoundError):
            os.utime(self.path)

    def frames(self) -> int:
        try:
            return self._sound("mix").stat().st_size // FRAME_BYTES
        except FileNotFoundError:
            return 0

    def samples(self, layer: str = "mix", start: int = 0, count: int | None = None) -> np.ndarray:
        """(CHANNELS, N) floats."""
        values = -1 if count is None else count * CHANNELS
        raw = np.fromfile(self._sound(layer), "<i2", values, offset=start * FRAME_BYTES)
        return raw.reshape(-1, CHANNELS).T.astype(np.float32) / FULL_SCALE

    def append(self, samples: np.ndarray) -> None:
        with self._sound("mix").open("ab") as file:
            file.write(to_frames(samples).tobytes())

    def store(self, samples: np.ndarray, layer: str = "mix") -> None:
        with replacing(self._sound(layer)) as draft:
            draft.write_bytes(to_frames(samples).tobytes())

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)

    def _sound(self, layer: str) -> Path:
        return self.path / f"{layer}.pcm"


def to_frames(samples: np.ndarray) -> np.ndarray:
    """(CHANNELS, N) floats -> (N, CHANNELS) of 16 bits."""
    return (samples.T * FULL_SCALE).round().clip(-FULL_SCALE, FULL_SCALE - 1).astype("<i2")


class Shelf:
    """`folder` is the server's own, and holds the API's files too."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def __getitem__(self, take: str) -> TakeFolder:
        return TakeFolder(self.folder / f"take-{take}")

    def tidy(self, busy: Container[str] = ()) -> None:
        """Delete what is too old, and then what was used longest ago, until the rest fits."""
        entries = []
        for path in self.folder.iterdir():
            with contextlib.suppress(FileNotFoundError):  # another thread has deleted it
                files = [path] if path.is_file() else list(path.rglob("*"))
                entries.append((path.stat().st_mtime, sum(f.stat().st_size for f in files), path))
        total = sum(size for _, size, _ in entries)
        for used, size, path in sorted(entries):
            is_old = time.time() - used > 3600 * limits.TAKE_HOURS
            if not is_old and total <= limits.DISK_MEGABYTES * 1e6:
                return
            if path.name.removeprefix("take-") not in busy:
                path.unlink(missing_ok=True) if path.is_file() else TakeFolder(path).remove()
                total -= size
