"""The notes of one player in one section, in beats from its start."""

import dataclasses
import math
import random

from melody_hf.corpus.composer.accompaniment import write_accompaniment
from melody_hf.corpus.composer.density import groove_at, pattern_at
from melody_hf.corpus.composer.drummers import EARLY, Drummer
from melody_hf.corpus.composer.drums import write_drums
from melody_hf.corpus.composer.lineup import Player
from melody_hf.corpus.composer.melody import write_tune
from melody_hf.corpus.composer.metres import fit_part, fit_rhythms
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

BUSIER = {"long": "lyrical", "lyrical": "song", "song": "running", "hook": "song"}
# The share of pentatonic parts that use the whole scale in a section. A tune that never sounds the
# fourth or the seventh cannot make a cadence.
WHOLE_SCALE = 0.75
DYING_SECONDS, LAST_STRIKE_SECONDS = 0.9, 1.7  # before the end of a piece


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


def write_notes(player: Player, section: SectionDraft, rng: random.Random) -> list[Note]:
    part, harmony = fit_part(player.part, section.signature), section.harmony
    # Players change their patterns at slightly different intensities, so the band grows evenly.
    intensity, beats = section.intensity + rng.uniform(-0.07, 0.07), harmony.beats_per_bar
    if part.tune:
        notes = _write_lead(part, section, rng)
    elif part.grooves:
        groove = groove_at(rng.choice(part.grooves), intensity, beats)
        fills = part.fills if intensity > 0.45 else ""
        notes = write_drums(dataclasses.replace(part, grooves=[groove], fills=fills), harmony, rng)
    else:
        is_pad = all(set(each) <= set("x1- ") for each in part.patterns)
        pattern = pattern_at(part.patterns, intensity, beats, rng.random(), is_pad)
        notes = write_accompaniment(dataclasses.replace(part, patterns=[pattern]), harmony, rng)
        notes += _restrikes(notes, player, harmony)
    inside = [note for note in notes if note.start < section.beats]
    return [note._replace(length=min(note.length, section.beats - note.start)) for note in inside]


def _write_lead(part: Part, section: SectionDraft, rng: random.Random) -> list[Note]:
    """A verse lies low and a chorus high. A solo is busier than either."""
    margin = (part.high - part.low) // 5
    if section.name in ("chorus", "drop", "solo"):
        part = dataclasses.replace(part, low=part.low + margin)
    else:
        part = dataclasses.replace(part, high=part.high - margin)
    if part.scale == "pentatonic" and rng.random() < WHOLE_SCALE:
        part = dataclasses.replace(part, scale="diatonic")
    tune = BUSIER.get(part.tune, part.tune) if section.name == "solo" else part.tune
    # `write_tune` writes whole bars only.
    harmony = section.harmony
    padding = harmony.chords[-1:] * (-section.beats % harmony.beats_per_bar)
    harmony = dataclasses.replace(harmony, chords=harmony.chords + padding)
    return write_tune(part, harmony, rng, fit_rhythms(tune, section.signature))


def _restrikes(notes: list[Note], player: Player, harmony: Harmony) -> list[Note]:
    """A note that was cut short by a new chord is followed by one of that chord."""
    part, added = player.part, []
    starts, ends = {int(n.start) for n in notes}, {round(n.start + n.length, 3) for n in notes}
    for beat in range(1, len(harmony.chords)):
        chord = harmony.at(beat)
        if chord != harmony.at(beat - 1) and beat in ends and beat not in starts:
            length = min((start for start in starts if start > beat), default=beat + 2) - beat
            pitches = (
                voice(chord, part.voicing, part.low)
                if player.role == "harmony"
                else [at_or_above(chord.root, part.low)]
            )
            added += [Note(beat, harmony.held_for(beat, length), p, 0.7) for p in pitches]
    return added


def with_fill(
    notes: list[Note], section: SectionDraft, drummer: Drummer | None, rng: random.Random
) -> list[Note]:
    """A kit's part, leading into the next section: by a roll in a build, and else by a fill."""
    keys, end = table("drums")["keys"], section.beats
    if section.name == "build" and not drummer:
        length = min(end, 2 * section.harmony.beats_per_bar)
        counts = (3, 6) if section.signature.is_compound else (2, 4)
        fill = [
            Note(beat + stroke / count, 0.25, keys["snare"], 0.4 + 0.55 * beat / length)
            for beat in range(length)
            for count in [counts[2 * beat >= length]]
            for stroke in range(count)
        ]
    elif drummer and drummer.fills:
        length = min(end, rng.choice((2, 4, 4)))
        played = rng.choice(drummer.fills).excerpt(0, 4)
        fill = [n._replace(start=n.start - 4 + length) for n in played]
    else:
        length, count = 1, 3 if section.signature.is_compound else 4
        drums = rng.choice([["snare"] * 4, ["snare", "snare", "tom", "floor"], []])[:count]
        fill = [Note(i / count, 0.25, keys[drum], 0.75) for i, drum in enumerate(drums)]
    start = end - length
    fill = [note._replace(start=start + note.start) for note in fill if note.start >= -EARLY]
    return [note for note in notes if note.start < start - EARLY] + fill


def closing_notes(player: Player, harmony: Harmony, before: list[Note], bpm: float) -> list[Note]:
    """The final chord, from beat 0 of `harmony` for as long as leaves it time to die away."""
    remaining = len(harmony.chords)
    length = max(remaining / 3, remaining - DYING_SECONDS * bpm / 60)
    # A plucked or struck chord would be gone long before the end, so it is struck once more.
    again = remaining - math.ceil(LAST_STRIKE_SECONDS * bpm / 60)
    strikes = [(0, again, 1.0), (again, length - again, 0.8)]
    if player.part.grooves or again < 1 or load_instruments()[player.name].swell:
        strikes = [(0, length, 1.0)]
    return [
        Note(
            start + note.start,
            min(span / player.part.gate, remaining - start) - note.start,
            note.pitch,
            note.velocity * strength,
        )
        for start, span, strength in strikes
        for note in _final_chord(player, harmony.at(0), before)
    ]


def _final_chord(player: Player, chord: ScaleChord, before: list[Note]) -> list[Note]:
    part, keys = player.part, table("drums")["keys"]
    if part.grooves:
        used = {drum for groove in part.grooves for drum in groove}
        drums = ["kick", "crash"] if "kick" in used else sorted(used)[:1]
        return [Note(0, 1, keys[drum], 0.9) for drum in drums]
    if player.role == "lead":
        last = before[-1].pitch if before else (part.low + part.high) / 2
        return [Note(0, 1, nearest(pitches_in([chord.root], part.low, part.high), last), 0.8)]
    if player.role == "harmony":
        shape = "close" if part.voicing == "rootless" else part.voicing
        pitches = voice(chord, shape, part.low)
        return [Note(0.02 * i, 1, pitch, 0.78) for i, pitch in enumerate(pitches)]
    return [Note(0, 1, at_or_above(chord.root, part.low), 0.82)]
