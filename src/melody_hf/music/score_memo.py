"""What we note in a score's MIDI file, since its events cannot say it: the plan, and exact beats.

A DAW may keep the memo and change the notes. So each fact comes with a digest of the events that
it describes, and holds only while they are the same.
"""

import hashlib
import json
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from melody_hf.music import midi_bytes as midi
from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.midi_bytes import TICKS, Meta
from melody_hf.music.midi_file import stated

VERSION = 1
EARLY = TICKS // 8  # by which a player may anticipate the start of a section
MEMO_PREFIX = b"\x7dmelody-hf score "  # 7D stands where a maker's number would, and belongs to none


class Line(NamedTuple):
    """A staff in a file's own time."""

    instrument: str
    part: str  # empty while it is not known
    rows: np.ndarray  # a start, a length, a pitch and a velocity, in ticks
    name: str = ""  # the track's


class Memo(NamedTuple):
    plan: str  # as text
    beats: list[float]  # none if they are the plan's
    bar_one: int  # its tick, which is negative if the file starts later
    classes: list[int]  # how many notes there are of each pitch class
    outside: int  # how many notes start before bar 1 or after the end
    # The digests.
    tempo: str
    key: str
    form: str
    pitches: list[str]  # of each section, like the players
    players: list[str]


def memo_event(memo: Memo) -> Meta:
    text = json.dumps({"version": VERSION, **memo._asdict()}, separators=(",", ":"))
    return Meta(0, midi.PRIVATE, MEMO_PREFIX + text.encode())


def read_memo(metas: Iterable[Meta]) -> Memo | None:
    texts = [data for _, data in stated(metas, midi.PRIVATE) if data.startswith(MEMO_PREFIX)]
    if len(texts) != 1:  # several files were joined, and no one plan describes them
        return None
    try:
        fields = json.loads(texts[0].removeprefix(MEMO_PREFIX))
        if (version := fields.pop("version")) == VERSION:
            return _typed(Memo(**fields))
    except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
        return None  # as where a DAW has cut it short
    raise ValueError(
        f"The score has format version {version!r}, and this melody-hf reads up to {VERSION}. "
        "Upgrade melody-hf."
    )


def tempo_digest(metas: Iterable[Meta]) -> str:
    return _digest(repr(stated(metas, midi.TEMPO)).encode())


def key_digest(metas: Iterable[Meta]) -> str:
    return _digest(repr(stated(metas, midi.KEY_SIGNATURE)).encode())


def form_digest(metas: Sequence[Meta]) -> str:
    """Without what a DAW may rewrite: the metronome's clicks, and markers with no name."""
    signatures = [(tick, data[:2]) for tick, data in stated(metas, midi.TIME_SIGNATURE)]
    markers = [(tick, data) for tick, data in stated(metas, midi.MARKER) if data]
    return _digest(repr((sorted(signatures), sorted(markers))).encode())


def section_digests(lines: Sequence[Line], edges: Sequence[int]) -> tuple[list[str], list[str]]:
    """Of the pitched notes of each section, and of who plays in it. `edges` are in ticks."""
    notes = pitched_rows(lines)[:, :3]
    notes = notes[np.lexsort(notes.T[::-1])]
    groups = np.split(notes, np.searchsorted(notes[:, 0], np.array(edges[1:-1]) - EARLY))
    pitches = [
        _digest(np.append(group - [start, 0, 0], end - start).astype("<i8").tobytes())
        for group, start, end in zip(groups, edges, edges[1:], strict=False)
    ]
    return pitches, [_digest(repr(sorted(each)).encode()) for each in players(lines, edges)]


def players(lines: Sequence[Line], edges: Sequence[int]) -> list[list[tuple[str, str]]]:
    """The part and the instrument of the lines that start a note in each section."""
    playing: list[dict[tuple[str, str], None]] = [{} for _ in edges[1:]]
    for line in lines:
        for index in np.unique(sections_of(line.rows, edges)):
            playing[index][line.part, line.instrument] = None
    return list(map(list, playing))


def sections_of(rows: np.ndarray, edges: Sequence[int]) -> np.ndarray:
    """For each note. Those outside all sections belong to the nearest."""
    return np.searchsorted(edges[1:-1], rows[:, 0] + EARLY, "right")


def pitched_rows(lines: Iterable[Line]) -> np.ndarray:
    pitched = [line.rows for line in lines if not INSTRUMENTS[line.instrument].is_kit]
    return np.concatenate([np.zeros((0, 4), int), *pitched])


def count_outside(lines: Iterable[Line], edges: Sequence[int]) -> int:
    starts = np.concatenate([[], *(line.rows[:, 0] for line in lines)])
    return int(((starts < edges[0] - EARLY) | (starts >= edges[-1])).sum())


def class_counts(lines: Iterable[Line]) -> list[int]:
    return np.bincount(pitched_rows(lines)[:, 2] % 12, minlength=12).tolist()


def _typed(memo: Memo) -> Memo:
    return memo._replace(
        plan=str(memo.plan),
        beats=list(map(float, memo.beats)),
        bar_one=int(memo.bar_one),
        classes=np.reshape(memo.classes, 12).astype(int).tolist(),
        outside=int(memo.outside),
        pitches=list(map(str, memo.pitches)),
        players=list(map(str, memo.players)),
    )


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:10]
