"""A clip's full-rate stereo, which a prepared data set may keep beside its mono."""

import contextlib
import io
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO

import numpy as np
import soundfile

from melody_hf.audio.channels import Downmix
from melody_hf.data.clips import opened
from melody_hf.data.layout import SAMPLE_RATE
from melody_hf.data.source import AudioSource
from melody_hf.notices import collected

# At the mono clip's level one channel may pass full scale, so FLAC holds it this much lower.
HEADROOM = 2
_FRAME_BYTES = 8


class StereoSpool:
    """A whole recording's two channels, in a temporary file."""

    def __init__(self, file: IO[bytes], rate: int) -> None:
        self._file, self._rate = file, rate

    def clip(self, start: int, length: int, gain: float, downmix: Downmix) -> bytes:
        """As FLAC, corrected as the mono clip is. `start` and `length` count that one's samples."""
        first, last = (round(at * self._rate / SAMPLE_RATE) for at in (start, start + length))
        self._file.seek(first * _FRAME_BYTES)
        content = self._file.read((last - first) * _FRAME_BYTES)
        frames = np.frombuffer(content, np.float32).reshape(-1, 2)
        frames = (frames - downmix.offsets.T) * downmix.signs.T * (gain / HEADROOM)
        flac = io.BytesIO()
        soundfile.write(flac, frames.clip(-1, 1), self._rate, "PCM_16", format="FLAC")
        return flac.getvalue()


@contextlib.contextmanager
def spooled_stereo(audio: AudioSource, name: str, scratch: Path) -> Iterator[StereoSpool]:
    with tempfile.TemporaryFile(dir=scratch) as file:
        with collected(), opened(audio, name) as (blocks, rate, _):  # the mono reading has warned
            for block in blocks:
                file.write(block.T.astype(np.float32).tobytes())
        yield StereoSpool(file, rate)


def decode_stereo(flac: bytes) -> tuple[int, np.ndarray]:
    frames, rate = soundfile.read(io.BytesIO(flac), dtype="float32")
    return rate, np.ascontiguousarray(frames.T) * HEADROOM
