"""Drum parts: a groove, with a fill before some phrases and a cymbal after it."""

import random

from melody_hf.corpus.notation import beats_of, fits, in_triplets, read_steps
from melody_hf.corpus.style import Part, table
from melody_hf.corpus.theory import Harmony, Note

VELOCITIES = {"X": 1.0, "x": 0.8, "o": 0.52, "?": 0.7}
FILLS = 0.5  # the share of phrases that end with one


def write_drums(
    part: Part,
    harmony: Harmony,
    rng: random.Random,
    variation: random.Random | None = None,
    is_compound: bool = False,
) -> list[Note]:
    """`rng` settles the groove, and `variation` draws the fills."""
    variation = variation or rng
    metre, total, keys = harmony.beats_per_bar, len(harmony.chords), table("drums")["keys"]
    groove = rng.choice([g for g in part.grooves if all(fits(line, metre) for line in g.values())])
    notes = []
    for drum, line in groove.items():
        # Optional hits are settled once, so that the piece has a groove of its own and keeps to it.
        loop = " ".join(beats_of(line) * (1 if len(beats_of(line)) >= metre else metre))
        settled = "".join(rng.choice("?.") if symbol == "?" else symbol for symbol in loop)
        notes += _hits(settled, keys[drum], 0, total)
    for end in range(4 * metre, total, 4 * metre):
        if part.fills and variation.random() < FILLS:
            start = end - variation.choice((1, 1, 2))
            notes = [n for n in notes if n.pitch == keys["kick"] or not start <= n.start < end]
            fill = draw_fill(part.fills, end - start, is_compound, variation)
            notes += [hit._replace(start=start + hit.start) for hit in fill]
            if part.fills not in ("light", "hands"):
                notes.append(Note(end, 1.0, keys["crash"], 0.75))
    return notes


def draw_fill(kind: str, beats: int, is_compound: bool, rng: random.Random) -> list[Note]:
    """The last `beats` of one of the bar-long fills in tables/drums.toml, from beat 0."""
    drums, notes = table("drums"), []
    for drum, line in rng.choice(drums["fills"][kind]).items():
        ending = beats_of(line)[-beats:]
        ending = list(map(in_triplets, ending)) if is_compound else ending
        notes += _hits(" ".join(ending), drums["keys"][drum], 0, beats)
    return notes


def _hits(line: str, key: int, start: int, stop: int) -> list[Note]:
    steps = read_steps(line, start, stop)
    return [Note(step.start, step.length, key, VELOCITIES[step.symbol]) for step in steps]
