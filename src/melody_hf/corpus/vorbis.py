"""Writing Ogg Vorbis whose bytes depend on the audio alone."""

import io
import zlib

import numpy as np
import soundfile

_BLOCK = 1 << 16  # libsndfile crashes on long writes
_BITS_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def encode_vorbis(audio: np.ndarray, rate: int) -> bytes:
    """(channels, N) at quality 9 of 10: about 85 kbit/s for mono at 24 kHz."""
    buffer = io.BytesIO()
    with soundfile.SoundFile(
        buffer, "w", rate, len(audio), format="OGG", compression_level=0.1
    ) as file:
        for start in range(0, audio.shape[1], _BLOCK):
            file.write(audio[:, start : start + _BLOCK].T)
    return _without_serial_numbers(bytearray(buffer.getvalue()))


def _without_serial_numbers(stream: bytearray) -> bytes:
    """libsndfile numbers each stream at random. RFC 3533 gives the layout of a page."""
    start = 0
    while start < len(stream):
        body = start + 27 + stream[start + 26]
        end = body + sum(stream[start + 27 : body])
        stream[start + 14 : start + 18] = stream[start + 22 : start + 26] = bytes(4)
        # Ogg's checksum is zlib's, with the bits in the other order and nothing inverted.
        checksum = zlib.crc32(stream[start:end].translate(_BITS_REVERSED), 2**32 - 1) ^ 2**32 - 1
        stream[start + 22 : start + 26] = checksum.to_bytes(4, "big").translate(_BITS_REVERSED)
        start = end
    return bytes(stream)
