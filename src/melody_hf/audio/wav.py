"""The chunks of a WAV file in which game engines and DAWs look for a loop, a tempo and markers.

Neither FFmpeg nor soundfile writes them, and FFmpeg reads only the markers.
"""

import struct
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from melody_hf.audio.markup import Markup

_RECIPE, _SCORE = b"mlhf", b"mlsc"
_SAMPLER = struct.Struct("<28xI4x8x2I8x")  # the number of loops; the first's first and last sample
_ACID = struct.Struct("<IHHfIHHf")
_ONE_SHOT, _HAS_ROOT, _STRETCHES = 1, 2, 4
_MIDDLE_C = 60
_UNKNOWN_SIZE = 0x7FFF0000  # programs that write to a pipe state this size or more
_MAX_CHUNKS, _MAX_CHUNK_BYTES = 1000, 1 << 24


def add_to_wav(path: Path, markup: Markup, id3: bytes, rate: int, length: int) -> None:
    with path.open("r+b") as file:
        is_large = file.read(4) == b"RF64"
        file.write(bytes(file.seek(0, 2) % 2))
        file.writelines([*_chunks(markup, rate, length), _chunk(b"id3 ", id3)])
        size = file.tell() - 8
        file.seek(20 if is_large else 4)
        file.write(struct.pack("<Q" if is_large else "<I", size))


def with_wav_chunks(markup: Markup, file: BinaryIO, rate: int) -> Markup:
    """`markup`, which has the file's tags, and what its chunks say."""
    chunks = {
        name: file.read(min(size, _MAX_CHUNK_BYTES))
        for name, size in _find_chunks(file)
        if name in (b"smpl", b"acid", _RECIPE, _SCORE)
    }
    if _RECIPE in chunks:
        markup = replace(markup, recipe=chunks[_RECIPE].decode(errors="replace"))
    if _SCORE in chunks:
        markup = replace(markup, score=chunks[_SCORE].decode(errors="replace"))
    if len(chunks.get(b"smpl", b"")) >= _SAMPLER.size:
        loops, first, last = _SAMPLER.unpack_from(chunks[b"smpl"])
        if loops:
            markup = replace(markup, loop=(first / rate, (last + 1) / rate))
    if len(chunks.get(b"acid", b"")) >= _ACID.size:
        flags, root, _, _, _, unit, count, quarter_bpm = _ACID.unpack_from(chunks[b"acid"])
        if flags & _HAS_ROOT:
            markup = replace(markup, tonic=root % 12)
        # The tempo of a one-shot is a placeholder. Our own files with a recipe of version 1 may
        # have that flag too, and their tempo is true.
        has_tempo = not flags & _ONE_SHOT or markup.recipe
        if has_tempo and 10 <= quarter_bpm < 4000:
            metre = (count, unit) if 0 < count < 100 and unit in (2, 4, 8, 16) else (4, 4)
            bpm = round(quarter_bpm / _quarters_per_beat(*metre), 3)
            markup = replace(markup, bpm=bpm, metre=metre)
    return markup


def is_cut_short(file: BinaryIO, size: int) -> bool:
    """Whether a WAV, Wave64 or CAF file promises more than its `size` bytes. FFmpeg never tells."""
    file.seek(0)
    head, promised = file.read(1 << 17), 0
    if head.startswith(b"riff"):
        promised = int.from_bytes(head[16:24], "little", signed=True)
    elif head.startswith(b"caff") and (place := head.find(b"data")) > 0:
        promised = place + int.from_bytes(head[place + 4 : place + 12], "big", signed=True)
    for name, length in _find_chunks(file):
        if name == b"data" and (length < _UNKNOWN_SIZE or head.startswith(b"RF64")):
            promised = file.tell() + length
    return size + 1 < promised < 2**62


def _find_chunks(file: BinaryIO) -> Iterator[tuple[bytes, int]]:
    """The name and the size of each, with the file at its content. None unless it is a WAV."""
    file.seek(0)
    head, large_size = file.read(12), 0
    if head[8:] != b"WAVE":
        return
    for _ in range(_MAX_CHUNKS):
        if len(header := file.read(8)) < 8:
            return
        name, size = struct.unpack(">4sI" if head.startswith(b"RIFX") else "<4sI", header)
        start, size = file.tell(), large_size if name == b"data" and large_size else size
        yield name, size
        if name == b"ds64":  # where RF64 states the size of its data
            large_size = int.from_bytes(file.read(16)[8:14], "little")
        file.seek(start + size + size % 2)


def _chunks(markup: Markup, rate: int, length: int) -> Iterator[bytes]:
    if loop := markup.loop_samples(rate):
        header = struct.pack("<9I", 0, 0, 10**9 // rate, _MIDDLE_C, 0, 0, 0, 1, 0)
        yield _chunk(b"smpl", header + struct.pack("<6I", 0, 0, loop[0], loop[-1], 0, 0))
    if markup.bpm:
        count, unit = markup.metre or (4, 4)
        quarter_bpm = markup.bpm * _quarters_per_beat(count, unit)
        quarters = round(length / rate * quarter_bpm / 60)
        flags = _STRETCHES if markup.tonic is None else _STRETCHES | _HAS_ROOT
        root = _MIDDLE_C + (markup.tonic or 0)
        acid = _ACID.pack(flags, root, 0x8000, 0, quarters, unit, count, quarter_bpm)
        yield _chunk(b"acid", acid)
    if markup.markers:
        points, labels = [], []
        for number, (seconds, name) in enumerate(markup.markers, 1):
            place = round(seconds * rate)
            points.append(struct.pack("<II4sIII", number, place, b"data", 0, 0, place))
            labels.append(_chunk(b"labl", struct.pack("<I", number) + name.encode() + b"\0"))
        yield _chunk(b"cue ", struct.pack("<I", len(points)) + b"".join(points))
        yield _chunk(b"LIST", b"adtl" + b"".join(labels))
    if markup.recipe:
        yield _chunk(_RECIPE, markup.recipe.encode())
    if markup.score:
        yield _chunk(_SCORE, markup.score.encode())


def _chunk(name: bytes, content: bytes) -> bytes:
    return name + struct.pack("<I", len(content)) + content + bytes(len(content) % 2)


def _quarters_per_beat(count: int, unit: int) -> float:
    """The acid chunk counts quarter notes, while in 6/8 a beat is a dotted one."""
    is_compound = count in (6, 9, 12) and unit >= 8
    return 4 / unit * (3 if is_compound else 1)
