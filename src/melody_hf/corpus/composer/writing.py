"""The notes of one player in one section, in beats from its start."""

import dataclasses
import itertools
import math
import random
from collections.abc import Sequence

from melody_hf.corpus.composer.accompaniment import write_accompaniment
from melody_hf.corpus.composer.density import groove_at, pattern_at, strokes_a_beat
from melody_hf.corpus.composer.drums import write_drums
from melody_hf.corpus.composer.lines import guide_tones
from melody_hf.corpus.composer.melody import write_tune
from melody_hf.corpus.composer.metres import fit_part, fit_rhythms
from melody_hf.corpus.composer.players import Player
from melody_hf.corpus.style import Part, load_instruments, table
from melody_hf.corpus.theory import (
    Harmony,
    Note,
    ScaleChord,
    at_or_above,
    nearest,
    pitches_in,
    voice,
)
from melody_hf.music.metre import TimeSignature
from melody_hf.music.tracks import DYING_SECONDS, LAST_STRIKE_SECONDS

BUSIER = {"long": "lyrical", "lyrical": "song", "song": "running", "hook": "song"}
CALMER = {
    "lyrical": "long",
    "song": "lyrical",
    "running": "song",
    "bebop": "lick",
    "hook": "lyrical",
}
CALM_TUNES, BUSY_TUNES = 0.25, 0.9  # the intensities beyond which a tune takes other rhythms
FILLS_FROM, DOUBLES_FROM = 0.45, 0.8  # intensities
# The share of pentatonic parts that use the whole scale in a section. A tune that never sounds the
# fourth or the seventh cannot make a cadence.
WHOLE_SCALE = 0.75


@dataclasses.dataclass(frozen=True)
class SectionDraft:
    """A section, up to its closing chord if it has one."""

    name: str
    harmony: Harmony
    signature: TimeSignature
    intensity: float

    @property
    def beats(self) -> int:
        return len(self.harmony.chords)

    @property
    def eighths(self) -> int:
        """In a beat."""
        return 3 if self.signature.is_compound else 2

    @property
    def has_changes(self) -> bool:
        return not self.harmony.chords[0].is_drone


def write_notes(
    player: Player,
    section: SectionDraft,
    lines: tuple[int, ...],
    rng: random.Random,
    variation: random.Random,
) -> list[Note]:
    """Of any but a lead. `lines` is as for `guide_tones`, and `variation` is new at each return."""
    part, harmony = fit_part(player.part, section.signature), section.harmony
    # Players change their patterns at slightly different intensities, so the band grows evenly.
    intensity, beats = section.intensity + rng.uniform(-0.07, 0.07), harmony.beats_per_bar
    if part.grooves:
        groove = groove_at(rng.choice(part.grooves), intensity, beats)
        fills = part.fills if intensity > FILLS_FROM else ""
        part = dataclasses.replace(part, grooves=[groove], fills=fills)
        notes = write_drums(part, harmony, rng, variation, section.signature.is_compound)
        return _inside(notes, section)
    is_pad = all(strokes_a_beat(pattern) <= 1 / beats for pattern in part.patterns)
    # A part that changes its pattern, as a jazz pianist does, has a second one.
    choices = [rng.random(), *[variation.random()] * (part.change > 0.5)]
    patterns = [pattern_at(part.patterns, intensity, beats, each, is_pad) for each in choices]
    line = guide_tones(harmony.chords, lines) if part.voicing == "line" else ()
    notes = write_accompaniment(dataclasses.replace(part, patterns=patterns), harmony, rng, line)
    notes += _restrikes(notes, part, harmony, line)
    if is_pad and part.plays_chords and not line:
        notes = _spread(notes, intensity, player.kind.voices)
    return _inside(notes, section)


def _inside(notes: list[Note], section: SectionDraft) -> list[Note]:
    end = section.beats
    inside = (note for note in notes if note.start < end)
    return [n if n.start + n.length <= end else n._replace(length=end - n.start) for n in inside]


def _spread(notes: list[Note], intensity: float, voices: int) -> list[Note]:
    """A pad cannot get busier, so at a high intensity its top note is doubled an octave up."""
    if intensity < DOUBLES_FROM:
        return notes
    chords = [list(chord) for _, chord in itertools.groupby(notes, lambda note: note.start)]
    tops = [chord[-1] for chord in chords if len(chord) < voices]
    return notes + [note._replace(pitch=note.pitch + 12) for note in tops]


def write_lead(part: Part, section: SectionDraft, rng: random.Random) -> list[Note]:
    """A verse lies low and a chorus high. A solo is busier than either."""
    margin = (part.high - part.low) // 5
    if section.name in ("chorus", "drop", "solo"):
        part = dataclasses.replace(part, low=part.low + margin)
    else:
        part = dataclasses.replace(part, high=part.high - margin)
    if part.scale == "pentatonic" and rng.random() < WHOLE_SCALE:
        part = dataclasses.replace(part, scale="diatonic")
    tune = part.tune
    if section.intensity < CALM_TUNES:
        tune = CALMER.get(tune, tune)
    elif section.name == "solo" or (section.intensity > BUSY_TUNES and tune in ("long", "lyrical")):
        tune = BUSIER.get(tune, tune)
    # `write_tune` writes whole bars only.
    harmony = section.harmony
    padding = harmony.chords[-1:] * (-section.beats % harmony.beats_per_bar)
    harmony = dataclasses.replace(harmony, chords=harmony.chords + padding)
    return _inside(write_tune(part, harmony, rng, fit_rhythms(tune, section.signature)), section)


def _restrikes(notes: list[Note], part: Part, harmony: Harmony, line: Sequence[int]) -> list[Note]:
    """A note that was cut short by a new chord is followed by one of that chord."""
    added = []
    starts, ends = {int(n.start) for n in notes}, {round(n.start + n.length, 3) for n in notes}
    for beat in range(1, len(harmony.chords)):
        chord = harmony.at(beat)
        if chord != harmony.at(beat - 1) and beat in ends and beat not in starts:
            length = min((start for start in starts if start > beat), default=beat + 2) - beat
            pitches = line[beat : beat + 1] or _plain_chord(part, chord)
            added += [Note(beat, harmony.held_for(beat, length), p, 0.7) for p in pitches]
    return added


def _plain_chord(part: Part, chord: ScaleChord) -> Sequence[int]:
    if part.plays_chords:
        return voice(chord, part.voicing, part.low)
    return [at_or_above(chord.bass_class, part.low)]


def closing_notes(
    player: Player, harmony: Harmony, before: list[Note], bpm: float, lines: tuple[int, ...]
) -> list[Note]:
    """The final chord, from beat 0 of `harmony` for as long as leaves it time to die away."""
    remaining = len(harmony.chords)
    length = max(remaining / 3, remaining - DYING_SECONDS * bpm / 60)
    # In a long close, a plucked or struck chord would be gone early, so it is struck once more.
    ring = math.ceil(LAST_STRIKE_SECONDS * bpm / 60)
    again = remaining - ring
    strikes = [(0, again, 1.0), (again, length - again, 0.8)]
    if player.part.grooves or again < ring or load_instruments()[player.name].swell:
        strikes = [(0, length, 1.0)]
    return [
        Note(
            start + note.start,
            min(span / player.part.gate, remaining - start) - note.start,
            note.pitch,
            note.velocity * strength,
        )
        for start, span, strength in strikes
        for note in _final_chord(player, harmony.at(0), before, lines)
    ]


def _final_chord(
    player: Player, chord: ScaleChord, before: list[Note], lines: tuple[int, ...]
) -> list[Note]:
    part, keys = player.part, table("drums")["keys"]
    if part.grooves:
        used = {drum for groove in part.grooves for drum in groove}
        drums = ["kick", "crash"] if {"kick", "snare"} <= used else sorted(used)[:1]
        return [Note(0, 1, keys[drum], 0.9) for drum in drums]
    if player.role == "lead":
        last = before[-1].pitch if before else (part.low + part.high) / 2
        return [Note(0, 1, nearest(pitches_in([chord.root], part.low, part.high), last), 0.8)]
    if part.voicing == "line":
        return [Note(0, 1, guide_tones((chord,), lines)[0], 0.78)]
    if part.plays_chords:
        shape = "close" if part.voicing == "rootless" else part.voicing
        pitches = voice(chord, shape, part.low)
        return [Note(0.02 * i, 1, pitch, 0.78) for i, pitch in enumerate(pitches)]
    return [Note(0, 1, at_or_above(chord.root, part.low), 0.82)]
