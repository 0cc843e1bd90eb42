"""How a section leads into the next: by a fill, a pickup, a stop or a held chord."""

import random
from dataclasses import dataclass

from melody_hf.corpus.composer.drummers import EARLY, Drummer
from melody_hf.corpus.composer.drums import draw_fill
from melody_hf.corpus.composer.players import Player
from melody_hf.corpus.composer.writing import SectionDraft
from melody_hf.corpus.style import table
from melody_hf.corpus.theory import Note, ScaleChord, at_or_above, pitches_in

LIFT, FALL = 0.15, -0.25  # the changes of intensity that count as such
LOUD = 0.55  # the least intensity that a stop or a roll announces
STOPS, HOLDS = 0.2, 0.4  # the shares of lifts, and of falls


@dataclass(frozen=True)
class Transition:
    chord: ScaleChord  # the first of the next section
    intensity: float  # of the next section
    rise: float
    stop: int = 0  # the beats for which the band rests before it
    hold: int = 0  # the beats for which the band only holds its chord

    @property
    def urge(self) -> float:
        """The chance that a player leads in."""
        return 0.1 + 0.6 * self.intensity + 1.2 * self.rise


def draw_transition(
    section: SectionDraft, chord: ScaleChord, intensity: float, has_beat: bool, rng: random.Random
) -> Transition:
    rise, beats = intensity - section.intensity, section.signature.beats
    stop = hold = 0
    if rise > LIFT and intensity > LOUD and has_beat and rng.random() < STOPS:
        stop = rng.choice((1, beats - 1, beats // 2))
    elif rise < FALL and rng.random() < HOLDS:
        hold = beats
    return Transition(chord, intensity, rise, stop, hold)


def lead_in(
    notes: list[Note],
    player: Player,
    section: SectionDraft,
    transition: Transition,
    drummer: Drummer | None,
    rng: random.Random,
) -> list[Note]:
    """The player's notes, with the end of the section rewritten. The tune is left alone."""
    if player.role == "lead" or not notes or section.beats <= section.signature.beats:
        return notes
    if transition.hold:
        return _held(notes, section.beats - transition.hold, player, section)
    is_urged = rng.random() < transition.urge
    if transition.stop:
        notes = _until(notes, section.beats - transition.stop) or notes
        is_urged = is_urged and bool(player.part.fills) and rng.random() < 0.5
    elif section.name == "build" and transition.intensity > LOUD and player.part.fills:
        is_urged = True
    if is_urged and player.part.fills:
        return _with_fill(notes, player, section, transition, drummer, rng)
    if is_urged and player.role == "bass" and section.has_changes:
        beats = 2 if transition.rise > LIFT and section.signature.beats > 2 else 1
        return with_pickup(notes, player, section, section.beats, beats, transition.chord)
    if is_urged and player.role == "harmony" and transition.rise > LIFT and rng.random() < 0.6:
        return _driven(notes, section, transition)
    return notes


def with_pickup(
    notes: list[Note], player: Player, section: SectionDraft, end: int, beats: int, goal: ScaleChord
) -> list[Note]:
    """The bass walks along the scale to the next chord's bass note, which comes at `end`."""
    chord, kept = section.harmony.at(end - 1), _until(notes, end - beats)
    if not kept or chord != section.harmony.at(end - beats - 1):  # a new chord needs its root
        return notes
    count = beats * (section.eighths if section.intensity > 0.4 else 1)
    target, scale = at_or_above(goal.bass_class, player.part.low), chord.above_root(chord.scale)
    rising = pitches_in(scale, target - 12, target - 1)[-count:]
    falling = pitches_in(scale, target + 1, target + 12)[:count][::-1]
    walks = [walk for walk in (rising, falling) if min(walk) >= player.kind.low]
    walk = min(walks, key=lambda walk: abs(walk[0] - kept[-1].pitch))
    length = beats / len(walk)
    pickup = [Note(end - beats + i * length, length, p, 0.72) for i, p in enumerate(walk)]
    return kept + pickup + [note for note in notes if note.start >= end]


def _until(notes: list[Note], end: float) -> list[Note]:
    before = (note for note in notes if note.start < end - EARLY)
    return [n if n.start + n.length <= end else n._replace(length=end - n.start) for n in before]


def _held(notes: list[Note], start: int, player: Player, section: SectionDraft) -> list[Note]:
    """What it strikes at `start` rings on, if the chord does."""
    struck = [note for note in notes if abs(note.start - start) < EARLY and not note.muted]
    if not struck or section.harmony.at(start) != section.harmony.at(section.beats):
        return notes
    if player.role != "drums":
        struck = [note._replace(length=section.beats - note.start) for note in struck]
    return _until(notes, start) + struck


def _driven(notes: list[Note], section: SectionDraft, transition: Transition) -> list[Note]:
    """The last chord is struck again and again, ever harder."""
    beats = 1 if section.signature.beats < 4 else 2
    start = section.beats - beats
    classes = section.harmony.at(start).classes
    if section.harmony.at(start) != section.harmony.at(section.beats):
        return notes
    sounding = [n for n in notes if n.start <= start + EARLY and n.start + n.length > start - 1]
    pitches = sorted({note.pitch for note in sounding if note.pitch % 12 in classes})
    count = beats * (section.eighths if transition.intensity > 0.7 else 1)
    strokes = [
        Note(start + i * beats / count, beats / count, pitch, 0.66 + 0.22 * i / count)
        for i in range(count)
        for pitch in pitches
    ]
    return _until(notes, start) + strokes if strokes else notes


def _with_fill(
    notes: list[Note],
    player: Player,
    section: SectionDraft,
    transition: Transition,
    drummer: Drummer | None,
    rng: random.Random,
) -> list[Note]:
    """A roll in a build, and else a fill, which is the longer the greater the lift."""
    end, bar = section.beats, section.signature.beats
    length = min(
        bar, transition.stop or rng.choice((2, 4) if transition.rise > LIFT else (1, 1, 2))
    )
    is_roll = section.name == "build" and player.part.fills == "machine" and not transition.stop
    if is_roll and transition.intensity > LOUD and not drummer:
        length, snare = min(end, 2 * section.harmony.beats_per_bar), table("drums")["keys"]["snare"]
        fill = [
            Note(beat + stroke / count, 1 / count, snare, 0.4 + 0.55 * beat / length)
            for beat in range(length)
            for count in [section.eighths * (1 + (2 * beat >= length))]
            for stroke in range(count)
        ]
    elif drummer and drummer.fills:
        played = rng.choice(drummer.fills).excerpt(0, 4)
        fill = [n._replace(start=n.start - 4 + length) for n in played]
    else:
        fill = draw_fill(player.part.fills, length, section.signature.is_compound, rng)
    start = end - length
    fill = [note._replace(start=start + note.start) for note in fill if note.start >= -EARLY]
    return [note for note in notes if note.start < start - EARLY] + fill
