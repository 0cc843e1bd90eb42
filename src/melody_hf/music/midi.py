"""A plan from a MIDI file, and as one."""

import dataclasses
import itertools
import math
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import mido

from melody_hf.files import replacing
from melody_hf.music.chords import MAX_BARS, QUALITIES, Chord, format_chords
from melody_hf.music.keys import Key, estimate_key, parse_key
from melody_hf.music.metre import TimeSignature, parse_time_signature
from melody_hf.music.notes import chords_of_notes, class_weights
from melody_hf.music.plan import (
    Plan,
    Section,
    chords_in_beats,
    melody_in_beats,
    sections_in_beats,
)
from melody_hf.music.tunes import TuneNote, format_tune

TICKS = 480  # in a quarter note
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


def write_midi(plan: Plan, path: Path) -> None:
    """A track of tempo and section markers, one for the melody, and one of block chords."""
    if not (plan.bpm and plan.time_signature):
        raise ValueError("MIDI needs a plan with a bpm and a time_signature. Save it as .toml.")
    signature = parse_time_signature(plan.time_signature)
    ticks_per_beat = TICKS * signature.quarters_per_beat
    chords = [
        TuneNote(start, end - start, pitch)
        for start, end, chord in chords_in_beats(plan)
        if isinstance(chord, Chord)
        for pitch in _block_chord(chord)
    ]
    tracks = [
        _conductor_events(plan, signature),
        _note_events("Melody", 0, melody_in_beats(plan), ticks_per_beat),
        _note_events("Chords", 1, chords, ticks_per_beat),
    ]
    file = mido.MidiFile(ticks_per_beat=TICKS, tracks=list(map(_track, tracks)), charset="utf-8")
    with replacing(path) as draft:
        file.save(draft)


def _block_chord(chord: Chord) -> list[int]:
    bass = [] if chord.bass is None else [36 + chord.bass]
    return bass + [48 + chord.root + interval for interval in QUALITIES[chord.quality]]


def _conductor_events(plan: Plan, signature: TimeSignature) -> list[Event]:
    ticks_per_beat = TICKS * signature.quarters_per_beat
    tempo = mido.bpm2tempo((plan.bpm or 0) * signature.quarters_per_beat)
    metre = {"numerator": signature.count, "denominator": signature.unit}
    events = [
        (0, mido.MetaMessage("set_tempo", tempo=tempo)),
        (0, mido.MetaMessage("time_signature", **metre)),
    ]
    if plan.key:
        name = plan.key.replace(" major", "").replace(" minor", "m")
        events.append((0, mido.MetaMessage("key_signature", key=name)))
    for first, section in sections_in_beats(plan):
        marker = mido.MetaMessage("marker", text=section.name or "")
        events.append((round(first * ticks_per_beat), marker))
    beats = signature.beats * sum(section.bars for section in plan.sections)
    return [*events, (round(beats * ticks_per_beat), mido.MetaMessage("end_of_track"))]


def _note_events(
    name: str, channel: int, notes: Iterable[TuneNote], ticks_per_beat: float
) -> list[Event]:
    events = [(0, mido.MetaMessage("track_name", name=name))]
    for note in notes:
        for kind, beat in (("note_on", note.start), ("note_off", note.start + note.length)):
            message = mido.Message(kind, channel=channel, note=note.pitch, velocity=80)
            events.append((round(beat * ticks_per_beat), message))
    return sorted(events, key=lambda event: (event[0], event[1].type == "note_on"))


def _track(events: list[Event]) -> mido.MidiTrack:
    ticks = [0, *(tick for tick, _ in events)]
    return mido.MidiTrack(
        message.copy(time=tick - before)
        for before, (tick, message) in zip(ticks, events, strict=False)
    )


def read_midi(path: Path) -> Plan:
    """Markers give the sections. The chords, and the key if none is stated, come from the notes."""
    file = _open(path)
    tracks = [
        list(zip(itertools.accumulate(m.time for m in t), t, strict=True)) for t in file.tracks
    ]
    events = sorted((e for t in tracks for e in t if e[1].is_meta), key=lambda event: event[0])
    last_tick = max((track[-1][0] for track in tracks if track), default=0)
    signature, bar_one, is_steady = _read_metre(events, last_tick, file.ticks_per_beat)
    ticks_per_beat = file.ticks_per_beat * signature.quarters_per_beat
    voices = [voice for track in tracks for voice in _voices(track, bar_one, ticks_per_beat)]
    notes = [note for voice in voices for note in voice.notes]
    key = _read_key(events, notes)
    tick_seconds = _seconds_a_tick(events, last_tick, file.ticks_per_beat)
    if tick_seconds is None or not is_steady:
        change = "tempo" if is_steady else "time signature"
        warnings.warn(
            f"{path} changes its {change}, and a plan has only one. Its bars were not read.",
            stacklevel=3,
        )
        return Plan(
            key=key.name if key else None, time_signature=str(signature) if is_steady else None
        )

    bar_ticks = ticks_per_beat * signature.beats
    bars = max(1, math.ceil((last_tick - bar_one) / bar_ticks - 0.1))
    if bars > MAX_BARS:
        raise ValueError(f"It has {bars} bars, and a plan has at most {MAX_BARS}. Split it.")
    names = {
        max(0, round((tick - bar_one) / bar_ticks)): _decoded(message.text).strip() or None
        for tick, message in events
        if message.type == "marker"
    }
    return Plan(
        bpm=round(60 / (tick_seconds * ticks_per_beat), 3),
        key=key.name if key else None,
        time_signature=str(signature),
        sections=_sections(voices, names, bars, signature.beats, key),
        first_beat=bar_one * tick_seconds,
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


def _seconds_a_tick(events: list[Event], last_tick: int, quarter: int) -> float | None:
    """The mean, or None if no one tempo keeps time with the file."""
    tempi = {0: 500_000} | {t: m.tempo for t, m in events if m.type == "set_tempo"}
    if not all(tempi.values()):
        raise ValueError("It states a tempo of zero. Export it again.")
    ticks = sorted({*tempi, max(last_tick, 1)})
    spans = (tempi[start] * (end - start) for start, end in itertools.pairwise(ticks))
    seconds = [micro / quarter / 1e6 for micro in itertools.accumulate(spans, initial=0)]
    mean = seconds[-1] / ticks[-1]
    drift = max(abs(time - mean * tick) for tick, time in zip(ticks, seconds, strict=True))
    return mean if drift <= MAX_DRIFT else None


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
        start, end = first * beats, last * beats
        line = [
            TuneNote(max(0, note.start - start), min(note.length, end - note.start), note.pitch)
            for note in (tune.notes if tune else ())
            if start - 0.02 <= note.start < end - 0.03
        ]
        line = [note._replace(length=min(note.length, end - start - note.start)) for note in line]
        sections.append(
            Section(
                names.get(first),
                last - first,
                chords=format_chords(chords[first:last], key) if chords else None,
                melody=format_tune(line, beats, key) if tune else None,
            )
        )
    return sections
