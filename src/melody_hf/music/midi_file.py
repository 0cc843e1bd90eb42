"""What a MIDI file states: its notes, markers, tempo, metre and key signature."""

import bisect
import io
import math
import re
from collections import defaultdict
from itertools import accumulate, groupby
from pathlib import Path
from typing import Any, NamedTuple

import charset_normalizer
import mido
import numpy as np

from melody_hf.checks import MAX_BARS
from melody_hf.music.metre import TimeSignature, parse_time_signature
from melody_hf.music.tunes import TuneNote
from melody_hf.music.voices import Voice, without_keyswitches

DRUM_CHANNEL = 9
MAX_BYTES = 4 << 20
MAX_DRIFT = 0.05  # seconds by which one tempo may miss a file's own timing
KEY_TEXT = "Key: "  # starts the text event in which we name a file's key
# Of sequencers old and new. Names are too short to tell more of them apart.
ENCODINGS = ["utf_8", "cp932", "cp1252"]
# More than seven sharps or flats, or a mode other than 0 and 1.
_BAD_KEY_SIGNATURE = rb"\xff\x59(?=\x02(?:[\x08-\xf8]|.[\x02-\xff]))"
Event = tuple[int, Any]  # a tick, and mido's message


class Song(NamedTuple):
    """A file in beats from bar 1."""

    voices: list[Voice]
    markers: dict[int, str | None]  # by bar
    bars: int
    bpm: float  # the usual one, if no one tempo keeps time with the file
    states_bpm: bool
    signature: TimeSignature
    states_signature: bool
    key_signature: str | None
    key_name: str | None  # in a file that we wrote
    first_beat: float
    change: str | None  # what a plan cannot follow


def read_song(path: Path) -> Song:
    file = _open(path)
    tracks = [list(zip(accumulate(m.time for m in t), t, strict=True)) for t in file.tracks]
    events = sorted((e for t in tracks for e in t if e[1].is_meta), key=lambda event: event[0])
    last_tick = max((track[-1][0] for track in tracks if track), default=0)
    signature, bar_one, is_steady = _read_metre(events, last_tick, file.ticks_per_beat)
    ticks_per_beat = file.ticks_per_beat * signature.quarters_per_beat
    bar_ticks = ticks_per_beat * signature.beats
    bars = max(1, math.ceil((last_tick - bar_one) / bar_ticks - 0.1))
    if bars > MAX_BARS:
        raise ValueError(f"It has {bars} bars, and a plan has at most {MAX_BARS}. Split it.")
    names = _decoded_names(events)
    voices = [voice for track in tracks for voice in _voices(track, names, bar_one, ticks_per_beat)]
    last_onset = max((t for track in tracks for t, m in track if _is_onset(m)), default=last_tick)
    tick_seconds, keeps_time = _seconds_a_tick(events, last_onset, last_tick, file.ticks_per_beat)
    messages = [message for _, message in events]
    keys = [m.text for m in messages if m.type == "text" and m.text.startswith(KEY_TEXT)]
    return Song(
        voices=voices,
        markers={
            max(0, round((tick - bar_one) / bar_ticks)): names.get(message.text) or None
            for tick, message in events
            if message.type == "marker"
        },
        bars=bars,
        bpm=round(60 / (tick_seconds * ticks_per_beat), 3),
        states_bpm=any(m.type == "set_tempo" for m in messages),
        signature=signature,
        states_signature=any(m.type == "time_signature" for m in messages),
        key_signature=next((m.key for m in messages if m.type == "key_signature"), None),
        key_name=keys[0].removeprefix(KEY_TEXT) if keys else None,
        first_beat=bar_one * tick_seconds,
        change="time signature" if not is_steady else None if keeps_time else "tempo",
    )


def _open(path: Path) -> mido.MidiFile:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"A MIDI file may take at most {MAX_BYTES >> 20} MB. Name another file.")
    content = path.read_bytes()
    content = content[max(0, content.find(b"MThd")) :]  # an .rmi file wraps it in RIFF
    # mido refuses a whole file for such a signature. As a sequencer's private event, it is skipped.
    content = re.sub(_BAD_KEY_SIGNATURE, b"\xff\x7f", content, flags=re.DOTALL)
    try:
        file = mido.MidiFile(file=io.BytesIO(content), clip=True)
    except Exception as error:  # mido raises many kinds
        raise ValueError(f"This is not MIDI, or is damaged ({error!r}). Export it again.") from None
    if file.type == 2 or file.ticks_per_beat <= 0:
        raise ValueError("It has no bars and beats. Export it as MIDI type 0 or 1, timed in beats.")
    return file


def _decoded_names(events: list[Event]) -> dict[str, str]:
    """The markers and track names, by mido's reading of their bytes as Latin-1."""
    texts = [m.text for _, m in events if m.type == "marker"]
    texts += [m.name for _, m in events if m.type == "track_name"]
    lines = "\n".join(re.sub(r"[\0-\x1f]", " ", text) for text in texts).encode("latin-1")
    decoded = charset_normalizer.from_bytes(lines, cp_isolation=ENCODINGS).best()
    if decoded is None:
        return {text: text.strip() for text in texts if text.isascii()}
    return dict(zip(texts, map(str.strip, str(decoded).split("\n")), strict=False))


def _read_metre(
    events: list[Event], last_tick: int, quarter: int
) -> tuple[TimeSignature, int, bool]:
    """The time signature, the tick of bar 1, and whether the signature holds to the end."""
    stated = {0: TimeSignature(4, 4)} | {
        tick: TimeSignature(message.numerator, message.denominator)
        for tick, message in events
        if message.type == "time_signature" and (tick < last_tick or not tick)
    }
    changes = [next(group) for _, group in groupby(stated.items(), lambda item: item[1])]
    # Notation programs write a pickup as one short bar with a signature of its own.
    if len(changes) > 1 and changes[1][0] < 4 * quarter * changes[1][1].count / changes[1][1].unit:
        del changes[0]
    return parse_time_signature(str(changes[0][1])), changes[0][0], len(changes) == 1


def _seconds_a_tick(
    events: list[Event], last_onset: int, last_tick: int, quarter: int
) -> tuple[float, bool]:
    """The mean, and True, if that keeps time with the file. Or else the median, and False."""
    tempi = {0: 500_000} | {t: m.tempo for t, m in events if m.type == "set_tempo"}
    if not all(tempi.values()):
        raise ValueError("It states a tempo of zero. Export it again.")
    ticks = np.array(sorted({*tempi, max(last_tick, 1)}), float)
    paces = np.array([tempi[int(tick)] for tick in ticks[:-1]]) / quarter / 1e6
    seconds = np.concatenate([[0], np.cumsum(paces * np.diff(ticks))])
    mean = seconds[-1] / ticks[-1]
    if np.abs(seconds - mean * ticks).max() <= MAX_DRIFT:
        return float(mean), True
    # A performance has a new tempo on every beat, and holds its last chord for as long as it likes.
    played = np.diff(ticks.clip(0, max(last_onset, 1)))
    return float(np.quantile(paces, 0.5, weights=played, method="inverted_cdf")), False


def _is_onset(message: Any) -> bool:
    return bool(message.type == "note_on" and message.velocity)


def _voices(
    track: list[Event], names: dict[str, str], bar_one: int, ticks_per_beat: float
) -> list[Voice]:
    name = next((message.name for _, message in track if message.type == "track_name"), "")
    keys: dict[tuple[int, int], tuple[list[int], list[int]]] = defaultdict(lambda: ([], []))
    for tick, message in track:
        if message.type in ("note_on", "note_off") and message.channel != DRUM_CHANNEL:
            presses, releases = keys[message.channel, message.note]
            (presses if _is_onset(message) else releases).append(tick)
    by_channel: dict[int, list[TuneNote]] = defaultdict(list)
    for (channel, pitch), (presses, releases) in keys.items():
        for start, end in _spans(presses, releases, track[-1][0]):
            beat, length = (start - bar_one) / ticks_per_beat, (end - start) / ticks_per_beat
            by_channel[channel].append(TuneNote(beat, length, pitch))
    return [
        Voice(names.get(name, ""), without_keyswitches(sorted(notes)))
        for notes in by_channel.values()
    ]


def _spans(presses: list[int], releases: list[int], last_tick: int) -> list[tuple[int, int]]:
    """The notes of one key. Each ends at its own release, or when the key is struck again."""
    is_paired = len(presses) == len(releases) and all(map(int.__le__, presses, releases))
    if not is_paired:
        later = [*releases, last_tick]
        releases = [later[bisect.bisect(releases, tick)] for tick in presses]
    ends = map(min, releases, [*presses[1:], last_tick])
    return [(start, end) for start, end in zip(presses, ends, strict=True) if start < end]
