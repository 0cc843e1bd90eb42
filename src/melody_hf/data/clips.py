"""From one recording of any length to levelled mono clips, holding only one clip in memory."""

import contextlib
import dataclasses
import itertools
import math
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO

import numpy as np

from melody_hf.analysis.beats import Beat, estimate_beat
from melody_hf.audio.channels import ChannelStatistics, Downmix
from melody_hf.audio.decode import AudioFile
from melody_hf.audio.loudness import TARGET_RMS, soft_limit
from melody_hf.audio.read import load_audio
from melody_hf.audio.resample import resample_blocks
from melody_hf.data.labels import Labels
from melody_hf.data.layout import SAMPLE_RATE
from melody_hf.data.source import AudioSource
from melody_hf.notices import collected

MAX_CLIP = 30 * SAMPLE_RATE
_SILENCE = 3e-4  # -70 dBFS
# The limiter rounds this off without flattening it; peakier music stays under the target level.
_MAX_PEAK = 1.25
_SPOOL_BYTES = 8 << 20
Tags = Mapping[str, str]


@dataclasses.dataclass(frozen=True)
class Decoded:
    """A whole recording as mono float32 in a temporary file: its level is known only at its end."""

    spool: IO[bytes]
    length: int
    gain: float
    file_tags: Tags
    downmix: Downmix  # that made it

    def clips(self) -> Iterator[tuple[int, np.ndarray]]:
        """The start and the levelled samples of near-equal pieces, but for the silent ones."""
        count = math.ceil(self.length / MAX_CLIP)
        self.spool.seek(0)
        edges = [self.length * piece // max(count, 1) for piece in range(count + 1)]
        for start, end in itertools.pairwise(edges):
            samples = np.frombuffer(self.spool.read(4 * (end - start)), np.float32)
            if samples.std() > _SILENCE:
                yield start, soft_limit(samples * np.float32(self.gain))


class UnusableError(ValueError):
    """The fault is the recording's, and not, like a full disk, the run's."""

    def __init__(self, reason: str, message: str) -> None:
        super().__init__(message)
        self.reason = reason  # as in `Report.skipped`


@contextlib.contextmanager
def decoded(audio: AudioSource, name: str, scratch: Path) -> Iterator[Decoded]:
    with tempfile.SpooledTemporaryFile(_SPOOL_BYTES, dir=str(scratch)) as spool:
        reader = _MonoReader(audio, name)
        length, gain = _spool(reader.blocks(None), spool)
        # Only the whole recording shows a DC offset, or channels that cancel. Both are rare.
        if not (downmix := reader.statistics.downmix()).is_plain_mean:
            with collected():  # the first reading gave its warnings
                length, gain = _spool(reader.blocks(downmix), spool)
        yield Decoded(spool, length, gain, reader.tags, downmix)


def _spool(blocks: Iterable[np.ndarray], spool: IO[bytes]) -> tuple[int, float]:
    """Write the blocks. Returns their length, and the gain to the working level."""
    length, energy, peak = 0, 0.0, 0.0
    spool.seek(0)
    for block in blocks:
        spool.write(block.data)
        length += len(block)
        energy += float(np.square(block, dtype=np.float64).sum())
        peak = max(peak, float(np.abs(block).max(initial=0)))
    if not energy:
        return length, 1.0
    return length, min(TARGET_RMS / math.sqrt(energy / length), _MAX_PEAK / peak)


def clip_beat(samples: np.ndarray, start: int, labels: Labels) -> Beat | None:
    """The recording's given beat as seen from this clip, with whatever was not given estimated."""
    if labels.bpm == 0:
        return None
    if labels.bpm is not None and labels.first_beat is not None:
        return Beat(labels.bpm, labels.beats_per_bar or 4, labels.first_beat - start / SAMPLE_RATE)
    return estimate_beat(samples, SAMPLE_RATE, bpm=labels.bpm, beats_per_bar=labels.beats_per_bar)


@contextlib.contextmanager
def opened(audio: AudioSource, name: str) -> Iterator[tuple[Iterable[np.ndarray], int, Tags]]:
    """The blocks, sample rate and tags of a file or of a `datasets` audio row."""
    if isinstance(audio, Path) or audio.get("bytes") is not None:
        with AudioFile(audio if isinstance(audio, Path) else audio["bytes"], name) as file:
            yield file.blocks(), file.sample_rate, file.tags
    else:
        samples, rate, _ = load_audio(audio, max_seconds=math.inf)
        yield [samples], rate, {}


class _MonoReader:
    """Reads a recording as mono at our rate, and notes its tags and its channels' statistics."""

    def __init__(self, audio: AudioSource, name: str) -> None:
        self.audio, self.name = audio, name
        self.tags: Tags = {}
        self.statistics = ChannelStatistics(1)

    def blocks(self, downmix: Downmix | None) -> Iterator[np.ndarray]:
        """Without a `downmix`, the channels are averaged."""
        try:
            with opened(self.audio, self.name) as (blocks, rate, self.tags):
                yield from resample_blocks(self._mixed(blocks, downmix), rate, SAMPLE_RATE)
        except (ValueError, OSError) as error:
            raise UnusableError("unreadable", str(error)) from error

    def _mixed(self, blocks: Iterable[np.ndarray], downmix: Downmix | None) -> Iterator[np.ndarray]:
        for index, block in enumerate(blocks):
            if index == 0:
                self.statistics = ChannelStatistics(len(block))
            self.statistics.add(block)
            yield block.mean(0) if downmix is None else downmix(block)
