"""From one recording of any length to levelled mono clips, holding only one clip in memory."""

import contextlib
import dataclasses
import itertools
import math
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np

from melody_hf.audio.beats import Beat, estimate_beat
from melody_hf.audio.decode import AudioFile
from melody_hf.audio.loudness import TARGET_RMS, soft_limit
from melody_hf.audio.read import load_audio
from melody_hf.audio.resample import resample_blocks
from melody_hf.data.labels import Labels
from melody_hf.data.layout import SAMPLE_RATE

MAX_CLIP = 30 * SAMPLE_RATE
_SILENCE = 3e-4  # -70 dBFS
_MAX_PEAK = 1.25  # the limiter rounds this off without flattening it; peakier music stays under the target level
_MIN_RATE = 1000
_SPOOL_BYTES = 8 << 20


@dataclasses.dataclass(frozen=True)
class Decoded:
    """A whole recording as mono float32 in a temporary file: its level is known only at its end."""

    spool: IO[bytes]
    length: int
    gain: float
    file_tags: Mapping[str, str]

    def clips(self) -> Iterator[tuple[int, np.ndarray]]:
        """The start and the levelled samples of near-equal pieces, but for the silent ones."""
        count = math.ceil(self.length / MAX_CLIP)
        self.spool.seek(0)
        for start, end in itertools.pairwise(
            self.length * piece // max(count, 1) for piece in range(count + 1)
        ):
            samples = np.frombuffer(self.spool.read(4 * (end - start)), np.float32)
            if samples.std() > _SILENCE:
                yield start, soft_limit(samples * np.float32(self.gain))


class UnreadableError(ValueError):
    """The fault is the recording's, and not, like a full disk, the run's."""


@contextlib.contextmanager
def decoded(audio: Path | Mapping[str, Any], name: str, scratch: Path) -> Iterator[Decoded]:
    file_tags: dict[str, str] = {}
    length, energy, peak = 0, 0.0, 0.0
    with tempfile.SpooledTemporaryFile(_SPOOL_BYTES, dir=str(scratch)) as spool:
        for block in _mono_blocks(audio, name, file_tags):
            spool.write(block.data)
            length += len(block)
            energy += float(np.square(block, dtype=np.float64).sum())
            peak = max(peak, float(np.abs(block).max(initial=0)))
        gain = min(TARGET_RMS / math.sqrt(energy / length), _MAX_PEAK / peak) if energy else 1.0
        yield Decoded(spool, length, gain, file_tags)


def clip_beat(samples: np.ndarray, start: int, labels: Labels) -> Beat | None:
    """The recording's given beat as seen from this clip, with whatever was not given estimated."""
    if labels.bpm == 0:
        return None
    if labels.bpm is not None and labels.first_beat is not None:
        return Beat(labels.bpm, labels.beats_per_bar or 4, labels.first_beat - start / SAMPLE_RATE)
    return estimate_beat(samples, SAMPLE_RATE, bpm=labels.bpm, beats_per_bar=labels.beats_per_bar)


def _mono_blocks(
    audio: Path | Mapping[str, Any], name: str, file_tags: dict[str, str]
) -> Iterator[np.ndarray]:
    """Yield blocks at our rate, and fill `file_tags`."""
    try:
        if isinstance(audio, Path) or audio.get("bytes") is not None:
            with AudioFile(audio if isinstance(audio, Path) else audio["bytes"], name) as file:
                file_tags.update(file.tags)
                yield from _mixed(file.blocks(), file.sample_rate, name)
        else:
            samples, rate = load_audio(audio, max_seconds=math.inf)
            yield from _mixed([samples], rate, name)
    except (ValueError, OSError) as error:
        raise UnreadableError(str(error)) from error


def _mixed(blocks: Iterable[np.ndarray], rate: int, name: str) -> Iterator[np.ndarray]:
    if rate < _MIN_RATE:
        raise ValueError(
            f"Cannot use {name}: a sample rate of {rate} Hz holds no music. Its header may be damaged."
        )
    return resample_blocks(
        (block[0] if len(block) == 1 else block.mean(axis=0) for block in blocks), rate, SAMPLE_RATE
    )
