"""Ogg's pages (RFC 3533), for what libsndfile cannot set and FFmpeg does not tell."""

import io
import zlib
from collections.abc import Iterator
from typing import BinaryIO

HEADER = 27
POSITION, SERIAL, NUMBER, CHECKSUM = slice(6, 14), slice(14, 18), slice(18, 22), slice(22, 26)
_FIRST_PAGE, _LAST_PAGE = 2, 4
_BITS_REVERSED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))


def read_pages(file: BinaryIO) -> Iterator[bytearray]:
    while header := file.read(HEADER):
        sizes = file.read(header[-1])
        yield bytearray(header + sizes + file.read(sum(sizes)))


def find_links(file: BinaryIO) -> tuple[list[int], bool]:
    """The byte at which each link of an Ogg file starts, and whether the last one is cut short."""
    size = file.seek(0, io.SEEK_END)
    starts, place, flags = [0], 0, _FIRST_PAGE
    while place < size:
        file.seek(place)
        header = file.read(HEADER)
        if len(header) < HEADER or not header.startswith(b"OggS"):
            return starts, False  # a tag or damage, which the decoder will judge
        if header[5] & _FIRST_PAGE and not flags & _FIRST_PAGE:
            starts.append(place)
        flags = header[5]
        place += HEADER + header[26] + sum(file.read(header[26]))
    return starts, place > size or not flags & _LAST_PAGE


def find_sound(file: BinaryIO) -> int:
    """The byte at which the headers end, which tags may make long."""
    place = file.seek(0)
    for page in read_pages(file):
        if (
            not page.startswith(b"OggS")
            or int.from_bytes(page[POSITION], "little", signed=True) > 0
        ):
            break
        place += len(page)
    return place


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
