"""Bass lines, arpeggios, strums and chords: a pattern played over the harmony."""

import random
from collections.abc import Sequence

from melody_hf.corpus.notation import ARPEGGIO, CHORD_STROKES, Step, beats_of, fits, read_steps
from melody_hf.corpus.style import Part
from melody_hf.corpus.theory import (
    Harmony,
    Note,
    ScaleChord,
    at_or_above,
    nearest,
    pitches_in,
    voice,
)

STRUM_GAP = 0.018  # beats between one string and the next


def write_accompaniment(
    part: Part, harmony: Harmony, rng: random.Random, line: Sequence[int] = ()
) -> list[Note]:
    """With a `line`, a pitch for each beat, that pitch is played in place of the chord."""
    patterns = [pattern for pattern in part.patterns if fits(pattern, harmony.beats_per_bar)]
    pattern, section = rng.choice(patterns), 4 * harmony.beats_per_bar
    riff = [rng.choice((0, 0, 0, 1, 2, 3, -1, -2, 5)) for _ in range(32)]
    notes: list[Note] = []
    voicing: tuple[int, ...] = ()
    for first in range(0, len(harmony.chords), section):
        for step in read_steps(pattern, first, first + section):
            # An off-beat chord held over the bar line anticipates the next harmony.
            in_beat = step.start % 1
            pushed = step.symbol in "xX" and in_beat >= 0.5 and in_beat + step.length > 1
            beat = step.start + 0.5 * pushed
            chord = harmony.at(beat)
            if line:
                tone = line[min(int(beat), len(line) - 1)]
                voicing = _broken_from(tone, chord, part.low)
            else:
                voicing = voice(chord, part.voicing, part.low, voicing)
            step = step._replace(length=harmony.held_for(beat, max(step.length, part.ring)))
            if step.symbol in CHORD_STROKES:
                notes += _chord(step, voicing[:1] if line else voicing)
                continue
            if step.symbol in ARPEGGIO:
                octave, place = divmod(ARPEGGIO.index(step.symbol), len(voicing))
                pitch = voicing[place] + (0 if line else 12 * octave)
            elif step.symbol == "p":
                pitch = _passing(step, line or [voicing[-1]], harmony)
            elif step.symbol == "r":
                place = int(step.start % len(beats_of(pattern)) * 4) % len(riff)
                pitch = _riff_note(riff[place], step.start, part.low, harmony)
            elif step.symbol in "w>" and notes:
                pitch = _walk(step, notes[-1].pitch, part.low, harmony, rng)
            else:
                pitch = _degree(step, part.low, harmony)
            velocity = 0.76 if step.start % 1 == 0 else 0.66
            notes.append(Note(step.start, step.length, pitch, velocity))
        if rng.random() < part.change:
            pattern = rng.choice(patterns)
    return notes


def _broken_from(tone: int, chord: ScaleChord, low: int) -> tuple[int, ...]:
    """The chord from a line's own note: upwards, or downwards if that lies high in its register."""
    if tone < low + 7:
        return tuple(pitches_in(chord.classes, tone, tone + 11))
    return tuple(reversed(pitches_in(chord.classes, tone - 11, tone)))


def _chord(step: Step, voicing: tuple[int, ...]) -> list[Note]:
    strings = voicing[:-5:-1] if step.symbol == "U" else voicing
    gap = STRUM_GAP if step.symbol in "DU" else 0.0
    velocity = {"X": 0.88, "D": 0.78, "U": 0.62}.get(step.symbol, 0.68)
    is_muted = step.symbol == "m"
    return [
        Note(step.start + i * gap, max(step.length - i * gap, gap), pitch, velocity, is_muted)
        for i, pitch in enumerate(strings)
    ]


def _degree(step: Step, low: int, harmony: Harmony) -> int:
    chord = harmony.at(step.start)
    root = at_or_above(chord.root, low)
    # A new chord opens with its bass note, wherever the pattern has got to.
    is_new = step.start % 1 == 0 and step.start > 0 and chord != harmony.at(step.start - 1)
    if is_new or (chord.bass and step.symbol in "1v8"):
        return at_or_above(chord.bass_class, low) + 12 * (step.symbol == "8")
    if step.symbol == "v":
        return root + chord.scale[4] - (12 if root - 5 >= low - 2 else 0)
    octave, place = divmod(int(step.symbol) - 1 if step.symbol.isdigit() else 0, 7)
    return root + chord.scale[place] + 12 * octave


def _passing(step: Step, line: Sequence[int], harmony: Harmony) -> int:
    """The note of the scale on the way to the line's next one, or else the one above."""
    beat, chord = int(step.start), harmony.at(step.start)
    now, goal = (line[min(each, len(line) - 1)] for each in (beat, beat + 1))
    if step.start == beat and chord != harmony.at(beat - 1):
        return now
    scale = chord.above_root(chord.scale)
    between = pitches_in(scale, min(now, goal) + 1, max(now, goal) - 1)
    if between:
        return nearest(between, goal)
    return pitches_in(scale, now + 1, now + 4)[0] if goal <= now else now


def _riff_note(rungs: int, beat: float, low: int, harmony: Harmony) -> int:
    chord = harmony.at(beat)
    root = at_or_above(chord.bass_class, low)
    ladder = pitches_in({root % 12, *harmony.scale_over(chord, "pentatonic")}, low - 9, low + 30)
    return ladder[min(max(0, ladder.index(root) + rungs), len(ladder) - 1)]


def _walk(step: Step, last: int, low: int, harmony: Harmony, rng: random.Random) -> int:
    """A note on the way to the next root, or, for `>`, the one beside it.

    A new chord gets its own root.
    """
    chord = harmony.at(step.start)
    if step.start % 1 == 0 and chord != harmony.at(max(0, step.start - 1)):
        return at_or_above(chord.bass_class, low)
    next_bar = (step.start // harmony.beats_per_bar + 1) * harmony.beats_per_bar
    goal = at_or_above(harmony.at(next_bar).bass_class, low)
    is_passing = step.symbol == ">" or step.start % 2
    classes = chord.above_root(chord.scale) if is_passing else chord.classes
    options = [p for p in pitches_in(classes, low - 1, low + 17) if p not in (last, goal)]
    if step.symbol == ">":
        return nearest(options, goal + (last - goal) / 20)
    return nearest(options, last + rng.choice((-3, -1, 2, 4)))
