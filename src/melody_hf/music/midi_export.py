"""A plan's tempo, sections, chords and tune as a MIDI file."""

import io
from collections.abc import Iterable, Sequence
from fractions import Fraction

import mido

from melody_hf.music.chords import Chord, Slot
from melody_hf.music.keys import Key
from melody_hf.music.metre import TimeSignature
from melody_hf.music.midi_file import KEY_TEXT, Event
from melody_hf.music.tunes import TuneNote

TICKS, CLOCKS = 480, 24  # in a quarter note


def to_midi(
    bpm: float,
    signature: TimeSignature,
    key: Key | None,
    sections: Sequence[tuple[str | None, float]],
    chords: Iterable[tuple[float, float, Slot]],
    melody: Iterable[TuneNote],
) -> bytes:
    """A track of tempo and section markers, one for the melody, and one of block chords.

    `sections` are names and bars. `chords` have their start and end in beats.
    """
    ticks_per_beat = TICKS * signature.quarters_per_beat
    block_chords = [
        TuneNote(start, end - start, pitch)
        for start, end, chord in chords
        if isinstance(chord, Chord)
        for pitch in _block_chord(chord)
    ]
    tracks = [
        _opening_events(bpm, signature, key) + _section_events(sections, signature),
        _note_events("Melody", 0, melody, ticks_per_beat),
        _note_events("Chords", 1, block_chords, ticks_per_beat),
    ]
    file = mido.MidiFile(ticks_per_beat=TICKS, tracks=list(map(_track, tracks)), charset="utf-8")
    stream = io.BytesIO()
    file.save(file=stream)
    return stream.getvalue()


def _block_chord(chord: Chord) -> list[int]:
    bass = [] if chord.bass is None else [36 + chord.bass]
    return bass + [48 + chord.root + interval for interval in chord.intervals]


def _opening_events(bpm: float, signature: TimeSignature, key: Key | None) -> list[Event]:
    tempo = mido.bpm2tempo(bpm * signature.quarters_per_beat)
    messages = [mido.MetaMessage("set_tempo", tempo=tempo), _time_signature(signature)]
    if key:
        # A mode has the signature of the major key with its notes, so a text names it too.
        signed = key if key.mode == "minor" else Key(key.major_tonic, "major")
        messages.append(mido.MetaMessage("key_signature", key=signed.symbol))
        messages.append(mido.MetaMessage("text", text=KEY_TEXT + key.name))
    return [(0, message) for message in messages]


def _time_signature(signature: TimeSignature) -> mido.MetaMessage:
    """The metronome clicks once a beat, which in 6/8 is a dotted quarter."""
    fraction = {"numerator": signature.count, "denominator": signature.unit}
    click = round(CLOCKS * signature.quarters_per_beat)
    return mido.MetaMessage("time_signature", **fraction, clocks_per_click=click)


def _section_events(
    sections: Sequence[tuple[str | None, float]], signature: TimeSignature
) -> list[Event]:
    """A section that ends within a bar gets a short last bar, so that the next starts on a line."""
    bar_ticks = TICKS * signature.quarters_per_beat * signature.beats
    events, first = [], 0.0
    for number, (name, bars) in enumerate(sections, 1):
        events.append((round(first * bar_ticks), mido.MetaMessage("marker", text=name or "")))
        short = Fraction(bars % 1 * signature.count / signature.unit).limit_denominator(16)
        if short and 16 % short.denominator == 0 and number < len(sections):
            unit = max(short.denominator, signature.unit)
            last_bar = _time_signature(TimeSignature(int(short * unit), unit))
            events.append((round((first + bars // 1) * bar_ticks), last_bar))
            events.append((round((first + bars) * bar_ticks), _time_signature(signature)))
        first += bars
    return [*events, (round(first * bar_ticks), mido.MetaMessage("end_of_track"))]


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
    pairs = zip([0, *(tick for tick, _ in events)], events, strict=False)
    return mido.MidiTrack(message.copy(time=tick - last) for last, (tick, message) in pairs)
