"""A plan as a MIDI file."""

from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path

import mido

from melody_hf.files import replacing
from melody_hf.music.chords import QUALITIES, Chord
from melody_hf.music.metre import TimeSignature, parse_time_signature
from melody_hf.music.midi import Event
from melody_hf.music.plan import Plan, chords_in_beats, melody_in_beats, sections_in_beats
from melody_hf.music.tunes import TuneNote

TICKS = 480  # in a quarter note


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
        short = Fraction(section.bars % 1 * signature.count / signature.unit).limit_denominator(16)
        if short and 16 % short.denominator == 0 and section is not plan.sections[-1]:
            unit = max(short.denominator, signature.unit)
            own = {"numerator": int(short * unit), "denominator": unit}
            for bars, signs in ((section.bars // 1, own), (section.bars, metre)):
                tick = round((first + bars * signature.beats) * ticks_per_beat)
                events.append((tick, mido.MetaMessage("time_signature", **signs)))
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
