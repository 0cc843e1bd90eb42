"""Which bars of a revised score were already played, and where. One with no staves is its plan."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from melody_hf.checks import Region
from melody_hf.music.plan import melody_in_beats
from melody_hf.music.score import Score
from melody_hf.music.score_beats import beat_count
from melody_hf.music.score_splicing import LONGEST_PAUSE, bars_of, last_bar
from melody_hf.music.staves import note_rows
from melody_hf.music.swing import EARLY

SAME_TIME = 0.012  # seconds by which a DAW's coarser ticks may move a note
SAME_LENGTH = 0.002  # seconds, of a bar
HELD = 0.15  # seconds for which a note must be held into a bar to be of it too
FADE_SECONDS = 10.0
SHORTEST_RUN = 2  # bars; one that is found elsewhere is not worth two joins


class Match(NamedTuple):
    """Seconds of the revised score, and the second at which the old one plays the same."""

    start: float
    end: float
    source: float


class _Bar(NamedTuple):
    start: float
    seconds: float
    early: float  # by which a note may anticipate a bar line
    label: Any  # all that is compared but its notes
    notes: np.ndarray  # a start and an end within the bar, a pitch, a velocity and a player
    closes: bool  # it has the closing chord, which may ring longer or shorter


def matches(new: Score, old: Score, stale: Sequence[Region] = ()) -> list[Match]:
    """In order, and as few as will do. No bar in the `stale` seconds of `new` has one."""
    if new.plan.bpm != old.plan.bpm and not (new.staves and old.staves):
        return []
    players = sorted({(s.part, s.instrument) for s in (*new.staves, *old.staves)})
    bars, played = _bars(new, players), _bars(old, players)
    is_open = [not any(a < bar.start + bar.seconds / 2 < b for a, b in stale) for bar in bars]

    def run(first: int, source: int) -> int:
        """How many bars are the same from these two on."""
        for count in range(min(len(bars) - first, len(played) - source)):
            bar, other = bars[first + count], played[source + count]
            if not (is_open[first + count] and _is_same(bar, other)):
                return count
            if abs(bar.seconds - other.seconds) > SAME_LENGTH:
                return count + 1
        return min(len(bars) - first, len(played) - source)

    found, first = [], 0
    while first < len(bars):
        distances = [abs(bar.start - bars[first].start) for bar in played]
        nearest = sorted(range(len(played)), key=distances.__getitem__)
        source = nearest[0]
        count = run(first, source) if distances[source] < SAME_LENGTH else 0
        if count < SHORTEST_RUN and is_open[first]:  # else the bars stay where they were
            other = max(nearest, key=lambda each: run(first, each))
            if (longest := run(first, other)) >= min(SHORTEST_RUN, len(bars) - first):
                source, count = other, longest
        if count:
            last = bars[first + count - 1]
            found.append(Match(bars[first].start, last.start + last.seconds, played[source].start))
        first += count or 1
    return found


def _is_same(bar: _Bar, played: _Bar) -> bool:
    """`bar` may be cut short."""
    longest = played.seconds + (LONGEST_PAUSE if bar.closes else SAME_TIME)
    if bar.label != played.label or bar.seconds > longest:
        return False
    end = min(bar.seconds, played.seconds)
    own, theirs = (each[each[:, 0] < end - bar.early] for each in (bar.notes, played.notes))
    if own.shape != theirs.shape:
        return False
    limits = [end, end, math.inf, math.inf, math.inf]
    errors = np.abs(np.minimum(own, limits) - np.minimum(theirs, limits))
    return bool((errors <= [SAME_TIME, HELD, 0, 0, 0]).all())


def _bars(score: Score, players: Sequence[tuple[str, str]]) -> list[_Bar]:
    plan = score.plan
    bars = bars_of(plan)[: last_bar(plan) + 1]
    lines = score.seconds_at([*(bar.first for bar in bars), beat_count(plan)])
    notes = _notes(score, players)
    fading = math.ceil(FADE_SECONDS / (lines[-1] - lines[0]) * len(bars)) * (plan.ending == "fade")
    early, described = EARLY * 60 / (plan.bpm or 120), []
    for number, bar in enumerate(bars):
        start, end, left = lines[number], lines[number + 1], len(bars) - number
        is_begun = notes[:, 0] >= start - early
        own = notes[(is_begun | (notes[:, 1] > start + HELD)) & (notes[:, 0] < end)]
        own[:, :2] = (own[:, :2] - start).clip(-early)
        closes = left == 1 and plan.ending == "final"
        music = None if score.staves else (bar.chords, bar.section.kind, bar.section.parts)
        label = music, closes and plan.bpm, left * (left <= fading)
        described.append(_Bar(float(start), float(end - start), early, label, own, closes))
    return described


def _notes(score: Score, players: Sequence[tuple[str, str]]) -> np.ndarray:
    """As in `_Bar`, by player, pitch and time. With no staves, those of the tune."""
    tune = np.reshape([] if score.staves else list(melody_in_beats(score.plan)), (-1, 3))
    starts, ends = score.seconds_at(tune[:, 0]), score.seconds_at(tune[:, 0] + tune[:, 1])
    tables = [np.column_stack([starts, ends, tune[:, 2], np.zeros((len(tune), 2))])]
    for staff in score.staves:
        rows = note_rows(staff)
        rows[:, 1] += rows[:, 0]
        player = players.index((staff.part, staff.instrument))
        tables.append(np.column_stack([rows, np.full(len(rows), player)]))
    notes = np.concatenate(tables)
    return notes[np.lexsort(notes.T[[0, 2, 4]])]
