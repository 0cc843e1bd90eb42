"""The events of a Standard MIDI File, to and from its bytes.

mido makes a checked object of each event, which is too slow for a corpus of scores.
"""

import struct
from collections.abc import Iterator, Sequence
from operator import itemgetter
from typing import NamedTuple

TICKS = 960  # in a quarter note, of the files that we write and of all once they are read
DRUM_CHANNEL = 9
# The upper half of a message's status. The lower half is its channel.
NOTE_OFF, NOTE_ON, CONTROL, PROGRAM, BEND = 0x80, 0x90, 0xB0, 0xC0, 0xE0
# The kinds of `Meta`.
TEXT, TRACK_NAME, INSTRUMENT_NAME, MARKER, PORT, END = 0x01, 0x03, 0x04, 0x06, 0x21, 0x2F
TEMPO, TIME_SIGNATURE, KEY_SIGNATURE, PRIVATE, SYSTEM_EXCLUSIVE = 0x51, 0x58, 0x59, 0x7F, 0xF0

Message = tuple[int, int, int, int]  # a tick, a status, and two bytes of data


class Meta(NamedTuple):
    """An event that belongs to no channel."""

    tick: int
    kind: int
    data: bytes


class Track(NamedTuple):
    metas: list[Meta]
    messages: list[Message]
    end: int = 0  # its last tick, which may come after its last event


def read_tracks(content: bytes) -> list[Track]:
    try:
        chunks = _chunks(content[content.index(b"MThd") :])  # an .rmi file wraps it in RIFF
        file_type, count, quarter = struct.unpack_from(">HHh", next(chunks)[1])
        bodies = (body for name, body in chunks if name == b"MTrk")
        tracks = [_read_track(next(bodies), TICKS / (quarter or 1)) for _ in range(count)]
    except (ValueError, IndexError, StopIteration, struct.error):
        raise ValueError("This is not MIDI, or is damaged. Export it again.") from None
    if file_type == 2 or quarter <= 0:
        raise ValueError("It has no bars and beats. Export it as MIDI type 0 or 1, timed in beats.")
    return tracks


def write_tracks(tracks: Sequence[Track]) -> bytes:
    """As type 1. Events of one tick keep their order, with the metas first."""
    header = _chunk(b"MThd", struct.pack(">HHH", 1, len(tracks), TICKS))
    return header + b"".join(_chunk(b"MTrk", _track_bytes(track)) for track in tracks)


def _chunks(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    at = 0
    while at < len(content):
        name, size = struct.unpack_from(">4sI", content, at)
        at += 8 + size
        if at > len(content):
            raise ValueError("cut short")
        yield name, content[at - size : at]


def _chunk(name: bytes, body: bytes) -> bytes:
    return name + struct.pack(">I", len(body)) + body


def _read_track(body: bytes, scale: float) -> Track:
    metas: list[Meta] = []
    messages: list[Message] = []
    at = elapsed = tick = status = 0
    while at < len(body):
        wait, at = _read_number(body, at)
        if wait:
            elapsed += wait
            tick = round(elapsed * scale)
        if body[at] >= SYSTEM_EXCLUSIVE:
            kind, at = (body[at + 1], at + 2) if body[at] == 0xFF else (SYSTEM_EXCLUSIVE, at + 1)
            if kind == END:
                break
            size, at = _read_number(body, at)
            metas.append(Meta(tick, kind, body[at : at + size]))
            at += size
            continue
        if body[at] >= NOTE_OFF:  # or else the last status still holds
            status, at = body[at], at + 1
        if not status:
            raise ValueError("data before any status")
        size = 1 if PROGRAM <= status < BEND else 2
        first, last = body[at], body[at + size - 1]
        messages.append((tick, status, first if first < 128 else 127, last if last < 128 else 127))
        at += size
    return Track(metas, messages, tick)


def _read_number(body: bytes, at: int) -> tuple[int, int]:
    """It takes seven bits a byte, and four bytes at most. Returns the place after it too."""
    if body[at] < 128:
        return body[at], at + 1
    number = 0
    for place in range(at, at + 4):
        number = number << 7 | body[place] & 127
        if body[place] < 128:
            return number, place + 1
    raise ValueError("a number with no end")


def _number_bytes(number: int) -> bytes:
    encoded = bytes((number & 127,))
    while number := number >> 7:
        encoded = bytes((number & 127 | 128,)) + encoded
    return encoded


def _track_bytes(track: Track) -> bytes:
    events = [
        (tick, bytes((0xFF, kind)) + _number_bytes(len(data)) + data)
        for tick, kind, data in track.metas
    ]
    events += [
        (tick, bytes((status, first) if PROGRAM <= status < BEND else (status, first, second)))
        for tick, status, first, second in track.messages
    ]
    events.sort(key=itemgetter(0))
    events.append((max(track.end, events[-1][0] if events else 0), bytes((0xFF, END, 0))))
    pieces, last = [], 0
    for tick, data in events:
        pieces += [_number_bytes(tick - last), data]
        last = tick
    return b"".join(pieces)
