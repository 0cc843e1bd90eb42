"""From a style to a piece: key, tempo, harmony, and each part's notes."""

import math
import random
from dataclasses import dataclass, replace

from melody_hf.corpus.accompaniment import write_accompaniment
from melody_hf.corpus.drums import write_drums
from melody_hf.corpus.melody import write_tune
from melody_hf.corpus.notation import swung
from melody_hf.corpus.style import Instrument, Part, Style, load_instruments, table
from melody_hf.corpus.theory import Chord, Harmony, Key, Note, parse_chord

SECONDS = 20
# A small model learns harmony sooner from few keys. These are C, G, D, F and A major, or their
# relative minors.
USUAL_SIGNATURES = (0, 7, 2, 5, 9)
ANY_KEY_SHARE = 0.3


@dataclass(frozen=True)
class Track:
    part: Part
    instrument: Instrument
    notes: list[Note]  # in seconds


@dataclass(frozen=True)
class Piece:
    style: Style
    bpm: float
    harmony: Harmony
    tracks: list[Track]
    guest: Instrument | None = None  # plays the tune in place of the style's own lead

    @property
    def pitched(self) -> bool:
        return not all(track.instrument.is_kit for track in self.tracks)


def compose(style: Style, rng: random.Random) -> Piece:
    bpm = round(rng.uniform(*style.bpm), 1)
    harmony = _harmonise(style, bpm, rng)
    has_guest = bool(style.guests) and rng.random() < style.guests
    tracks = []
    for part in _with_guest(style, rng) if has_guest else style.parts:
        if rng.random() < part.chance:
            write = (
                write_tune if part.tune else write_drums if part.grooves else write_accompaniment
            )
            instrument = load_instruments()[rng.choice(part.play)]
            notes = _perform(
                write(part, harmony, rng), part, style, bpm, 4 * harmony.beats_per_bar, rng
            )
            tracks.append(Track(part, instrument, notes))
    return Piece(style, bpm, harmony, tracks, tracks[0].instrument if has_guest else None)


def _with_guest(style: Style, rng: random.Random) -> list[Part]:
    """The style's parts, led by another instrument: at the front of the mix, and without the usual
    lead's effects.
    """
    instruments, backing = load_instruments(), [part for part in style.parts if not part.tune]
    partners = (
        {instruments[name].name for part in backing for name in part.play} if style.duet else set()
    )
    guest = rng.choice([name for name in table("guests") if instruments[name].name not in partners])
    lead = next(
        (part for part in style.parts if part.tune), Part((), tune="hook", scale="pentatonic")
    )
    low, high = table("guests")[guest]
    level = max(part.level for part in style.parts)
    return [
        replace(lead, play=[guest], low=low, high=high, level=level, chance=1, drive=0, lowpass=0),
        *backing,
    ]


def _harmonise(style: Style, bpm: float, rng: random.Random) -> Harmony:
    mode = "minor" if rng.random() < style.minor else "major"
    signature = rng.randrange(12) if rng.random() < ANY_KEY_SHARE else rng.choice(USUAL_SIGNATURES)
    key = Key((signature + 9 * (mode == "minor")) % 12, mode)
    metre = 3 if rng.random() < style.waltz else 4
    progressions = table("harmony")[style.harmony][mode]
    verse, bridge = rng.choice(progressions).split(), rng.choice(progressions).split()
    bars = verse * max(1, rng.choice((4, 8, 8)) // len(verse)) + bridge
    chords: list[Chord] = []
    for i in range(4 * math.ceil(SECONDS * bpm / 60 / metre / 4)):
        symbols = bars[i % len(bars)].split(",")
        chords += [parse_chord(symbols[beat * len(symbols) // metre], key) for beat in range(metre)]
    return Harmony(key, metre, tuple(chords))


def _perform(
    notes: list[Note], part: Part, style: Style, bpm: float, phrase: int, rng: random.Random
) -> list[Note]:
    played = []
    for note in notes:
        start, end = (
            swung(beat, style.swing, style.swing_unit)
            for beat in (note.start, note.start + note.length)
        )
        seconds = max(0.0, start * 60 / bpm + rng.gauss(0, style.looseness / 1000))
        velocity = note.velocity * part.touch * (1 + rng.gauss(0, style.looseness / 80))
        if part.tune and style.swing > 0.6:  # swung lines lean on the off-beats
            velocity *= 1.1 if note.start % 1 == 0.5 else 0.92
        if style.looseness and not part.grooves:  # a player grows towards the middle of a phrase
            velocity *= 0.94 + 0.1 * math.sin(math.pi * (note.start / phrase % 1))
        if seconds < SECONDS - 0.05:
            length = max(0.02, (end - start) * part.gate * 60 / bpm)
            played.append(
                Note(seconds, length, note.pitch, min(1.0, max(0.1, velocity)), note.muted)
            )
    return sorted(played)
