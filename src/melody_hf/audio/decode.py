"""Decoding an audio file of any common format through the FFmpeg that PyAV carries."""

import contextlib
import io
import itertools
import os
import types
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, Self

import av
import numpy as np
import soundfile

from melody_hf.audio.blocks import blocks
from melody_hf.audio.markup import Markup, from_tags
from melody_hf.audio.mp3 import FRAMES
from melody_hf.audio.ogg import find_links, find_sound
from melody_hf.audio.resample import resample_blocks
from melody_hf.audio.wav import is_cut_short, with_wav_chunks
from melody_hf.files import PathLike
from melody_hf.notices import warn

_BLOCK = 1 << 16
_DTYPES = {"u8": "u1", "s16": "i2", "s32": "i4", "s64": "i8", "flt": "f4", "dbl": "f8"}
_SMALL_OGG = 1 << 17  # bytes: more than one page of sound
_MAX_DAMAGE = 0.02  # share of packets; playable MP3s often carry a broken frame or a stray tag
_STATE_THEIR_LENGTH = {"flac", "aiff", "mov"}  # other containers only estimate it
LOWEST_RATE, HIGHEST_RATE = 1000, 768_000
_TAG_NAMES = {frame.lower(): name for name, frame in FRAMES.items()} | {
    "encoder": "software",
    "author": "artist",  # AIFF's
    "loop_start": "loopstart",
    "loop_end": "loopend",
}
# PyAV 19 always escapes the bytes of a tag that are not UTF-8, and takes no such argument. PyAV 18,
# the last for Python 3.11, fails on them without it.
_ESCAPE_TAGS: Any = {"metadata_errors": "surrogateescape"} if av.__version__[:3] == "18." else {}


class AudioFile:
    """A file or its bytes, decoded block by block. The format is told by content. Use a `with`."""

    def __init__(self, source: PathLike | bytes, name: str | None = None) -> None:
        self.name = name or ("the audio" if isinstance(source, bytes) else os.fspath(source))
        with contextlib.ExitStack() as stack:
            file = stack.enter_context(_open(source))
            self._file, self._head = file, file.read(_SMALL_OGG)
            if not self._head:
                raise ValueError(f"Cannot read {self.name}: the file is empty.")
            if not file.seekable():
                raise ValueError(f"Cannot read {self.name}: it is a pipe. Save it to a file first.")
            size = file.seek(0, io.SEEK_END)
            is_ogg = self._head.startswith(b"OggS")
            starts, self._is_cut = find_links(file) if is_ogg else ([0], is_cut_short(file, size))
            self._is_small_ogg = is_ogg and size - find_sound(file) < _SMALL_OGG
            self._links = list(itertools.pairwise([*starts, size]))
            # FFmpeg may misread even the first link of a chained Ogg when it can see the others.
            first = io.BytesIO(self._link(0)) if len(self._links) > 1 else file
            first.seek(0)
            self._container = stack.enter_context(self._demuxer(first))
            codecs = ((each, each.codec_context) for each in self._container.streams.audio)
            streams = [each for each, own in codecs if own and own.sample_rate and own.channels]
            if not streams:
                raise self._unreadable("it has no sound that can be decoded")
            self._stream, self._codec = streams[0], streams[0].codec_context
            self.sample_rate: int = self._codec.sample_rate
            self.channels: int = self._codec.channels
            check_sample_rate(self.sample_rate, self.name)
            self._resources = stack.pop_all()

    def _demuxer(self, file: BinaryIO) -> av.container.InputContainer:
        # With no protocol allowed, a playlist cannot make FFmpeg open other files or addresses.
        options = {"protocol_whitelist": "none"}
        try:
            return av.open(_nameless(file), "r", options=options, **_ESCAPE_TAGS)
        except (av.FFmpegError, OSError) as error:
            raise self._unreadable("it is damaged, or not audio") from error

    def _link(self, index: int) -> bytes:
        start, end = self._links[index]
        self._file.seek(start)
        return self._file.read(end - start)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._resources.close()

    @property
    def tags(self) -> dict[str, str]:
        """The file's own tags, under the same lower-case names in every format."""
        tags = self._container.metadata | self._stream.metadata
        texts = {_tag_text(name).lower(): _tag_text(text) for name, text in tags.items()}
        renamed = {_TAG_NAMES[name]: texts.pop(name) for name in _TAG_NAMES if name in texts}
        return renamed | texts

    def read_markup(self) -> Markup:
        """All that the file says besides its samples."""
        markers = tuple(
            (float(each["start"] * each["time_base"]), _tag_text(each["metadata"].get("title", "")))
            for each in self._container.chapters()
            if each["time_base"]
        )
        markup = from_tags(self.tags, self.sample_rate)
        place = self._file.tell()  # where FFmpeg reads on
        markup = with_wav_chunks(markup, self._file, self.sample_rate)
        cover = self._read_cover()
        self._file.seek(place)
        has_floats = self._codec.name.startswith(("pcm_f", "pcm_s32"))
        return replace(markup, markers=markers, cover=cover, has_floats=has_floats)

    def _read_cover(self) -> bytes | None:
        attached = av.stream.Disposition.attached_pic
        pictures = [s.index for s in self._container.streams.video if s.disposition & attached]
        if not pictures:
            return None
        self._file.seek(0)
        with self._demuxer(self._file) as second:  # the first would skip sound to reach it
            cover = bytes(next(second.demux(second.streams[pictures[0]])))
        return cover if cover.startswith((b"\x89PNG", b"\xff\xd8")) else None

    @property
    def stated_seconds(self) -> float:
        """The length in the header: 0 if unknown, and in some formats only an estimate."""
        return float((self._stream.duration or 0) * (self._stream.time_base or 0))

    def blocks(self) -> Iterator[np.ndarray]:
        """Yield float32 (channels, N) blocks, once. Damage may show only after the last."""
        length = 0
        try:
            for interleaved in self._interleaved():
                block = np.ascontiguousarray(interleaved.T)
                check_finite(block, self.name)
                length += len(interleaved)
                yield block
        except (av.FFmpegError, soundfile.LibsndfileError) as error:
            seconds = length / self.sample_rate
            raise self._unreadable(f"it is damaged after {seconds:.1f} s") from error
        if length == 0:
            raise ValueError(f"Cannot read {self.name}: it is empty, with no samples.")
        self._check_whole(length / self.sample_rate)

    def _check_whole(self, seconds: float) -> None:
        container = self._container.format.name.partition(",")[0]
        stated = self.stated_seconds
        if container == "matroska" and not self._container.streams.video:
            stated = (self._container.duration or 0) / av.time_base
        is_short = seconds < 0.98 * stated - 0.2
        if is_short and container in _STATE_THEIR_LENGTH:
            raise self._unreadable(f"it is cut short, at {seconds:.1f} s of {stated:.1f} s")
        # An MP3 states its length only in a Xing or Info frame.
        is_counted_mp3 = container == "mp3" and (b"Xing" in self._head or b"Info" in self._head)
        if self._is_cut or (is_short and (is_counted_mp3 or container in ("au", "matroska"))):
            warn(
                f"{self.name} is cut short: only its first {seconds:.1f} s are there. "
                "Copy or export it again to get the rest."
            )

    def _interleaved(self) -> Iterator[np.ndarray]:
        """(N, channels) blocks of every link, at the rate and channels of the first."""
        if len(self._links) == 1:
            yield from self._decoded()
            return
        for index in range(len(self._links)):
            with AudioFile(self._link(index), self.name) as link:
                for block in resample_blocks(link._decoded(), link.sample_rate, self.sample_rate):
                    if block.shape[1] != self.channels:
                        block = block.mean(1, keepdims=True).repeat(self.channels, 1)
                    yield block

    def _decoded(self) -> Iterator[np.ndarray]:
        # FFmpeg gets the length of an Ogg Vorbis file wrong when all its sound lies on one page.
        is_vorbis = (self._container.format.name, self._codec.name) == ("ogg", "vorbis")
        if is_vorbis and self._is_small_ogg and not self._is_cut:
            with soundfile.SoundFile(io.BytesIO(self._link(0))) as file:
                while len(block := file.read(_BLOCK, "float32", always_2d=True)):
                    yield block
            return
        # MP3s joined end to end may change their rate or channels midway.
        layout = None
        for (_, channels, rate), run in itertools.groupby(self._frames(), _form):
            frames = _gathered(run)
            if rate != self.sample_rate or (layout and channels != layout.nb_channels):
                converter = av.AudioResampler("flt", layout, self.sample_rate)
                flushed = itertools.chain(frames, [None])
                frames = itertools.chain.from_iterable(map(converter.resample, flushed))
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


def _tag_text(escaped: str) -> str:
    """RIFF, AIFF and ID3v1 predate UTF-8. Their text is Latin-1, which Windows extends."""
    if escaped.encode(errors="ignore").decode() == escaped:
        return escaped
    return escaped.encode(errors="surrogateescape").decode("cp1252", errors="replace")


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
    dtype, channels = _DTYPES[frame.format.packed.name], frame.layout.nb_channels
    count = frame.samples * channels // len(frame.planes)  # one plane, or one for each channel
    planes = [np.frombuffer(memoryview(plane), dtype, count) for plane in frame.planes]
    samples = np.stack(planes).T if frame.format.is_planar else planes[0].reshape(-1, channels)
    return full_scale(samples)


def full_scale(samples: np.ndarray) -> np.ndarray:
    """A float32 copy, in which the range of an integer type becomes ±1."""
    floats = samples.astype(np.float32)
    if samples.dtype.kind != "f":
        floats /= 2.0 ** (8 * samples.dtype.itemsize - 1)
    return floats - 1 if samples.dtype.kind == "u" else floats


def _nameless(file: BinaryIO) -> Any:
    """The file without its name, whose extension would sway FFmpeg's choice of format.

    The methods are the built-in ones: PyAV would swallow a Ctrl-C that arrived in Python code
    called from FFmpeg.
    """
    return types.SimpleNamespace(read=file.read, seek=file.seek, tell=file.tell)


def _open(path: PathLike | bytes) -> BinaryIO:
    if isinstance(path, bytes):
        return io.BytesIO(path)
    try:
        return Path(path).expanduser().open("rb")
    except OSError as error:
        raise type(error)(
            f"Cannot read {os.fspath(path)}: {error.strerror}. Name a readable audio file."
        ) from error


def check_finite(samples: np.ndarray, name: str) -> None:
    if not all(np.isfinite(block).all() for block in blocks(samples)):
        raise ValueError(
            f"Cannot read {name}: it has non-finite samples (NaN or infinity). Remove them first."
        )


def check_sample_rate(rate: int, name: str) -> None:
    """Resampling from an absurd rate would take all the memory there is."""
    if not LOWEST_RATE <= rate <= HIGHEST_RATE:
        raise ValueError(
            f"Cannot read {name}: its sample rate of {rate:,} Hz is outside the limits of "
            f"{LOWEST_RATE:,} to {HIGHEST_RATE:,}. Correct the rate, or export it again."
        )
