"""A short stretch of a piece, which is far quicker to render than the whole.

The planner and MuLan's text side learn from each piece's plan and captions, and hardly from its
length. Given few pieces, the planner learns their tempos and bands by heart.
"""

import dataclasses
import random

from melody_hf.corpus.piece import Piece, Track
from melody_hf.music.plan import SHORTEST_SECTION, Plan, Section

ENDING_SECONDS = 8  # no excerpt reaches into these, where a piece may fade or stop


def draw_excerpt(piece: Piece, seconds: float, rng: random.Random) -> tuple[Piece, float]:
    """What to render, and the bar line of `piece` at which it starts. A short piece stays whole."""
    room = piece.seconds - ENDING_SECONDS - seconds
    if room < 0:
        return piece, 0.0
    bar = piece.beat_seconds * (piece.plan.beats_per_bar or 4)
    lines = int(room / bar) + 1
    for line in rng.sample(range(lines), lines):  # the first may fall in a long rest
        start = line * bar
        tracks = [_within(track, start, seconds) for track in piece.tracks]
        if tracks := [track for track in tracks if track.notes]:
            break
    plan = _cut(piece.plan, start, start + seconds, bar)
    return dataclasses.replace(piece, plan=plan, tracks=tracks), start


def _within(track: Track, start: float, seconds: float) -> Track:
    """A note that is held across the start is struck there anew."""
    notes = []
    for note in track.notes:
        first, last = max(0.0, note.start - start), note.start + note.length - start
        if first < seconds and last > note.length / 2:
            notes.append(note._replace(start=first, length=last - first))
    return dataclasses.replace(track, notes=notes)


def _cut(plan: Plan, start: float, end: float, bar: float) -> Plan:
    """Only what the studio reads: the sections' names and lengths."""
    sections = []
    for section in plan.sections:
        bars = (min(end, section.end or 0) - max(start, section.start or 0)) / bar
        if bars >= SHORTEST_SECTION:
            sections.append(Section(section.name, bars))
    return dataclasses.replace(plan, sections=sections, ending="none")
