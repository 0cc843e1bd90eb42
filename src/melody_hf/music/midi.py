"""A plan or a tune from a MIDI file."""

import dataclasses
import itertools
import math
import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import mido

from melody_hf.music.changes import excerpt
from melody_hf.music.chords import MAX_BARS, format_chords
from melody_hf.music.keys import Key, estimate_key, parse_key
from melody_hf.music.metre import TimeSignature, parse_time_signature
from melody_hf.music.notes import chords_of_notes, class_weights
from melody_hf.music.plan import (
    Plan,
    Section,
)
from melody_hf.music.tunes import Tune, TuneNote, format_tune
from melody_hf.notices import warn

DRUM_CHANNEL = 9
MAX_BYTES = 4 << 20
MAX_DRIFT = 0.05  # seconds by which one tempo may miss a file's own timing
_TUNE_NAME = re.compile(r"melod|lead|tune|vocal|voice|vox|solo", re.I)
Event = tuple[int, Any]  # a tick, and mido's message


@dataclasses.dataclass(frozen=True)
class _Voice:
    """One channel of one track."""

    name: str
    notes: list[TuneNote]


@dataclasses.dataclass(frozen=True)
class _Song:
    """A file in beats from bar 1."""

    voices: list[_Voice]
    markers: dict[int, str | None]  # by bar
    bars: int
    bpm: float  # the one that lasts longest, if no one tempo keeps time with the file
    key: Key | None
    signature: TimeSignature
    states_signature: bool
    first_beat: float
    change: str | None  # what a plan cannot follow


def read_midi(path: Path, in_time: bool = False) -> Plan:
    """Markers give the sections. The chords, and the key if none is stated, come from the notes.

    With `in_time` the plan must keep time with a recording of the file, or else has no bars.
    """
    song = _read_song(path)
    key, beats = song.key.name if song.key else None, song.signature.beats
    if song.change and in_time:
        message = (
            f"{path} changes its {song.change}, and a plan has only one. Its bars were not read."
        )
        warn(message)
        return Plan(key=key, time_signature=str(song.signature) if song.change == "tempo" else None)
    _warn_of_change(song, path)
    sections, first_beat = (
        _sections(song.voices, song.markers, song.bars, beats, song.key),
        song.first_beat,
    )
    tune = _tune_voice(song.voices)
    if early := excerpt(tune.notes if tune else (), -beats, 0):
        sections.insert(0, Section("pickup", 1, "N.C.", format_tune(early, beats, song.key)))
        first_beat -= beats * 60 / song.bpm
    return Plan(song.bpm, key, str(song.signature), sections, first_beat=first_beat)


def read_tune(path: Path) -> Tune:
    """The voice that is named as the tune or sounds like one; or else the top line of all."""
    try:
        song = _read_song(path)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    voice = _tune_voice(song.voices)
    notes: list[TuneNote] = []
    heard = voice.notes if voice else [note for each in song.voices for note in each.notes]
    for note in sorted(heard, key=lambda note: (round(note.start * 12), -note.pitch)):
        is_under = notes and note.pitch < notes[-1].pitch
        if not (is_under and note.start < notes[-1].start + min(0.75 * notes[-1].length, 2)):
            notes.append(note)
    if not notes:
        raise ValueError(f"{path} has no notes but drums. Export the track that has the tune.")
    _warn_of_change(song, path)
    # Bars of rest before the tune belong to the other voices.
    late = max(0, notes[0].start + 0.02) // song.signature.beats * song.signature.beats
    notes = [note._replace(start=note.start - late) for note in notes]
    signature = str(song.signature) if song.states_signature else None
    return Tune(notes, song.bpm, song.key, signature)


def _warn_of_change(song: _Song, path: Path) -> None:
    if song.change:
        warn(
            f"{path} changes its {song.change}, and a plan has only one. All of it is read in "
            f"{song.signature} at {song.bpm:g} bpm."
        )


def _read_song(path: Path) -> _Song:
    file = _open(path)
    tracks = [
        list(zip(itertools.accumulate(m.time for m in t), t, strict=True)) for t in file.tracks
    ]
    events = sorted((e for t in tracks for e in t if e[1].is_meta), key=lambda event: event[0])
    last_tick = max((track[-1][0] for track in tracks if track), default=0)
    signature, bar_one, is_steady = _read_metre(events, last_tick, file.ticks_per_beat)
    ticks_per_beat = file.ticks_per_beat * signature.quarters_per_beat
    voices = [voice for track in tracks for voice in _voices(track, bar_one, ticks_per_beat)]
    tick_seconds, keeps_time = _seconds_a_tick(events, last_tick, file.ticks_per_beat)
    bar_ticks = ticks_per_beat * signature.beats
    bars = max(1, math.ceil((last_tick - bar_one) / bar_ticks - 0.1))
    if bars > MAX_BARS:
        raise ValueError(f"It has {bars} bars, and a plan has at most {MAX_BARS}. Split it.")
    markers = {
        max(0, round((tick - bar_one) / bar_ticks)): _decoded(message.text).strip() or None
        for tick, message in events
        if message.type == "marker"
    }
    return _Song(
        voices=voices,
        markers=markers,
        bars=bars,
        bpm=Plan(round(60 / (tick_seconds * ticks_per_beat), 3)).bpm or 0,
        key=_read_key(events, [note for voice in voices for note in voice.notes]),
        signature=signature,
        states_signature=any(message.type == "time_signature" for _, message in events),
        first_beat=bar_one * tick_seconds,
        change="time signature" if not is_steady else None if keeps_time else "tempo",
    )


def _open(path: Path) -> mido.MidiFile:
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"A MIDI file may take at most {MAX_BYTES >> 20} MB. Name another file.")
    with path.open("rb") as stream:
        try:
            file = mido.MidiFile(file=stream, clip=True)
        except Exception as error:  # mido raises many kinds
            raise ValueError(
                f"This is not MIDI, or is damaged ({error!r}). Export it again."
            ) from None
    if file.type == 2 or file.ticks_per_beat <= 0:
        raise ValueError("It has no bars and beats. Export it as MIDI type 0 or 1, timed in beats.")
    return file


def _decoded(text: str) -> str:
    """mido reads all text as Latin-1, while most programs now write UTF-8."""
    try:
        return text.encode("latin-1").decode("utf-8")
    except UnicodeError:
        return text


def _read_metre(
    events: list[Event], last_tick: int, quarter: int
) -> tuple[TimeSignature, int, bool]:
    """The time signature, the tick of bar 1, and whether the signature holds to the end."""
    stated = {0: TimeSignature(4, 4)} | {
        tick: TimeSignature(message.numerator, message.denominator)
        for tick, message in events
        if message.type == "time_signature" and (tick < last_tick or not tick)
    }
    changes = [next(group) for _, group in itertools.groupby(stated.items(), lambda item: item[1])]
    # Notation programs write a pickup as one short bar with a signature of its own.
    if len(changes) > 1 and changes[1][0] < 4 * quarter * changes[1][1].count / changes[1][1].unit:
        del changes[0]
    return parse_time_signature(str(changes[0][1])), changes[0][0], len(changes) == 1


def _seconds_a_tick(events: list[Event], last_tick: int, quarter: int) -> tuple[float, bool]:
    """The mean, if that keeps time with the file; or else the one that lasts longest."""
    tempi = {0: 500_000} | {t: m.tempo for t, m in events if m.type == "set_tempo"}
    if not all(tempi.values()):
        raise ValueError("It states a tempo of zero. Export it again.")
    ticks = sorted({*tempi, max(last_tick, 1)})
    spans = (tempi[start] * (end - start) for start, end in itertools.pairwise(ticks))
    seconds = [micro / quarter / 1e6 for micro in itertools.accumulate(spans, initial=0)]
    mean = seconds[-1] / ticks[-1]
    drift = max(abs(time - mean * tick) for tick, time in zip(ticks, seconds, strict=True))
    lasting: Counter[int] = Counter()
    for start, end in itertools.pairwise(ticks):
        lasting[tempi[start]] += end - start
    usual = lasting.most_common(1)[0][0] / quarter / 1e6
    return (mean, True) if drift <= MAX_DRIFT else (usual, False)


def _read_key(events: list[Event], notes: Sequence[TuneNote]) -> Key | None:
    """Many programs write C major when no key was set, so the notes outrank that one."""
    stated = next((parse_key(m.key) for _, m in events if m.type == "key_signature"), None)
    weights = class_weights(notes)
    if stated == Key(0, "major") and weights[list(stated.classes())].sum() < 0.85 * weights.sum():
        stated = None
    return stated or estimate_key(weights)


def _voices(track: list[Event], bar_one: int, ticks_per_beat: float) -> list[_Voice]:
    name = next((message.name for _, message in track if message.type == "track_name"), "")
    held: dict[tuple[int, int], int] = {}
    by_channel: dict[int, list[TuneNote]] = defaultdict(list)

    def release(channel: int, pitch: int, tick: int) -> None:
        if (start := held.pop((channel, pitch), tick)) < tick:
            beat, length = (start - bar_one) / ticks_per_beat, (tick - start) / ticks_per_beat
            by_channel[channel].append(TuneNote(beat, length, pitch))

    for tick, message in track:
        if message.type in ("note_on", "note_off") and message.channel != DRUM_CHANNEL:
            release(message.channel, message.note, tick)
            if message.type == "note_on" and message.velocity:
                held[message.channel, message.note] = tick
    for channel, pitch in list(held):
        release(channel, pitch, track[-1][0])
    return [_Voice(name, sorted(notes)) for notes in by_channel.values()]


def _tune_voice(voices: list[_Voice]) -> _Voice | None:
    """The one that is named so, or else the highest that plays one note at a time."""

    def is_a_line(voice: _Voice) -> bool:
        pairs = list(itertools.pairwise(voice.notes))
        return sum(b.start - a.start < 0.05 for a, b in pairs) <= 0.1 * len(pairs)

    def height(voice: _Voice) -> float:
        return sum(note.pitch for note in voice.notes) / len(voice.notes)

    named = [voice for voice in voices if _TUNE_NAME.search(voice.name)]
    lines = [v for v in voices if is_a_line(v) and (height(v) >= 52 or len(voices) == 1)]
    return max(named or lines, key=height, default=None)


def _sections(
    voices: list[_Voice], names: dict[int, str | None], bars: int, beats: int, key: Key | None
) -> list[Section]:
    tune = _tune_voice(voices)
    backing = [note for voice in voices if voice is not tune for note in voice.notes]
    chords = chords_of_notes(backing, bars, beats) if backing else None
    sections = []
    for first, last in itertools.pairwise(sorted({0, bars, *(bar for bar in names if bar < bars)})):
        line = excerpt(tune.notes if tune else (), first * beats, last * beats)
        sections.append(
            Section(
                names.get(first),
                last - first,
                chords=format_chords(chords[first:last], key) if chords else None,
                melody=format_tune(line, beats, key) if tune else None,
            )
        )
    return sections
