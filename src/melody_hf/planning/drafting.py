"""The sections of a stretch of music, with whatever chords and tune the user gave."""

import dataclasses
import itertools
import math
from typing import NamedTuple

from melody_hf.music.chords import format_chords
from melody_hf.music.plan import Section
from melody_hf.music.tunes import Tune, TuneNote, excerpt, format_tune
from melody_hf.planning import layout
from melody_hf.planning.constraints import Constraints
from melody_hf.planning.hits import around_hits
from melody_hf.planning.outlines import Band
from melody_hf.planning.setups import Setup

SECTIONS_FROM = 30.0  # seconds
MOVEMENT = 110.0  # seconds; a longer piece goes on to new themes about this often
FORMS_TRIED = 4


class Stretch(NamedTuple):
    """Bars with one band and one set of themes."""

    setup: Setup
    first: int  # bars before it
    bars: int
    opens: bool = False  # it may have an intro
    closes: bool = False  # and an outro
    is_long: bool = True  # false for one plain section, as in a short clip


def movements(stretch: Stretch) -> list[Stretch]:
    count = max(1, round(stretch.bars * stretch.setup.bar_seconds / MOVEMENT))
    edges = [*(4 * round(stretch.bars * i / count / 4) for i in range(count)), stretch.bars]
    found = []
    for index, (start, end) in enumerate(itertools.pairwise(edges)):
        opens, closes = stretch.opens and index == 0, stretch.closes and index == count - 1
        own = stretch._replace(first=stretch.first + start, bars=end - start)
        found.append(own._replace(opens=opens, closes=closes))
    return [each for each in found if each.bars > 0]


def draft(
    stretch: Stretch, constraints: Constraints, spans: list[float] | None = None
) -> list[Section]:
    """In whole bars. `spans` are the bars between hits."""
    sections, first, form = [], stretch.first, _form(stretch, constraints)
    if spans:
        form = around_hits(form, spans, stretch.setup.cycle, bool(constraints.form))
    lineups = [_parts(section, stretch.setup, constraints) for section in form]
    players = constraints.parts or stretch.setup.band or ()
    fullest = max(lineups, key=lambda lineup: len(lineup or ()))
    missing = [part for part in players if not any(part in (lineup or ()) for lineup in lineups)]
    for section, lineup in zip(form, lineups, strict=True):
        if lineup and missing and lineup == fullest:  # all who were asked for play somewhere
            lineup = {part: () for part in players if part in lineup or part in missing}
        section = dataclasses.replace(section, parts=lineup)
        sections.append(_with_given_notes(section, first, stretch.setup, constraints.melody))
        first += int(section.bars)
    return sections


def form_bars(setup: Setup, form: list[str]) -> int:
    """The bars that the planner gives a form when no length is asked for."""
    return sum(int(section.bars) for section in setup.predictor.form(MOVEMENT, form, 0))


def tune_bars(tune: Tune, beats: int) -> int:
    """The bars after which the tune starts again."""
    return max(1, math.ceil(max(note.start + note.length for note in tune.notes) / beats - 0.05))


def pickup(tune: Tune, setup: Setup) -> tuple[list[Section], float]:
    """The bar before bar 1, if the tune has notes there, and how many beats of it are heard."""
    beats = setup.beats
    notes = excerpt(tune.notes, -beats, 0)
    if not notes:
        return [], 0.0
    melody = format_tune(notes, beats, setup.key)
    return [Section("pickup", 1, "N.C.", melody, {"lead": ()})], beats - notes[0].start


def _form(stretch: Stretch, constraints: Constraints) -> list[Section]:
    setup, bars = stretch.setup, stretch.bars
    seconds, cycle = bars * setup.bar_seconds, setup.cycle
    if constraints.form:
        if len(constraints.form) > bars:
            raise ValueError(
                f"The form has {len(constraints.form)} sections, but there is time for only {bars} "
                "bars. Ask for a longer piece, or leave the duration out."
            )
        proposed = setup.predictor.form(seconds, constraints.form, stretch.first)
        return layout.fitted(proposed, bars, cycle)[0]
    if constraints.melody:
        length = tune_bars(constraints.melody, setup.beats)
        return [Section("chorus", min(length, bars - at)) for at in range(0, bars, length)]
    if not stretch.is_long:
        return [Section("chorus", bars)]
    barred = ["intro"] * (not stretch.opens) + ["outro"] * (not stretch.closes)
    fits = []
    for attempt in range(FORMS_TRIED):
        proposed = setup.predictor.form(seconds, None, (stretch.first, attempt))
        proposed = layout.with_return([s for s in proposed if s.name not in barred] or proposed)
        sections, cost = layout.fitted(layout.shortened(proposed, bars), bars, cycle)
        fits.append((not layout.has_return(sections), cost, attempt, sections))
    return min(fits)[-1]


def _parts(section: Section, setup: Setup, constraints: Constraints) -> Band | None:
    """The parts that the planner chose for the section, or else all of them."""
    if not (players := constraints.parts or setup.band):
        return None
    chosen = [part for part in players if section.parts is None or part in section.parts]
    if chosen == ["drums"]:
        chosen = list(players)
    elif constraints.melody:
        chosen = ["lead", *chosen]
    return dict.fromkeys(chosen or players, ())


def _with_given_notes(section: Section, first: int, setup: Setup, tune: Tune | None) -> Section:
    """With the given chords and tune, which repeat from bar 1 on."""
    bars, beats = int(section.bars), setup.beats
    if chords := setup.chords:
        own = [chords[(first + bar) % len(chords)] for bar in range(bars)]
        section = dataclasses.replace(section, chords=format_chords(own, setup.key))
    if tune:
        period = tune_bars(tune, beats)
        rounds = range(first // period, (first + bars) // period + 1)
        notes = [
            TuneNote(note.start + turn * period * beats, note.length, note.pitch)
            for turn in rounds
            for note in tune.notes
            if note.start >= -0.02
        ]
        own_notes = excerpt(notes, first * beats, (first + bars) * beats)
        section = dataclasses.replace(section, melody=format_tune(own_notes, beats, setup.key))
    return section
