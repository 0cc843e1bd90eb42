"""Drum parts: a groove, with a fill before some phrases and a cymbal after it."""

import random

from melody_hf.corpus.notation import beats_of, fits, read_steps
from melody_hf.corpus.style import Part, table
from melody_hf.corpus.theory import Harmony, Note

VELOCITIES = {"X": 1.0, "x": 0.8, "o": 0.52, "?": 0.7}


def write_drums(part: Part, harmony: Harmony, rng: random.Random) -> list[Note]:
    metre, total, keys = harmony.beats_per_bar, len(harmony.chords), table("drums")["keys"]
    groove = rng.choice([g for g in part.grooves if all(fits(line, metre) for line in g.values())])
    notes = []
    for drum, line in groove.items():
        # Optional hits are settled once, so that the piece has a groove of its own and keeps to it.
        loop = " ".join(beats_of(line) * (1 if len(beats_of(line)) >= metre else metre))
        settled = "".join(rng.choice("?.") if symbol == "?" else symbol for symbol in loop)
        notes += _hits(settled, keys[drum], 0, total)
    for end in range(4 * metre, total, 4 * metre):
        if part.fills and rng.random() < 0.65:
            fill = rng.choice(table("drums")["fills"][part.fills])
            length = max(len(beats_of(line)) for line in fill.values())
            start = end - length
            notes = [n for n in notes if n.pitch == keys["kick"] or not start <= n.start < end]
            for drum, line in fill.items():
                hits = _hits(line, keys[drum], 0, length)
                notes += [hit._replace(start=hit.start + end - length) for hit in hits]
            if part.fills != "light":
                notes.append(Note(end, 1.0, keys["crash"], 0.75))
    return notes


def _hits(line: str, key: int, start: int, stop: int) -> list[Note]:
    steps = read_steps(line, start, stop)
    return [Note(step.start, step.length, key, VELOCITIES[step.symbol]) for step in steps]
