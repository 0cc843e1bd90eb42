"""Some bars that people wrote, as a piece. Its key and chords are found from its notes."""

import dataclasses
import math
import random
from collections.abc import Sequence

from melody_hf.corpus.composer.form import MAX_SECONDS, RING_SECONDS
from melody_hf.corpus.composer.labels import Played, parts_of
from melody_hf.corpus.composer.performance import Feel, perform
from melody_hf.corpus.composer.playable import within_range, within_voices
from melody_hf.corpus.piece import Piece, Track
from melody_hf.corpus.theory import Note
from melody_hf.music.chords import Chord, format_chords
from melody_hf.music.keys import Key
from melody_hf.music.metre import TimeSignature
from melody_hf.music.notes import chords_of_notes, class_weights, estimate_key
from melody_hf.music.plan import Plan, Section, chords_in_beats
from melody_hf.music.tunes import TuneNote, excerpt, format_tune

# Each written signature that is used, with the one of ours that has as many beats.
SIGNATURES = {
    **{each: each for each in ((2, 4), (3, 4), (4, 4), (5, 4), (6, 8), (12, 8))},
    (2, 2): (4, 4),
    (3, 2): (3, 4),
    (3, 8): (3, 4),
    (6, 4): (6, 8),
}
MIN_BARS, SECTION_BARS = 12, 8
FEWEST_NOTES = 4  # of a player who is kept, and whom captions name
SHIFTS = range(-3, 4)  # semitones
EARLY = 0.1  # beats: a note that comes so soon before a bar line belongs to the next bar


@dataclasses.dataclass(frozen=True)
class Passage:
    played: Played  # in beats from its first bar. Notes outside its bars are left out.
    bpm: float
    signature: TimeSignature
    sections: Sequence[tuple[str | None, int]]  # each name with its bars
    closes: bool  # whether the music really ends there
    looseness: float = 0.0  # the spread that is added to its timing, in ms


def draw_tempo(written: float, rng: random.Random) -> float:
    return round(min(180, max(44, written * rng.uniform(0.85, 1.15))), 1)


def draw_bar_count(bpm: float, signature: TimeSignature, rng: random.Random) -> int:
    """At most so many are taken, which leaves room for a last chord to ring."""
    return int(rng.uniform(30, MAX_SECONDS - 15) * bpm / 60 / signature.beats)


def in_sections(bars: int) -> list[tuple[str | None, int]]:
    """Of equal length but for the last, since the true form is not known."""
    count = max(1, round(bars / SECTION_BARS))
    lengths = [SECTION_BARS] * (count - 1) + [bars - SECTION_BARS * (count - 1)]
    return [(None, length) for length in lengths]


def play_passage(blank: Piece, passage: Passage, rng: random.Random) -> Piece | None:
    """None if it has no key, or most of it no chords that a plan can name."""
    beats, outline = passage.signature.beats, list(passage.sections)
    played = _between(passage.played, 0, beats * sum(bars for _, bars in outline))
    played = _transposed([each for each in played if len(each[1]) >= FEWEST_NOTES], rng)
    key = _key(_pitched(played), passage.closes)
    if key is None:
        return None
    if passage.closes:
        name, bars = outline.pop()
        outline.append((name, bars + math.ceil(RING_SECONDS * passage.bpm / 60 / beats)))
    sections, first = [], 0
    for name, bars in outline:
        sections.append(_describe(name, bars, first, played, beats, key))
        first += bars * beats
    ending = "final" if passage.closes else "fade"
    plan = Plan(passage.bpm, key.name, str(passage.signature), sections, ending)
    named = [end - start for start, end, chord in chords_in_beats(plan) if isinstance(chord, Chord)]
    if sum(named) < first / 2:
        return None
    feel = Feel(passage.bpm, looseness=passage.looseness, phrase=4 * beats)
    tracks = []
    for place, (player, notes) in enumerate(played):
        pan = (-1) ** place * rng.uniform(0.1, 0.5) if player.role == "harmony" else 0.0
        performed = within_voices(perform(notes, player.part, feel, rng), player.kind)
        tracks.append(Track(player.role, player.part, player.name, performed, pan))
    last_chord = max(note.start for _, notes in played for note in notes)
    ring_beats = first - last_chord if passage.closes else 0.0
    return dataclasses.replace(blank, plan=plan, tracks=tracks, ring_beats=ring_beats)


def _between(played: Played, first: float, last: float) -> Played:
    """Those who play between two beats, with the notes that start there, counted from `first`."""
    found = []
    for player, notes in played:
        inside = [note for note in notes if first - EARLY <= note.start < last - EARLY]
        own = [
            note._replace(
                start=max(0.0, note.start - first), length=min(note.length, last - note.start)
            )
            for note in inside
        ]
        if own:
            found.append((player, own))
    return found


def _transposed(played: Played, rng: random.Random) -> Played:
    """By one of the shifts that leave the fewest notes out of their instruments' ranges."""
    pitched = [(player.kind, notes) for player, notes in played if not player.kind.is_kit]

    def out_of_range(shift: int) -> int:
        return sum(
            not kind.low <= note.pitch + shift <= kind.high
            for kind, notes in pitched
            for note in notes
        )

    shift, moved = min(rng.sample(SHIFTS, len(SHIFTS)), key=out_of_range), []
    for player, notes in played:
        step = 0 if player.kind.is_kit else shift
        shifted = [note._replace(pitch=note.pitch + step) for note in notes]
        moved.append((player, within_range(shifted, player.kind)))
    return moved


def _pitched(played: Played, roles: Sequence[str] = ("lead", "harmony", "bass")) -> list[TuneNote]:
    chosen: list[Note] = [n for player, notes in played if player.role in roles for n in notes]
    return [TuneNote(*note[:3]) for note in chosen]


def _key(notes: list[TuneNote], closes: bool) -> Key | None:
    """Music that closes mostly does so over its tonic."""
    weights = class_weights(notes)
    if closes and notes:
        last = max(note.start for note in notes)
        bass = min(note.pitch for note in notes if note.start + note.length > last)
        weights[bass % 12] += 0.1 * weights.sum()
    return estimate_key(weights)


def _describe(
    name: str | None, bars: int, first: int, played: Played, beats: int, key: Key
) -> Section:
    heard = _between(played, first, first + bars * beats)
    # A chord may be held over from the section before.
    sounding = [note._replace(start=note.start - first) for note in _pitched(played)]
    chords = format_chords(chords_of_notes(sounding, bars, beats), key)
    tune = excerpt(_pitched(heard, ["lead"]), 0, bars * beats)
    return Section(name, bars, chords, format_tune(tune, beats, key), parts_of(heard))
