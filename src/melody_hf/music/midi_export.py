"""A plan's tempo, sections, chords and tune as a MIDI file."""

from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np

from melody_hf.music import midi_bytes as midi
from melody_hf.music.chords import Chord, Slot
from melody_hf.music.keys import Key
from melody_hf.music.metre import TimeSignature
from melody_hf.music.midi_bytes import TICKS, Message, Meta, Track
from melody_hf.music.midi_file import KEY_TEXT, ticks_a_bar
from melody_hf.music.tunes import TuneNote

CLOCKS = 24  # in a quarter note
VELOCITY = 80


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
        for pitch in block_chord(chord)
    ]
    tempo = tempo_event(0, round(60e6 / bpm / signature.quarters_per_beat))
    form, end = form_events(sections, signature)
    tracks = [
        Track([tempo, *key_events(key), *form], [], end),
        _line_track("Melody", 0, melody, ticks_per_beat),
        _line_track("Chords", 1, block_chords, ticks_per_beat),
    ]
    return midi.write_tracks(tracks)


def tempo_event(tick: int, microseconds: int) -> Meta:
    return Meta(tick, midi.TEMPO, microseconds.to_bytes(3))


def key_events(key: Key | None) -> list[Meta]:
    """A mode has the signature of the major key with its notes, so a text names it too."""
    if key is None:
        return []
    sharps = (7 * key.major_tonic + 5) % 12 - 5
    if sharps == 6 and key.spell(6) == "Gb":
        sharps = -6
    signature = sharps.to_bytes(signed=True) + bytes([key.mode == "minor"])
    return [
        Meta(0, midi.KEY_SIGNATURE, signature),
        Meta(0, midi.TEXT, KEY_TEXT + key.name.encode()),
    ]


def signature_event(tick: int, signature: TimeSignature) -> Meta:
    """The metronome clicks once a beat, which in 6/8 is a dotted quarter."""
    click = round(CLOCKS * signature.quarters_per_beat)
    data = bytes([signature.count, signature.unit.bit_length() - 1, click, 8])
    return Meta(tick, midi.TIME_SIGNATURE, data)


def short_bar(wholes: Fraction, signature: TimeSignature) -> TimeSignature:
    """The time signature of a bar of so many whole notes, among bars of `signature`."""
    unit = max(wholes.denominator, signature.unit)
    return TimeSignature(int(wholes * unit), unit)


def form_events(
    sections: Sequence[tuple[str | None, float]], signature: TimeSignature
) -> tuple[list[Meta], int]:
    """Markers and time signatures, and the tick where the last section ends.

    A section that ends within a bar gets a short last bar, so that the next starts on a line.
    """
    bar_ticks = ticks_a_bar(signature)
    markers, signatures, first = [], {0: signature}, 0.0
    for number, (name, bars) in enumerate(sections, 1):
        markers.append(Meta(round(first * bar_ticks), midi.MARKER, (name or "").encode()))
        short = Fraction(bars % 1 * signature.count / signature.unit).limit_denominator(16)
        if short and 16 % short.denominator == 0 and number < len(sections):
            signatures[round((first + bars // 1) * bar_ticks)] = short_bar(short, signature)
            signatures[round((first + bars) * bar_ticks)] = signature
        first += bars
    events = [signature_event(tick, each) for tick, each in signatures.items()]
    return events + markers, round(first * bar_ticks)


def note_messages(rows: np.ndarray, channel: int) -> list[Message]:
    """Of rows of a start, a length, a pitch and a velocity, in ticks. Releases come first."""
    notes = rows.tolist()
    presses = [(start, midi.NOTE_ON + channel, pitch, force) for start, _, pitch, force in notes]
    releases = [(at + length, midi.NOTE_OFF + channel, pitch, 64) for at, length, pitch, _ in notes]
    return sorted(presses + releases)


def block_chord(chord: Chord) -> list[int]:
    bass = [] if chord.bass is None else [36 + chord.bass]
    return bass + [48 + chord.root + interval for interval in chord.intervals]


def _line_track(name: str, channel: int, notes: Iterable[TuneNote], ticks_per_beat: float) -> Track:
    rows = []
    for note in notes:
        start, end = (round(ticks_per_beat * at) for at in (note.start, note.start + note.length))
        rows.append((start, max(1, end - start), note.pitch, VELOCITY))
    return Track([Meta(0, midi.TRACK_NAME, name.encode())], note_messages(np.array(rows), channel))
