"""Tempo, key, loop points and markers, where game engines and DAWs look for them.

libsndfile writes none of these. FFmpeg would rename the tags that it does write, and the tagging
libraries for Python are under the GPL. So for WAV, FLAC and Ogg they are added here.
"""

import itertools
import shutil
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

from melody_hf.audio import ogg

RECIPE_TAG, RECIPE_CHUNK = "MELODY_HF", b"mlhf"
RECIPE_VERSION = 2
_FLAC_COMMENTS, _FLAC_LAST = 4, 0x80
_ONE_SHOT, _HAS_ROOT, _STRETCHES = 1, 2, 4


class Markup(NamedTuple):
    """Times are in seconds. None stands for what is not known."""

    bpm: float | None = None
    key: str | None = None  # such as "F#m"
    tonic: int | None = None
    metre: tuple[int, int] | None = None
    quarter_bpm: float | None = None  # which DAWs count, whatever the metre
    loop_start: float | None = None  # the loop runs from there to the end
    markers: Sequence[tuple[float, str]] = ()
    recipe: str | None = None  # ASCII


def text_tags(markup: Markup) -> dict[str, str]:
    """Under their Vorbis names."""
    tags = {
        "BPM": markup.bpm and f"{round(markup.bpm, 3):g}",
        "INITIALKEY": markup.key,
        "TIMESIGNATURE": markup.metre and "{}/{}".format(*markup.metre),
        RECIPE_TAG: markup.recipe,
    }
    return {name: str(text) for name, text in tags.items() if text}


def add_to_wav(path: Path, markup: Markup, rate: int, length: int) -> None:
    with path.open("r+b") as file:
        is_large = file.read(4) == b"RF64"
        file.write(bytes(file.seek(0, 2) % 2))
        file.writelines(_wav_chunks(markup, rate, length))
        size = file.tell() - 8
        file.seek(20 if is_large else 4)
        file.write(struct.pack("<Q" if is_large else "<I", size))


def wav_recipe(path: Path) -> str | None:
    with path.open("rb") as file:
        if file.read(12)[8:] != b"WAVE":
            return None
        data_size = 0
        while len(header := file.read(8)) == 8:
            name, size = struct.unpack("<4sI", header)
            if name == RECIPE_CHUNK:
                return file.read(min(size, 1 << 24)).decode(errors="replace")
            start = file.tell()
            if name == b"ds64":
                data_size = int.from_bytes(file.read(16)[8:], "little") % 2**48
            size = data_size if name == b"data" and data_size else size
            file.seek(start + size + size % 2)
    return None


def copy_with_comments(
    source: BinaryIO, target: BinaryIO, markup: Markup, rate: int, length: int
) -> None:
    """Of a FLAC or Ogg Vorbis file that libsndfile wrote."""
    tags = text_tags(markup)
    if markup.loop_start is not None:
        start = round(markup.loop_start * rate)
        tags |= {"LOOPSTART": str(start), "LOOPLENGTH": str(length - start)}
    for number, (seconds, name) in enumerate(markup.markers[:1000]):
        minutes, milliseconds = divmod(round(1000 * seconds), 60_000)
        time = f"{minutes // 60:02d}:{minutes % 60:02d}:{milliseconds / 1000:06.3f}"
        tags |= {f"CHAPTER{number:03d}": time, f"CHAPTER{number:03d}NAME": name}
    is_flac = source.read(4) == b"fLaC"
    source.seek(0)
    (_copy_flac if is_flac else _copy_ogg)(source, target, tags)


def _chunk(name: bytes, content: bytes) -> bytes:
    return name + struct.pack("<I", len(content)) + content + bytes(len(content) % 2)


def _wav_chunks(markup: Markup, rate: int, length: int) -> Iterator[bytes]:
    root = 60 + (markup.tonic or 0)
    if markup.loop_start is not None:
        header = struct.pack("<9I", 0, 0, 10**9 // rate, 60, 0, 0, 0, 1, 0)
        # The last sample belongs to the loop.
        loop = struct.pack("<6I", 0, 0, round(markup.loop_start * rate), length - 1, 0, 0)
        yield _chunk(b"smpl", header + loop)
    if markup.quarter_bpm:
        flags = (_ONE_SHOT if markup.loop_start is None else _STRETCHES) | _HAS_ROOT * (
            markup.tonic is not None
        )
        count, unit = markup.metre or (4, 4)
        beats = round(length / rate * markup.quarter_bpm / 60)
        fields = flags, root, 0x8000, 0, beats, unit, count, markup.quarter_bpm
        yield _chunk(b"acid", struct.pack("<IHHfIHHf", *fields))
    if markup.markers:
        points, labels = b"", b""
        for number, (seconds, name) in enumerate(markup.markers, 1):
            place = round(seconds * rate)
            points += struct.pack("<II4sIII", number, place, b"data", 0, 0, place)
            labels += _chunk(b"labl", struct.pack("<I", number) + name.encode() + b"\0")
        yield _chunk(b"cue ", struct.pack("<I", len(markup.markers)) + points)
        yield _chunk(b"LIST", b"adtl" + labels)
    if markup.recipe:
        yield _chunk(RECIPE_CHUNK, markup.recipe.encode())


def _with_tags(comments: bytes, tags: dict[str, str]) -> bytes:
    """A Vorbis comment block is a vendor's name, a count, and that many texts. Ours go first."""
    place = 4 + int.from_bytes(comments[:4], "little")
    count = int.from_bytes(comments[place : place + 4], "little") + len(tags)
    texts = (f"{name}={text}".encode() for name, text in tags.items())
    added = b"".join(struct.pack("<I", len(text)) + text for text in texts)
    return comments[:place] + struct.pack("<I", count) + added + comments[place + 4 :]


def _copy_flac(source: BinaryIO, target: BinaryIO, tags: dict[str, str]) -> None:
    target.write(source.read(4))
    kind = 0
    while not kind & _FLAC_LAST:
        kind = source.read(1)[0]
        block = source.read(int.from_bytes(source.read(3)))
        if kind & ~_FLAC_LAST == _FLAC_COMMENTS:
            block = _with_tags(block, tags)
        target.write(bytes([kind]) + len(block).to_bytes(3) + block)
    shutil.copyfileobj(source, target)


def _copy_ogg(source: BinaryIO, target: BinaryIO, tags: dict[str, str]) -> None:
    pages = ogg.read_pages(source)
    first = next(pages)
    comments, codebooks = ogg.read_packets(pages, 2)
    packets = comments[:7] + _with_tags(comments[7:], tags), codebooks
    headers = [
        page for each in packets for page in ogg.header_pages(each, bytes(first[ogg.SERIAL]))
    ]
    for number, page in enumerate(itertools.chain([first], headers, pages)):
        page[ogg.NUMBER] = struct.pack("<I", number)
        target.write(ogg.sealed(page))
