"""What a MIDI file states: its notes, markers, tempo, metre and key signature."""

import bisect
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from melody_hf.checks import MAX_BARS
from melody_hf.music import midi_bytes as midi
from melody_hf.music.keys import Key
from melody_hf.music.metre import TimeSignature, parse_time_signature
from melody_hf.music.midi_bytes import TICKS, Meta, Track
from melody_hf.music.tempo_map import TempoMap
from melody_hf.music.tunes import TuneNote
from melody_hf.music.voices import Voice, without_keyswitches

MAX_BYTES = 4 << 20
KEY_TEXT = b"Key: "  # starts the text event in which we name a file's key
# Of sequencers old and new. Names are too short to tell more of them apart.
ENCODINGS = ["utf_8", "cp932", "cp1252"]


class Song(NamedTuple):
    """A file in beats from bar 1."""

    voices: list[Voice]
    markers: dict[int, str | None]  # by bar
    bars: int
    bpm: float  # the usual one, if no one tempo keeps time with the file
    states_bpm: bool
    signature: TimeSignature
    states_signature: bool
    key_signature: Key | None
    key_name: str | None  # in a file that we wrote
    first_beat: float
    change: str | None  # what a plan cannot follow


def read_song(path: Path) -> Song:
    tracks = midi.read_tracks(read_content(path))
    metas = merged_metas(tracks)
    last_tick = max((track.end for track in tracks), default=0)
    (bar_one, signature), *changes = read_signatures(metas, last_tick)
    signature = parse_time_signature(str(signature))
    ticks_per_beat = TICKS * signature.quarters_per_beat
    bar_ticks = ticks_a_bar(signature)
    bars = max(1, math.ceil((last_tick - bar_one) / bar_ticks - 0.1))
    check_bars(bars)
    names = decoded_names(metas)
    voices = [voice for track in tracks for voice in _voices(track, names, bar_one, ticks_per_beat)]
    last_beat = max((voice.notes[-1].start for voice in voices), default=None)
    last_onset = last_tick if last_beat is None else round(bar_one + last_beat * ticks_per_beat)
    tick_seconds, keeps_time = read_tempo_map(metas).seconds_a_tick(0, last_onset, last_tick)
    key_signature, key_name = read_key(metas)
    return Song(
        voices=voices,
        markers={
            max(0, round((tick - bar_one) / bar_ticks)): names.get(text) or None
            for tick, text in stated(metas, midi.MARKER)
        },
        bars=bars,
        bpm=round(60 / (tick_seconds * ticks_per_beat), 3),
        states_bpm=bool(stated(metas, midi.TEMPO)),
        signature=signature,
        states_signature=bool(stated(metas, midi.TIME_SIGNATURE)),
        key_signature=key_signature,
        key_name=key_name,
        first_beat=bar_one * tick_seconds,
        change="time signature" if changes else None if keeps_time else "tempo",
    )


def read_content(path: Path) -> bytes:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"A MIDI file may take at most {MAX_BYTES >> 20} MB. Name another file.")
    return path.read_bytes()


def check_bars(bars: int) -> None:
    if bars > MAX_BARS:
        raise ValueError(f"It has {bars} bars, and a plan has at most {MAX_BARS}. Split it.")


def ticks_a_bar(signature: TimeSignature) -> float:
    return 4 * TICKS * signature.count / signature.unit


def merged_metas(tracks: Iterable[Track]) -> list[Meta]:
    return sorted((meta for track in tracks for meta in track.metas), key=lambda meta: meta.tick)


def stated(metas: Iterable[Meta], kind: int) -> list[tuple[int, bytes]]:
    """The tick and the data of those of one kind."""
    return [(meta.tick, meta.data) for meta in metas if meta.kind == kind]


def read_tempo_map(metas: Iterable[Meta]) -> TempoMap:
    return TempoMap({tick: int.from_bytes(data[:3]) for tick, data in stated(metas, midi.TEMPO)})


def read_signatures(metas: Iterable[Meta], last_tick: int) -> list[tuple[int, TimeSignature]]:
    """Each new time signature with its tick, from that of bar 1."""
    signatures = {0: TimeSignature(4, 4)} | {
        tick: TimeSignature(data[0], 2 ** data[1])
        for tick, data in stated(metas, midi.TIME_SIGNATURE)
        if (tick < last_tick or not tick) and len(data) > 1 and data[0] and data[1] < 8
    }
    changes = [next(group) for _, group in groupby(signatures.items(), lambda item: item[1])]
    # Notation programs write a pickup as one short bar with a signature of its own.
    has_pickup = len(changes) > 1 and changes[1][0] < ticks_a_bar(changes[1][1])
    return changes[has_pickup:]


def read_key(metas: Sequence[Meta]) -> tuple[Key | None, str | None]:
    """The first key signature that is in range, and the key's name in a file that we wrote."""
    signs = [
        (int.from_bytes(data[:1], signed=True), data[1])
        for _, data in stated(metas, midi.KEY_SIGNATURE)
        if len(data) > 1
    ]
    keys = (
        Key((7 * sharps + 9 * is_minor) % 12, "minor" if is_minor else "major")
        for sharps, is_minor in signs
        if abs(sharps) <= 7 and is_minor <= 1
    )
    texts = (text for _, text in stated(metas, midi.TEXT) if text.startswith(KEY_TEXT))
    names = (text.removeprefix(KEY_TEXT).decode("latin-1") for text in texts)
    return next(keys, None), next(names, None)


def decoded_names(metas: Iterable[Meta]) -> dict[bytes, str]:
    """The markers, and the names of tracks and instruments, by their bytes."""
    kinds = (midi.MARKER, midi.TRACK_NAME, midi.INSTRUMENT_NAME)
    texts = [meta.data for meta in metas if meta.kind in kinds]
    lines = b"\n".join(re.sub(rb"[\0-\x1f]", b" ", text) for text in texts)
    if lines.isascii():
        decoded: object = lines.decode()
    else:
        import charset_normalizer  # slow to import

        decoded = charset_normalizer.from_bytes(lines, cp_isolation=ENCODINGS).best()
    if decoded is None:
        return {text: text.decode().strip() for text in texts if text.isascii()}
    return dict(zip(texts, map(str.strip, str(decoded).split("\n")), strict=False))


def track_name(track: Track, names: Mapping[bytes, str], kind: int = midi.TRACK_NAME) -> str:
    return next((names.get(text, "") for _, text in stated(track.metas, kind)), "")


def read_notes(track: Track) -> dict[int, np.ndarray]:
    """By channel: rows of a start, a length, a pitch and a velocity, in ticks.

    A note ends at its own release, or when its key is struck again. So its length may be zero.
    """
    keys: dict[tuple[int, int], tuple[list[int], list[int], list[int]]]
    keys = defaultdict(lambda: ([], [], []))
    for tick, status, pitch, velocity in track.messages:
        if status < midi.NOTE_ON + 16:
            presses, velocities, releases = keys[status & 15, pitch]
            if status >= midi.NOTE_ON and velocity:
                presses.append(tick)
                velocities.append(velocity)
            else:
                releases.append(tick)
    rows: dict[int, list[tuple[int, int, int, int]]] = defaultdict(list)
    for (channel, pitch), (presses, velocities, releases) in keys.items():
        notes = zip(presses, _ends(presses, releases, track.end), velocities, strict=False)
        rows[channel] += [(start, end - start, pitch, velocity) for start, end, velocity in notes]
    return {channel: np.array(sorted(each)) for channel, each in rows.items() if each}


def _ends(presses: list[int], releases: list[int], last_tick: int) -> Iterable[int]:
    is_paired = len(presses) == len(releases) and all(map(int.__le__, presses, releases))
    if not is_paired:
        later = [*releases, last_tick]
        releases = [later[bisect.bisect(releases, tick)] for tick in presses]
    return map(min, releases, [*presses[1:], last_tick])


def in_beats(rows: np.ndarray, bar_one: float, ticks_per_beat: float) -> list[TuneNote]:
    return [
        TuneNote((start - bar_one) / ticks_per_beat, length / ticks_per_beat, pitch)
        for start, length, pitch, _ in rows.tolist()
    ]


def _voices(
    track: Track, names: Mapping[bytes, str], bar_one: int, ticks_per_beat: float
) -> list[Voice]:
    pitched = (rows for channel, rows in read_notes(track).items() if channel != midi.DRUM_CHANNEL)
    lines = (in_beats(rows[rows[:, 1] > 0], bar_one, ticks_per_beat) for rows in pitched)
    return [Voice(track_name(track, names), without_keyswitches(line)) for line in lines if line]
