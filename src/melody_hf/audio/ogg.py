"""Ogg's pages (RFC 3533), for what libsndfile offers no way to set."""

import zlib
from collections.abc import Iterator
from typing import BinaryIO

HEADER = 27
SERIAL, NUMBER, CHECKSUM = slice(14, 18), slice(18, 22), slice(22, 26)
_BITS_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def read_pages(file: BinaryIO) -> Iterator[bytearray]:
    while header := file.read(HEADER):
        sizes = file.read(header[-1])
        yield bytearray(header + sizes + file.read(sum(sizes)))


def sealed(page: bytearray) -> bytearray:
    """With its checksum, which is zlib's with the bits in the other order and nothing inverted."""
    page[CHECKSUM] = bytes(4)
    checksum = zlib.crc32(page.translate(_BITS_REVERSED), 2**32 - 1) ^ 2**32 - 1
    page[CHECKSUM] = checksum.to_bytes(4, "big").translate(_BITS_REVERSED)
    return page


def read_packets(pages: Iterator[bytearray], count: int) -> list[bytes]:
    """The next `count`, of which the last must end its page."""
    packets = [b""]
    while len(packets) <= count:
        page = next(pages)
        place = HEADER + page[HEADER - 1]
        for size in page[HEADER:place]:
            packets[-1] += page[place : place + size]
            place += size
            if size < 255:
                packets.append(b"")
    return packets[:count]


def header_pages(packet: bytes, serial: bytes) -> Iterator[bytearray]:
    """For a packet that holds no audio. They are still to be numbered and sealed."""
    sizes = [255] * (len(packet) // 255) + [len(packet) % 255]
    for first in range(0, len(sizes), 255):
        own = sizes[first : first + 255]
        position = bytes(8) if first + 255 >= len(sizes) else b"\xff" * 8
        header = b"OggS\0" + bytes([first > 0]) + position + serial + bytes(8)
        yield bytearray(header + bytes([len(own), *own]) + packet[255 * first :][: sum(own)])
