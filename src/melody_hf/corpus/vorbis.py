"""Writing Ogg Vorbis whose bytes depend on the audio alone."""

import io

import numpy as np
import soundfile

from melody_hf.audio import ogg

_BLOCK = 1 << 16  # libsndfile crashes on long writes


def encode_vorbis(audio: np.ndarray, rate: int) -> bytes:
    """(channels, N) at quality 9 of 10: about 85 kbit/s for mono at 24 kHz."""
    buffer = io.BytesIO()
    with soundfile.SoundFile(
        buffer, "w", rate, len(audio), format="OGG", compression_level=0.1
    ) as file:
        for start in range(0, audio.shape[1], _BLOCK):
            file.write(audio[:, start : start + _BLOCK].T)
    buffer.seek(0)
    pages = list(ogg.read_pages(buffer))
    for page in pages:
        page[ogg.SERIAL] = bytes(4)  # libsndfile numbers each stream at random
    return b"".join(map(ogg.sealed, pages))
