"""The sections of a stretch of music, with whatever chords and tune the user gave."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from melody_hf.music.chords import format_chords
from melody_hf.music.plan import Section
from melody_hf.music.tunes import Tune, excerpt, format_tune
from melody_hf.planning import layout
from melody_hf.planning.constraints import Constraints
from melody_hf.planning.courses import Course
from melody_hf.planning.hits import around_hits
from melody_hf.planning.outlines import Band
from melody_hf.planning.setups import Setup
from melody_hf.planning.shaping import players_of, shaped
from melody_hf.planning.themes import Theme
from melody_hf.prompts.intensity import LOW

SECTIONS_FROM = 30.0  # seconds
MOVEMENT = 110.0  # seconds; a longer piece goes on to new themes about this often
FORMS_TRIED = 4


class Stretch(NamedTuple):
    """Bars with one band and one set of themes."""

    setup: Setup
    course: Course
    first: int  # bars before it
    bars: int
    opens: bool = False  # it may have an intro
    closes: bool = False  # and an outro
    is_long: bool = True  # false for one plain section, as in a short clip
    next_bar: int | None = None  # the bar that follows it, if one does: in a loop, the first
    around: tuple[int, int] = (0, 0)  # the bars of its course before it and after it
    spans: Sequence[float] = ()  # the bars up to each turn of its course
    other_parts: Sequence[str] | None = None  # of the later prompts, if it spans several


def movements(stretch: Stretch, theme: Theme | None) -> list[Stretch]:
    count = max(1, round(stretch.bars * stretch.setup.bar_seconds / MOVEMENT))
    unit = theme.bars if theme else 4
    starts = [unit * round(stretch.bars * i / count / unit) for i in range(count)]
    edges = sorted({*(min(start, stretch.bars) for start in starts), stretch.bars})
    found = []
    for start, end in itertools.pairwise(edges):
        own = stretch._replace(first=stretch.first + start, bars=end - start)
        own = own._replace(opens=stretch.opens and not start, around=(start, stretch.bars - end))
        if end < stretch.bars:
            own = own._replace(closes=False, next_bar=stretch.first + end)
        found.append(own)
    return found


def theme_of(setup: Setup, constraints: Constraints) -> Theme | None:
    return Theme(constraints.melody, setup.beats) if constraints.melody else None


def draft(stretch: Stretch, constraints: Constraints) -> list[Section]:
    """In whole bars, each with its intensity and its parts."""
    setup, theme = stretch.setup, theme_of(stretch.setup, constraints)
    sections = _cast(_form(stretch, constraints, theme), stretch, constraints)
    if not theme:
        return _with_given_chords(sections, stretch.first, setup)
    by_name = bool(constraints.form)
    return theme.played_in(
        sections, stretch.first, stretch.next_bar, by_name, setup.chords, setup.key
    )


def form_bars(setup: Setup, constraints: Constraints) -> int:
    """The bars that the planner gives their form when no length is asked for."""
    theme = theme_of(setup, constraints)
    unit = theme.phrase(0).bars if theme else 1
    sections = setup.predictor.form(MOVEMENT, constraints.form, 0)
    return sum(unit * math.ceil(section.bars / unit) for section in sections)


def pickup(tune: Tune, setup: Setup) -> tuple[list[Section], float]:
    """The bar before bar 1, if the tune has notes there, and how many beats of it are heard."""
    beats = setup.beats
    notes = excerpt(tune.notes, -beats, 0)
    if not notes:
        return [], 0.0
    melody = format_tune(notes, beats, setup.key)
    return [Section("pickup", 1, "N.C.", melody, {"lead": ()}, intensity=LOW)], beats - notes[
        0
    ].start


def _form(stretch: Stretch, constraints: Constraints, theme: Theme | None) -> list[Section]:
    spans = [*stretch.spans, stretch.bars - sum(map(math.ceil, stretch.spans))]
    cycle = theme.phrase(0).bars if theme else stretch.setup.cycle
    if constraints.form:
        form = _given_form(stretch, constraints.form, cycle if theme else 1)
    elif theme:
        return [section for span in spans for section in _rounds(theme, int(span), stretch.course)]
    else:
        form = _long_form(stretch) if stretch.is_long else _short_form(stretch)
    steps = [turn.step for turn in stretch.course.turns]
    return around_hits(form, spans, steps, cycle, bool(constraints.form)) if steps else form


def _rounds(theme: Theme, bars: int, course: Course) -> list[Section]:
    """A section holds the whole theme; or a phrase, if a short piece is to build."""
    length = theme.unit if _moves(course) and bars < 2 * theme.bars else theme.bars
    return [Section("chorus", min(length, bars - first)) for first in range(0, bars, length)]


def _moves(course: Course) -> bool:
    """Whether it was asked to build or to wind down."""
    return course.is_asked and len(set(course.levels)) > 1


def _given_form(stretch: Stretch, names: list[str], unit: int) -> list[Section]:
    """In whole phrases of `unit` bars, if there is time for that."""
    setup, bars = stretch.setup, stretch.bars
    if len(names) > bars:
        raise ValueError(
            f"The form has {len(names)} sections, but there is time for only {bars} bars. Ask for "
            "a longer piece, or leave the duration out."
        )
    proposed = setup.predictor.form(bars * setup.bar_seconds, names, stretch.first)
    if unit == 1 or bars // unit < len(names):
        return layout.fitted(proposed, bars, setup.cycle)[0]
    in_phrases = [dataclasses.replace(each, bars=max(1, each.bars / unit)) for each in proposed]
    fitted = layout.fitted(in_phrases, bars // unit)[0]
    *others, last = (dataclasses.replace(each, bars=each.bars * unit) for each in fitted)
    return [*others, dataclasses.replace(last, bars=last.bars + bars % unit)]


def _short_form(stretch: Stretch) -> list[Section]:
    """One section, or one for each level that its course moves through."""
    levels = stretch.course.levels if _moves(stretch.course) else stretch.course.levels[:1]
    names = ["chorus" if level > LOW else "verse" for level in levels[: stretch.bars]]
    sections = [Section(name, stretch.bars / len(names)) for name in names]
    return layout.fitted(sections, stretch.bars, stretch.setup.cycle)[0]


def _long_form(stretch: Stretch) -> list[Section]:
    setup, bars = stretch.setup, stretch.bars
    seconds, cycle = bars * setup.bar_seconds, setup.cycle
    barred = ["intro"] * (not stretch.opens) + ["outro"] * (not stretch.closes)
    fits = []
    for attempt in range(FORMS_TRIED):
        proposed = setup.predictor.form(seconds, None, (stretch.first, attempt))
        proposed = layout.with_return([s for s in proposed if s.name not in barred] or proposed)
        sections, cost = layout.fitted(layout.shortened(proposed, bars), bars, cycle)
        fits.append((not layout.has_return(sections), cost, attempt, sections))
    return min(fits)[-1]


def _cast(form: list[Section], stretch: Stretch, constraints: Constraints) -> list[Section]:
    """With their intensities and parts. None stands for a whole band that is not known yet."""
    setup, players = stretch.setup, players_of(stretch.setup, constraints)
    if stretch.other_parts is not None:  # each prompt's whole band plays
        others = [part for part in stretch.other_parts if part != "lead" and not constraints.parts]
        players = players._replace(parts=tuple(dict.fromkeys([*players.parts, *others])))
        form = [dataclasses.replace(section, parts=None) for section in form]
    if constraints.melody:  # its notes are written later
        form = [dataclasses.replace(section, melody="r") for section in form]
    lineups = [_parts(section, players.parts) for section in form]
    fullest = max(lineups, key=len)
    missing = [part for part in players.parts if not any(part in lineup for lineup in lineups)]
    lineups = [each | dict.fromkeys(missing, ()) if each == fullest else each for each in lineups]
    sections = [dataclasses.replace(s, parts=each) for s, each in zip(form, lineups, strict=True)]

    starts = list(itertools.accumulate((section.bars for section in form), initial=0))
    edges = itertools.accumulate(map(math.ceil, stretch.spans))
    turns = dict(zip(map(starts.index, edges), stretch.course.turns, strict=True))
    may_split = not (constraints.form or constraints.melody)
    sections = shaped(sections, stretch.course, turns, players, stretch.around, may_split)
    if constraints.parts or (setup.band and stretch.other_parts is None):
        return sections
    everyone = dict.fromkeys(players.parts, ())
    return [dataclasses.replace(s, parts=None) if s.parts == everyone else s for s in sections]


def _parts(section: Section, players: Sequence[str]) -> Band:
    """The parts that the planner chose for the section, or else all of them."""
    chosen = [part for part in players if section.parts is None or part in section.parts]
    if chosen == ["drums"]:
        chosen = list(players)
    elif section.melody:
        chosen = ["lead", *chosen]
    return dict.fromkeys(chosen or players, ())


def _with_given_chords(sections: list[Section], first: int, setup: Setup) -> list[Section]:
    """They repeat from bar 1 on, which is `first` bars before these sections."""
    if not setup.chords:
        return sections
    written = []
    for section in sections:
        bars = [setup.chords[(first + bar) % setup.cycle] for bar in range(int(section.bars))]
        written.append(dataclasses.replace(section, chords=format_chords(bars, setup.key)))
        first += len(bars)
    return written
