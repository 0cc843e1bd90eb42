"""Tunes: a motif is stated, restated over the next chords, and answered by a cadence."""

import random
from collections.abc import Mapping, Sequence
from typing import Any

from melody_hf.corpus.notation import Step, read_steps
from melody_hf.corpus.style import Part
from melody_hf.corpus.theory import Harmony, Note, nearest, pitches_in

# One letter a bar. Equal letters share rhythm and contour, and `z` is a cadence.
FORMS = ("abazabcz", "aabzaacz", "abacabaz", "aabzccaz", "ababcdaz")
TWELVE_BAR_FORMS = ("abazabazcdcz", "aabzaabzccbz", "azazazazcdaz")  # a line, its repeat, an answer
Motif = list[tuple[Step, int]]  # each step with its distance, in scale steps, from the note before


def write_tune(
    part: Part, harmony: Harmony, rng: random.Random, rhythms: Mapping[str, Any]
) -> list[Note]:
    """`rhythms` is an entry of tables/rhythms.toml."""
    metre = harmony.beats_per_bar
    cells = [cell for cell in rhythms["cells"] if len(cell.split()) == metre]
    endings = [cell for cell in rhythms["cadences"] if len(cell.split()) == metre]
    bars = len(harmony.chords) // metre
    form = rng.choice(TWELVE_BAR_FORMS if bars == 12 else FORMS)
    motifs = {
        letter: _motif(rng.choice(endings if letter == "z" else cells), metre, rhythms, rng)
        for letter in sorted(set(form))
    }
    span = part.high - part.low
    openings = {letter: part.low + span * rng.uniform(0.25, 0.75) for letter in motifs}
    notes: list[Note] = []
    for bar in range(bars):
        letter = "z" if 0 < bar == bars - 1 else form[bar % len(form)]
        # The main motif returns to its own register, so that it is heard as a repeat; the others
        # join on.
        opening = openings[letter]
        if letter != "a" and notes:
            opening = (opening + 2 * notes[-1].pitch) / 3
        notes += _realise(motifs[letter], bar * metre, opening, letter == "z", part, harmony)
    return _ornament(notes, part, harmony, rng)


def _motif(cell: str, metre: int, rhythms: Mapping[str, Any], rng: random.Random) -> Motif:
    leaps, turns = rhythms["leaps"], rhythms["turns"]
    direction, motif = rng.choice((-1, 1)), []
    for step in read_steps(cell, 0, metre):
        size = rng.choice((2, 2, 2, 3, 4)) if rng.random() < leaps else int(rng.random() > 0.08)
        motif.append((step, direction * size))
        if size > 2 or rng.random() < turns:  # a wide leap is always followed by a turn back
            direction = -direction
    return motif


def _realise(
    motif: Motif, first: int, opening: float, cadence: bool, part: Part, harmony: Harmony
) -> list[Note]:
    notes: list[Note] = []
    for i, (step, move) in enumerate(motif):
        start = first + step.start
        # A note tied over a change belongs to the new chord.
        chord = harmony.at(start + min(step.length / 2, 0.5))
        ladder = pitches_in(harmony.scale_over(chord, part.scale), part.low, part.high)
        resting = chord.above_root(chord.scale[:5:2]) if chord.is_drone else chord.classes
        stable = [pitch for pitch in ladder if pitch % 12 in resting] or ladder
        if i == 0:
            pitch = nearest(stable, opening)
        else:
            rung = ladder.index(nearest(ladder, notes[-1].pitch))
            move = move if 0 <= rung + move < len(ladder) else -move
            pitch = ladder[max(0, min(len(ladder) - 1, rung + move))]
            if step.start % 2 == 0 or step.length > 1:
                moving = [p for p in stable if not move or p != notes[-1].pitch]
                pitch = nearest(moving or stable, pitch + move / 10)
        if cadence and i == len(motif) - 1:
            home = harmony.key.tonic if harmony.key.tonic in chord.classes else chord.root
            pitch = nearest([p for p in stable if p % 12 == home] or stable, pitch)
        height = (pitch - part.low) / (part.high - part.low)
        velocity = 0.68 + 0.14 * height + 0.08 * (step.start % 1 == 0)
        notes.append(Note(start, step.length, pitch, velocity))
    return notes


def _ornament(
    notes: Sequence[Note], part: Part, harmony: Harmony, rng: random.Random
) -> list[Note]:
    played: list[Note] = []
    for note, following in zip(notes, [*notes[1:], notes[-1]], strict=True):
        is_before_beat = following.start % 1 == 0 and 0 < following.start - note.start <= 0.5
        leads_on = note.length <= 0.5 and is_before_beat
        leads_on = leads_on and following.pitch > part.low
        if leads_on and abs(following.pitch - note.pitch) <= 3 and rng.random() < part.chromatic:
            note = note._replace(pitch=following.pitch - 1)
        if part.tremolo and note.length >= 1:
            for stroke in range(round(note.length * part.tremolo)):
                start = note.start + stroke / part.tremolo
                velocity = note.velocity * (0.9 - stroke % 2 / 7)
                played.append(Note(start, 1 / part.tremolo, note.pitch, velocity))
            continue
        played.append(note)
        if note.length >= 1 and rng.random() < part.double_stops:
            below = pitches_in(
                harmony.at(note.start + 0.5).classes, max(part.low, note.pitch - 9), note.pitch - 3
            )
            played += [note._replace(pitch=p, velocity=note.velocity * 0.8) for p in below[-1:]]
    return played
