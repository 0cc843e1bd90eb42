"""A score whose bars are played in another order. One with no staves stands for its plan."""

import bisect
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from melody_hf.music.chords import Bar, format_chords
from melody_hf.music.keys import parse_key
from melody_hf.music.phrases import pickup_beats
from melody_hf.music.plan import Plan, Section, chords_of_bars, melody_in_beats, sections_in_beats
from melody_hf.music.score import Score
from melody_hf.music.score_beats import beat_numbers, is_steady
from melody_hf.music.staves import note_rows, with_rows
from melody_hf.music.swing import EARLY
from melody_hf.music.tracks import Tracks
from melody_hf.music.tunes import TuneNote, excerpt, format_tune

SAME_BEAT = 0.005  # a section's bars are rounded
LONGEST_PAUSE = 0.8  # seconds that may be added after a closing chord; with more, it is held


class PlanBar(NamedTuple):
    section: Section
    number: int  # within its section
    first: float  # its first beat, within the piece
    beats: float
    chords: Bar


class Slot(NamedTuple):
    """A bar of the result. One that is past the score's end holds the last chord."""

    bar: int
    beats: float


class _Stretch(NamedTuple):
    """Beats of the score, and how much later they are played."""

    first: float
    end: float
    delay: float


def bars_of(plan: Plan) -> list[PlanBar]:
    beats = plan.beats_per_bar or 4
    return [
        PlanBar(section, n, first + n * beats, min(1, section.bars - n) * beats, chords)
        for first, section in sections_in_beats(plan)
        for n, chords in enumerate(chords_of_bars(section))
    ]


def closing_beat(plan: Plan) -> float | None:
    """Where the chord of a final ending is struck, counted from bar 1."""
    tracks = Tracks(plan)
    seconds = tracks.closing_time
    return None if seconds is None else max(0.0, seconds - plan.first_beat) / tracks.beat_seconds


def last_bar(plan: Plan) -> int:
    """The number of the last bar in which anything is struck: the closing chord's, if any."""
    lines, closing = [bar.first for bar in bars_of(plan)], closing_beat(plan)
    return len(lines) - 1 if closing is None else bisect.bisect(lines, closing + SAME_BEAT) - 1


def spliced(score: Score, slots: Sequence[Slot]) -> Score:
    """At a jump every note stops, and the tune takes the pickup of the phrase that follows."""
    plan, bars = score.plan, bars_of(score.plan)
    tune = list(melody_in_beats(plan))
    stretches = _stretches(bars, slots)
    of_lead = _with_pickups(stretches, tune, bars, plan.beats_per_bar or 4)
    moved = _moved(np.reshape(tune, (-1, 3)), of_lead)
    tune = [TuneNote(start, length, int(pitch)) for start, length, pitch in moved.tolist()]
    first_beat = 0.0 if slots[0].bar else plan.first_beat
    plan = replace(plan, sections=_sections(plan, bars, slots, tune), first_beat=first_beat)
    new = Score(
        (), plan, () if is_steady(score.plan, score.beats) else _beats(score, plan, stretches)
    )
    staves, (held_from, held) = [], _longer_close(score.plan, new, stretches[-1])
    for staff in score.staves:
        rows = note_rows(staff)
        rows[:, 1] += rows[:, 0]
        rows[:, :2] = score.beats_at(rows[:, :2].ravel()).reshape(-1, 2)
        rows[:, 1] -= rows[:, 0]
        rows = _moved(rows, of_lead if staff.part == "lead" else stretches)
        starts = new.seconds_at(rows[:, 0]).clip(0)
        rows[:, 0], rows[:, 1] = starts, new.seconds_at(rows[:, 0] + rows[:, 1]) - starts
        rows[rows[:, 0] >= held_from, 1] += held
        staves.append(with_rows(staff, rows[rows[:, 1] > 0]))
    return replace(new, staves=[staff for staff in staves if staff.notes])


def _longer_close(old: Plan, new: Score, last: _Stretch) -> tuple[float, float]:
    """The second from which notes are of the closing chord, and how much longer they are held."""
    closing = closing_beat(old)
    added = new.duration - float(new.seconds_at(last.end + last.delay))
    if closing is None or added <= LONGEST_PAUSE:
        return math.inf, 0.0
    return float(new.seconds_at(closing + last.delay - EARLY)), added


def _stretches(bars: Sequence[PlanBar], slots: Sequence[Slot]) -> list[_Stretch]:
    stretches: list[_Stretch] = []
    places = itertools.accumulate((slot.beats for slot in slots), initial=0.0)
    for slot, place in zip(slots, places, strict=False):
        if slot.bar >= len(bars):
            break
        bar = bars[slot.bar]
        own = _Stretch(bar.first, bar.first + min(bar.beats, slot.beats), place - bar.first)
        before = stretches[-1] if stretches else None
        if before and max(abs(own.delay - before.delay), abs(own.first - before.end)) < SAME_BEAT:
            own = stretches.pop()._replace(end=own.end)
        stretches.append(own)
    return stretches


def _with_pickups(
    stretches: Sequence[_Stretch], tune: Sequence[TuneNote], bars: Sequence[PlanBar], beats: int
) -> list[_Stretch]:
    """The tune crosses over before the pickup on either side of a jump."""
    crossing, lines = [stretches[0]], [bar.first for bar in bars]
    for following in stretches[1:]:
        end = crossing[-1].end
        has_tune = bars[bisect.bisect(lines, end - SAME_BEAT) - 1].section.melody
        early = max(pickup_beats(tune, line, beats) for line in (end, following.first))
        early = min(early, end - crossing[-1].first) if has_tune else 0.0
        crossing[-1] = crossing[-1]._replace(end=end - early)
        crossing.append(following._replace(first=following.first - early))
    return crossing


def _moved(rows: np.ndarray, stretches: Sequence[_Stretch]) -> np.ndarray:
    """Of notes whose first columns are a start and a length, in beats."""
    parts = []
    for first, end, delay in stretches:
        own = rows[(rows[:, 0] >= first - EARLY) & (rows[:, 0] < end - EARLY)]
        own[:, 1] = np.minimum(own[:, 1], end - own[:, 0])
        own[:, 0] += delay
        parts.append(own)
    return np.concatenate(parts)


def _sections(
    plan: Plan, bars: Sequence[PlanBar], slots: Sequence[Slot], tune: Sequence[TuneNote]
) -> list[Section]:
    """A section goes on across a jump into the middle of one like it."""
    beats, key = plan.beats_per_bar or 4, parse_key(plan.key) if plan.key else None
    held = bars[-1]._replace(number=1, chords=bars[-1].chords[-1:])
    groups: list[list[PlanBar]] = []
    for slot in slots:
        bar = (bars[slot.bar] if slot.bar < len(bars) else held)._replace(beats=slot.beats)
        before = groups[-1][-1] if groups else None
        if before and bar.number and before.beats == beats and _alike(before.section, bar.section):
            groups[-1].append(bar)
        else:
            groups.append([bar])
    sections, first = [], 0.0
    for group in groups:
        section, length = group[0].section, round(sum(bar.beats for bar in group) / beats, 4)
        chords = section.chords and format_chords([bar.chords for bar in group], key)
        notes = [note._replace(start=note.start - first) for note in tune]
        melody = section.melody and format_tune(excerpt(notes, 0, length * beats), beats, key)
        sections.append(replace(section, bars=length, chords=chords, melody=melody))
        first += length * beats
    return sections


def _alike(section: Section, other: Section) -> bool:
    return (section.name, section.parts) == (other.name, other.parts)


def _beats(score: Score, plan: Plan, stretches: Sequence[_Stretch]) -> list[float]:
    """Of the spliced `plan`: each lasts as long as it did in a score whose tempo drifts."""
    numbers = beat_numbers(plan)[:-1]
    owners = np.searchsorted([s.first + s.delay for s in stretches], numbers + SAME_BEAT) - 1
    sources = numbers - np.array([stretch.delay for stretch in stretches])[owners]
    lengths = score.seconds_at(sources + 1) - score.seconds_at(sources)
    return np.cumsum([0.0 if stretches[0].first else score.beats[0], *lengths]).tolist()
