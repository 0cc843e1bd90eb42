"""The tags of FLAC and Ogg Vorbis files.

libsndfile writes only ten fixed tags, FFmpeg changes the length of an Ogg file when it copies one,
and the tagging libraries for Python are under the GPL. So they are put in here.
"""

import base64
import itertools
import re
import shutil
import struct
from typing import BinaryIO

from melody_hf.audio import ogg
from melody_hf.audio.markup import Markup, picture_format, to_tags

_NAMES = {  # where FFmpeg's differ
    "software": "encoder",
    "track": "tracknumber",
    "disc": "discnumber",
    "album_artist": "albumartist",
}
_FLAC_COMMENTS, _FLAC_PICTURE, _FLAC_LAST = 4, 6, 0x80
_FRONT_COVER = 3
_MAX_CHAPTERS = 1000


def copy_flac(source: BinaryIO, target: BinaryIO, markup: Markup, rate: int) -> None:
    """A file that libsndfile wrote, with `markup` in place of its comments."""
    target.write(source.read(4))
    kind = 0
    while not kind & _FLAC_LAST:
        kind = source.read(1)[0]
        block = source.read(int.from_bytes(source.read(3)))
        if kind & ~_FLAC_LAST == _FLAC_COMMENTS:
            if markup.cover:
                target.write(_flac_block(_FLAC_PICTURE, _picture(markup.cover)))
            block = _replaced(block, _comments(markup, rate))
        target.write(_flac_block(kind, block))
    shutil.copyfileobj(source, target)


def copy_ogg(source: BinaryIO, target: BinaryIO, markup: Markup, rate: int) -> None:
    """A file that libsndfile wrote, with `markup` in place of its comments."""
    comments = _comments(markup, rate)
    if markup.cover:
        comments.append(b"METADATA_BLOCK_PICTURE=" + base64.b64encode(_picture(markup.cover)))
    pages = ogg.read_pages(source)
    first = next(pages)
    old, codebooks = ogg.read_packets(pages, 2)
    new = old[:7] + _replaced(old[7:], comments) + b"\1"  # between "\3vorbis" and a framing bit
    serial = bytes(first[ogg.SERIAL])
    headers = [page for packet in (new, codebooks) for page in ogg.header_pages(packet, serial)]
    for number, page in enumerate(itertools.chain([first], headers, pages)):
        page[ogg.NUMBER] = struct.pack("<I", number)
        target.write(ogg.sealed(page))


def _comments(markup: Markup, rate: int) -> list[bytes]:
    tags = to_tags(markup, rate)
    for number, (seconds, name) in enumerate(markup.markers[:_MAX_CHAPTERS]):
        minutes, milliseconds = divmod(round(1000 * seconds), 60_000)
        time = f"{minutes // 60:02d}:{minutes % 60:02d}:{milliseconds / 1000:06.3f}"
        tags |= {f"chapter{number:03d}": time, f"chapter{number:03d}name": name}
    return [f"{_field(name)}={text}".encode() for name, text in tags.items()]


def _field(name: str) -> str:
    """Only printable ASCII is allowed, and no "="."""
    return re.sub("[^ -<>-}]", "_", _NAMES.get(name, name)).upper()


def _replaced(block: bytes, comments: list[bytes]) -> bytes:
    """A block of comments is a vendor's name, a count, and that many texts, each after its size."""
    vendor = block[: 4 + int.from_bytes(block[:4], "little")]
    texts = b"".join(struct.pack("<I", len(text)) + text for text in comments)
    return vendor + struct.pack("<I", len(comments)) + texts


def _picture(cover: bytes) -> bytes:
    kind = f"image/{picture_format(cover)}".encode()
    unstated = bytes(20)  # a description, width, height, depth and number of colours
    header = struct.pack(">II", _FRONT_COVER, len(kind)) + kind + unstated
    return header + struct.pack(">I", len(cover)) + cover


def _flac_block(kind: int, content: bytes) -> bytes:
    if len(content) >= 2**24:
        raise ValueError("FLAC cannot hold 16 MB of tags or of cover art. Save as WAV or Ogg.")
    return bytes([kind]) + len(content).to_bytes(3) + content
