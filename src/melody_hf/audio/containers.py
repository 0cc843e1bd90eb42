"""What FFmpeg does not tell about a file: where a chained Ogg's links start, and a lost end."""

import io
import struct
from typing import BinaryIO

_OGG_HEADER = 27
_FIRST_PAGE, _LAST_PAGE = 2, 4
_UNKNOWN_SIZE = 0x7FFF0000  # programs that write to a pipe state this size or more


def ogg_links(file: BinaryIO) -> tuple[list[int], bool]:
    """The byte at which each link of an Ogg file starts, and whether the last one is cut short."""
    size = file.seek(0, io.SEEK_END)
    starts, place, flags = [0], 0, _FIRST_PAGE
    while place < size:
        file.seek(place)
        header = file.read(_OGG_HEADER)
        if len(header) < _OGG_HEADER or not header.startswith(b"OggS"):
            return starts, False  # a tag or damage, which the decoder will judge
        if header[5] & _FIRST_PAGE and not flags & _FIRST_PAGE:
            starts.append(place)
        flags = header[5]
        place += _OGG_HEADER + header[26] + sum(file.read(header[26]))
    return starts, place > size or not flags & _LAST_PAGE


def is_cut_short(head: bytes, size: int) -> bool:
    """Whether the header of a WAV, RF64, Wave64 or CAF file promises more than its `size` bytes."""
    promised = 0
    if head.startswith((b"RIFF", b"RIFX")) and head[8:12] == b"WAVE":
        order, place = "<I" if head.startswith(b"RIFF") else ">I", 12
        while place + 8 <= len(head):
            (length,) = struct.unpack_from(order, head, place + 4)
            if head[place : place + 4] == b"data":
                promised = place + 8 + length if length < _UNKNOWN_SIZE else 0
                break
            place += 8 + length + length % 2
    elif head.startswith(b"RF64") and head[12:16] == b"ds64":
        promised = int.from_bytes(head[20:28], "little", signed=True)
    elif head.startswith(b"riff"):
        promised = int.from_bytes(head[16:24], "little", signed=True)
    elif head.startswith(b"caff") and (place := head.find(b"data")) > 0:
        promised = place + int.from_bytes(head[place + 4 : place + 12], "big", signed=True)
    return size + 1 < promised < 2**62
