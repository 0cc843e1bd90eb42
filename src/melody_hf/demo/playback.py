"""Sound in the one format of the page's player. Nothing is edited or downloaded from it."""

import io
from pathlib import Path

import numpy as np
import soundfile

from melody_hf.audio.channels import with_channels
from melody_hf.audio.resample import fit_length, resample

RATE, CHANNELS = 48_000, 2
PIECE_SECONDS = 3  # what the player fetches at a time
FRAME_BYTES, FULL_SCALE = 2 * CHANNELS, 2**15


def player_frames(count: int, sample_rate: int) -> int:
    return round(count * RATE / sample_rate)


def to_pcm(samples: np.ndarray) -> bytes:
    """(CHANNELS, N) floats as interleaved 16-bit frames."""
    steps = (samples.T * FULL_SCALE).round().clip(-FULL_SCALE, FULL_SCALE - 1)
    return steps.astype("<i2").tobytes()


def to_flac(pcm: bytes) -> bytes:
    """Lossless, so that pieces join without a seam."""
    content = io.BytesIO()
    soundfile.write(content, np.frombuffer(pcm, "<i2").reshape(-1, CHANNELS), RATE, format="FLAC")
    return content.getvalue()


def piece_of_wav(path: Path, start: int) -> bytes:
    """The PCM from the player's frame `start` on; empty past the end."""
    # Every rate has a sample on each whole second, and the filter needs a margin on both sides.
    second = max(0, start // RATE - 1)
    with soundfile.SoundFile(path) as file:
        rate = file.samplerate
        count = min(PIECE_SECONDS * RATE, player_frames(file.frames, rate) - start)
        if count <= 0:
            return b""
        file.seek(second * rate)
        samples = file.read((PIECE_SECONDS + 3) * rate, "float32", always_2d=True).T
    samples = resample(samples, rate, RATE)[:, start - second * RATE :]
    return to_pcm(with_channels(fit_length(samples, count), CHANNELS))
