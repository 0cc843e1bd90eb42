"""Decoding an audio file of any common format, block by block, through the FFmpeg that PyAV carries."""

import contextlib
import io
import itertools
import os
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, Self

import av
import numpy as np
import soundfile

from melody_hf.files import PathLike

_BLOCK = 1 << 16
_DTYPES = {"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}
_SMALL_OGG = 1 << 17  # bytes: more than its headers and one page
_MAX_DAMAGE = 0.02  # share of packets; playable MP3s often carry a broken frame or a stray tag
_STATE_THEIR_LENGTH = {"flac", "aiff", "mov"}  # other containers only estimate it


class AudioFile:
    """A file, or its bytes, decoded block by block. The format is told by content. Use it in a `with`."""

    def __init__(self, source: PathLike | bytes, name: str | None = None) -> None:
        self.name = name or ("the audio" if isinstance(source, bytes) else os.fspath(source))
        with contextlib.ExitStack() as stack:
            file = (
                io.BytesIO(source)
                if isinstance(source, bytes)
                else stack.enter_context(_open(source))
            )
            head = file.read(_SMALL_OGG)
            if not head:
                raise ValueError(f"Cannot read {self.name}: the file is empty.")
            if not file.seekable():
                raise ValueError(
                    f"Cannot read {self.name}: it is a pipe. Save the audio to a file first."
                )
            self._small = head if len(head) < _SMALL_OGG else None
            file.seek(0)
            try:
                # With no protocol allowed, a playlist cannot make FFmpeg open other files or addresses.
                self._container = stack.enter_context(
                    av.open(
                        _nameless(file),
                        "r",
                        options={"protocol_whitelist": "none"},
                        metadata_errors="replace",
                    )
                )
            except (av.FFmpegError, OSError) as error:
                raise self._unreadable("it is damaged, or not audio") from error
            streams = [
                s
                for s in self._container.streams.audio
                if s.codec_context and s.sample_rate and s.channels
            ]
            if not streams:
                raise self._unreadable("it has no sound that can be decoded")
            self._stream = streams[0]
            self._resources = stack.pop_all()
        self.sample_rate: int = self._stream.sample_rate

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    @property
    def tags(self) -> dict[str, str]:
        """The file's own tags, under lower-case names."""
        tags = {
            key.lower(): value
            for key, value in (self._container.metadata | self._stream.metadata).items()
        }
        return {"software": tags["encoder"]} | tags if "encoder" in tags else tags

    @property
    def stated_seconds(self) -> float:
        """The length according to the header: 0 if unknown, and in some formats only an estimate."""
        return float((self._stream.duration or 0) * (self._stream.time_base or 0))

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield float32 (channels, N) blocks, once. Damage may come to light only after the last."""
        length = 0
        try:
            for interleaved in self._interleaved():
                check_finite(interleaved, self.name)
                length += len(interleaved)
                yield np.ascontiguousarray(interleaved.T)
        except (av.FFmpegError, soundfile.LibsndfileError) as error:
            raise self._unreadable(
                f"it is damaged after {length / self.sample_rate:.1f} s"
            ) from error
        if length == 0:
            raise ValueError(f"Cannot read {self.name}: it is empty, with no samples.")
        seconds, container = (
            length / self.sample_rate,
            self._container.format.name.partition(",")[0],
        )
        if container in _STATE_THEIR_LENGTH and seconds < 0.98 * self.stated_seconds - 0.2:
            raise self._unreadable(
                f"it is cut short, at {seconds:.1f} s of {self.stated_seconds:.1f} s"
            )

    def _interleaved(self) -> Iterator[np.ndarray]:
        # FFmpeg gets the length of an Ogg Vorbis file wrong when all its sound lies on one page.
        if self._small and (self._container.format.name, self._stream.codec_context.name) == (
            "ogg",
            "vorbis",
        ):
            with soundfile.SoundFile(io.BytesIO(self._small)) as file:
                while len(block := file.read(_BLOCK, "float32", always_2d=True)):
                    yield block
            return
        # MP3s joined end to end may change their rate or channels midway.
        layout = None
        for (_, channels, rate), run in itertools.groupby(self._frames(), _form):
            frames = _gathered(run)
            if rate != self.sample_rate or (layout and channels != layout.nb_channels):
                converter = av.AudioResampler("flt", layout, self.sample_rate)
                frames = itertools.chain.from_iterable(
                    map(converter.resample, itertools.chain(frames, [None]))
                )
            for frame in frames:
                layout = layout or frame.layout
                yield _as_float(frame)

    def _frames(self) -> Iterator[av.AudioFrame]:
        packets = damaged = 0
        for packet in self._container.demux(self._stream):
            packets += 1
            try:
                yield from self._stream.decode(packet)
            except av.FFmpegError:
                damaged += 1
        if damaged > max(1, _MAX_DAMAGE * packets):
            raise self._unreadable(f"{damaged} of its {packets} packets are damaged")

    def _unreadable(self, cause: str) -> ValueError:
        return ValueError(
            f"Cannot read {self.name}: {cause}. Export it again as WAV, FLAC, MP3, Ogg or M4A."
        )


def _form(frame: av.AudioFrame) -> tuple[str, int, int]:
    return frame.format.name, frame.layout.nb_channels, frame.sample_rate


def _gathered(frames: Iterator[av.AudioFrame]) -> Iterator[av.AudioFrame]:
    queue = av.AudioFifo()
    for frame in frames:
        frame.pts = None  # else the queue refuses the gap left by a damaged packet
        queue.write(frame)
        while (block := queue.read(_BLOCK)) is not None:
            yield block
    if (rest := queue.read()) is not None:
        yield rest


def _as_float(frame: av.AudioFrame) -> np.ndarray:
    """(N, channels). PyAV's resampler could do this, but often swallows a Ctrl-C."""
    dtype, channels = np.dtype(_DTYPES[frame.format.packed.name]), frame.layout.nb_channels
    if frame.format.is_planar:
        samples = np.stack(
            [np.frombuffer(memoryview(plane), dtype, frame.samples) for plane in frame.planes]
        ).T
    else:
        samples = np.frombuffer(
            memoryview(frame.planes[0]), dtype, frame.samples * channels
        ).reshape(-1, channels)
    return full_scale(samples)


def full_scale(samples: np.ndarray) -> np.ndarray:
    """A float32 copy, in which the range of an integer type becomes ±1."""
    floats = samples.astype(np.float32)
    if samples.dtype.kind != "f":
        floats /= 2.0 ** (8 * samples.dtype.itemsize - 1)
    return floats - 1 if samples.dtype.kind == "u" else floats


def _nameless(file: BinaryIO) -> Any:
    """The file without its name, whose extension would sway FFmpeg's choice of format.

    The methods are the built-in ones: PyAV would swallow a Ctrl-C that arrived in Python code called from FFmpeg.
    """
    return types.SimpleNamespace(read=file.read, seek=file.seek, tell=file.tell)


def _open(path: PathLike) -> BinaryIO:
    try:
        return Path(path).expanduser().open("rb")
    except OSError as error:
        raise type(error)(
            f"Cannot read {os.fspath(path)}: {error.strerror}. Name a readable audio file."
        ) from error


def check_finite(samples: np.ndarray, name: str) -> None:
    if not np.isfinite(samples).all():
        raise ValueError(
            f"Cannot read {name}: it has non-finite samples (NaN or infinity). Remove them first."
        )
