"""A whole plan of the right length: a new one, or the user's with its gaps filled."""

import dataclasses
import itertools
import math
from collections.abc import Iterator

from melody_hf.checks import (
    BPMS,
    DEFAULT_SECONDS,
    MAX_BARS,
    MAX_SECONDS,
    SHORTEST_LOOP,
    check_duration,
)
from melody_hf.models.clock import FASTEST, SLOWEST
from melody_hf.music.changes import cut_to, with_only
from melody_hf.music.phrases import tune_bars
from melody_hf.music.plan import Plan, Section
from melody_hf.notices import warn
from melody_hf.planning import drafting, layout
from melody_hf.planning.constraints import CLOSEST_HITS, Constraints
from melody_hf.planning.courses import Course, course_of, dynamics_of, of_timeline, on_bar_lines
from melody_hf.planning.drafting import SECTIONS_FROM, Stretch
from melody_hf.planning.filling import Edges, fill
from melody_hf.planning.hits import place_hits, short_bars
from melody_hf.planning.reshaping import reshaped
from melody_hf.planning.setups import Setup
from melody_hf.planning.shaping import with_plain_tune

STINGER_SECONDS = 4.0
SLACK = 0.02  # seconds by which a length may miss a bar line, and count as on it
ROUNDING = 0.5  # seconds by which a length may differ from that of the bars, as typed ones do


def plan_of(setup: Setup, sections: list[Section], ending: str | None, first_beat: float) -> Plan:
    key = setup.key.name if setup.key else None
    return Plan(setup.bpm, key, setup.signature, sections, ending, first_beat)


def new_plan(
    constraints: Constraints,
    setups: list[Setup],
    cue_seconds: list[float],
    origin: float,
    seconds: float | None,
    loop: bool = False,
    is_whole: bool = False,
    edges: Edges = Edges(),  # noqa: B008 (it cannot change)
) -> Plan:
    """A new plan from `origin` on. One that `is_whole` may have an intro and an ending."""
    setup, melody = setups[0], None if loop else constraints.melody
    opening, early = drafting.pickup(melody, setup) if melody else ([], 0.0)
    if constraints.bars and (bpm := _tempo_for_bars(setup, constraints, early, seconds)):
        setup = setup._replace(bpm=bpm, is_tempo_free=False)
        seconds = constraints.bars * setup.bar_seconds + early * 60 / bpm
        check_duration(f"The length of {constraints.bars} bars", seconds, loop)
    else:
        constraints = dataclasses.replace(constraints, bars=None)
    ending, asked_seconds = "none" if loop else setups[-1].ending, seconds
    if seconds is None:
        turns = course_of(constraints, of_timeline(setups, cue_seconds)).times
        seconds = _natural_seconds(setup, constraints, ending, turns) + early * 60 / setup.bpm
    check_duration("The length in the prompt", seconds, loop)
    course = _course(constraints, setups, cue_seconds, origin, origin + seconds)
    is_long = seconds >= SECTIONS_FROM
    # A closing chord would take the place of the last notes that were given.
    is_written_out = constraints.melody or (constraints.bars and setup.chords)
    if setup.key and is_whole and (is_long or constraints.form) and not is_written_out:
        ending = ending or "final"
    if setup.key and is_whole and _cuts_a_phrase(setup, constraints, seconds, early):
        ending = ending or "final"
    if early:  # the pickup's seconds are taken off at this tempo
        setup = setup._replace(is_tempo_free=False)
        seconds -= early * 60 / setup.bpm
    spans: list[float] = []  # in bars, up to each turn
    are_bars_fixed = loop or constraints.bars or constraints.melody or not is_whole
    if course.turns and not are_bars_fixed:
        bpm, spans = place_hits(setup.bpm, setup.beats, setup.is_tempo_free, course.times, seconds)
        setup = setup._replace(bpm=bpm, is_tempo_free=False)
        seconds -= sum(spans) * setup.bar_seconds
    timed_from = sum(map(math.ceil, spans))  # the bar from which `bars` and `closing` count
    bpm, bars, closing = _timing(setup, max(seconds, 0.1), ending, loop, _cycle(setup, constraints))
    setups = [each._replace(bpm=bpm) for each in setups]
    setup, beats = setups[0], setup.beats
    sounding = bars - SLACK / setup.bar_seconds if closing is None else closing / beats
    total = timed_from + max(1, math.ceil(sounding))
    _warn_if_cut(constraints, setup, total)
    if loop and asked_seconds and abs(bars - asked_seconds / setup.bar_seconds) > 1:
        warn(
            f"A loop holds whole phrases and rounds of the chords, so at {bpm:g} bpm it lasts "
            f"{bars * setup.bar_seconds:.4g} s, and not {asked_seconds:g} s."
        )

    bar_one = origin + early * 60 / bpm
    if are_bars_fixed:
        course, spans = on_bar_lines(course, bar_one, setup.bar_seconds, total)
    may_open = is_whole and not loop
    whole = Stretch(setup, course, 0, total, may_open, may_open, is_long, 0 if loop else None)
    if constraints.form or spans:  # these span all of a timeline's prompts
        others = [part for each in setups for part in each.band or ()] if setups[1:] else None
        whole = whole._replace(is_long=True, closes=ending != "none")
        stretches = [whole._replace(spans=spans, other_parts=others)]
    else:
        starts = [0, *(round((each - bar_one) / setup.bar_seconds) for each in cue_seconds[1:])]
        stretches = _stretches(whole, setups, starts, constraints)
    sections = list(opening)
    for stretch in stretches:
        drafts = drafting.draft(stretch, constraints)
        lengths, own = short_bars(drafts, spans), edges if stretch is stretches[0] else Edges()
        if stretch is stretches[-1]:
            first = total - timed_from - int(drafts[-1].bars)
            lengths[-1] = round(bars - first, 3)
            own = own._replace(closing=None if closing is None else closing - first * beats)
        drafts = [_resized(*pair, setup) for pair in zip(drafts, lengths, strict=True)]
        sections += _filled(drafts, stretch, own._replace(loops=loop))
    return plan_of(setup, sections, ending or "none", bar_one - len(opening) * setup.bar_seconds)


def _course(
    constraints: Constraints, setups: list[Setup], starts: list[float], start: float, end: float
) -> Course:
    """The first prompt's; or all of a timeline's, if a form or a turn makes them one stretch."""
    words = [dynamics_of(setup) for setup in setups]
    is_one = constraints.form or constraints.hits or any(each.turns for each in words)
    return course_of(constraints, of_timeline(setups, starts) if is_one else words[0], start, end)


def next_movement(
    setup: Setup, constraints: Constraints, first: int, start: float
) -> Iterator[Plan]:
    """A stream's next sections, after `first` bars, from the second `start` on.

    Each plan has them all, with the chords and the tune of one more.
    """
    theme = drafting.theme_of(setup, constraints)
    unit = theme.bars if theme else 8
    bars = unit * max(1, round(drafting.MOVEMENT / 2 / setup.bar_seconds / unit))
    if constraints.form:
        bars = drafting.form_bars(setup, constraints)
    course = course_of(constraints, dynamics_of(setup), start)
    turns = tuple(each for each in course.turns if each.seconds < start + bars * setup.bar_seconds)
    course, spans = on_bar_lines(course._replace(turns=turns), start, setup.bar_seconds, bars)
    stretch = Stretch(setup, course, first, bars, next_bar=first + bars, spans=spans)
    drafts, sections = drafting.draft(stretch, constraints), []
    for section in _filled(drafts, stretch, Edges()):
        sections.append(section)
        yield plan_of(setup, sections + drafts[len(sections) :], "none", start)


def _filled(drafts: list[Section], stretch: Stretch, edges: Edges) -> Iterator[Section]:
    sections = fill(drafts, stretch.setup, edges, stretch.first)
    for draft, section in zip(drafts, sections, strict=True):
        is_shaped = stretch.course.is_asked and draft.melody is None
        yield with_plain_tune(section, stretch.setup) if is_shaped else section


def completed(
    plan: Plan, setup: Setup, constraints: Constraints, seconds: float | None, loop: bool
) -> Plan:
    """The user's plan, as the other arguments change it."""
    first_beat = plan.first_beat * ((plan.bpm or setup.bpm) / setup.bpm)
    own_ending, ending = plan.ending, constraints.ending or plan.ending or "none"
    plan = plan_of(setup, list(plan.sections), ending, first_beat)
    assert plan.duration is not None
    _check_playable(plan, seconds, loop)
    is_cut = seconds is not None and seconds < plan.duration - SLACK
    if seconds is not None and is_cut:
        plan = cut_to(plan, max(0.01, round((seconds - first_beat) / setup.bar_seconds, 3)))
    plan = reshaped(plan, setup, constraints)
    if constraints.parts:
        plan = with_only(plan, constraints.parts)
    closing = None
    lacks_close = is_cut or own_ending != "final" or not plan.sections[-1].chords
    if ending == "final" and setup.key and lacks_close:
        last_seconds = plan.sections[-1].bars * setup.bar_seconds
        closing = layout.closing_beat(setup.bpm, setup.beats, last_seconds)
    sections = fill(plan.sections, setup, Edges(closing=closing, loops=loop), 0)
    return dataclasses.replace(plan, sections=list(sections))


def _check_playable(plan: Plan, seconds: float | None, loop: bool) -> None:
    duration = plan.duration or 0
    is_longest = round(duration) == MAX_SECONDS  # a recording's rounded tempo may pass it a little
    check_duration("The plan's length", MAX_SECONDS if is_longest else duration, loop)
    missing = 0 if seconds is None else seconds - duration
    if missing > SLACK or (loop and missing < -SLACK):
        raise ValueError(
            f"The plan lasts {duration:.2f} s, not {seconds:g} s. Leave the duration out, or "
            "change the plan's bars."
        )
    for number, section in enumerate(plan.sections, 1):
        if section.melody and section.parts is not None and "lead" not in section.parts:
            raise ValueError(
                f"Section {number} has a melody, but no lead to play it. Add that to its parts, or "
                'write melody = "".'
            )


def _tempo_for_bars(
    setup: Setup, constraints: Constraints, early: float, seconds: float | None
) -> float | None:
    """At which the bars, after a pickup of `early` beats, last `seconds`. None if they give way."""
    beats = (constraints.bars or 0) * setup.beats + early
    if seconds is None:
        return min(setup.bpm, beats * 60 / SHORTEST_LOOP) if setup.is_tempo_free else setup.bpm
    needed, lasting = beats * 60 / seconds, beats * 60 / setup.bpm
    slowest, fastest = BPMS
    if setup.is_tempo_free and slowest <= needed <= fastest:
        return needed
    if abs(lasting - seconds) <= ROUNDING:
        return setup.bpm
    tempo = f"from {slowest} to {fastest}" if setup.is_tempo_free else f"{setup.bpm:g}"
    clash = (
        f"{constraints.bars} bars of {setup.signature} in {seconds:g} s need {needed:.4g} bpm, but "
        f"the tempo is {tempo}."
    )
    if not constraints.duration_outranks_bars:
        raise ValueError(f"{clash} Leave out the bars or the length.")
    warn(f"{clash} The duration counts, and not the prompt's bars.")
    return None


def _natural_seconds(
    setup: Setup, constraints: Constraints, ending: str | None, turns: list[float]
) -> float:
    """Long enough for all that was given. `turns` are when the intensity changes."""
    ring = layout.RING * (ending == "final")
    least = turns[-1] + DEFAULT_SECONDS if turns else 0
    if constraints.form:
        ring = layout.RING * (ending in ("final", None))
        seconds = round(drafting.form_bars(setup, constraints) * setup.bar_seconds + ring, 2)
        return seconds if seconds > max(turns, default=0) + CLOSEST_HITS else least
    if constraints.melody:
        once = tune_bars(constraints.melody.notes, setup.beats) * setup.bar_seconds
        return once * math.floor(max(turns, default=0) / once + 1.25) + ring
    if turns:
        return least
    usual = STINGER_SECONDS if setup.size == "stinger" else DEFAULT_SECONDS
    return max(usual, round(len(setup.chords) * setup.bar_seconds + ring, 2))


def _cuts_a_phrase(setup: Setup, constraints: Constraints, seconds: float, early: float) -> bool:
    """Whether the given melody, with a pickup of `early` beats, is stopped before a cadence."""
    if not (theme := drafting.theme_of(setup, constraints)) or not constraints.melody:
        return False
    bars = seconds / setup.bar_seconds - early / setup.beats
    line, length = round(bars), tune_bars(constraints.melody.notes, setup.beats)
    is_between = theme.bar_of(theme.number_at(line)) == line or not line % length
    return not is_between or abs(bars - line) * setup.bar_seconds > ROUNDING


def _cycle(setup: Setup, constraints: Constraints) -> int:
    """The bars of which a loop is a multiple: whole phrases, and whole rounds of the chords."""
    if constraints.bars:
        return 1
    theme = drafting.theme_of(setup, constraints)
    return theme.unit if theme and setup.cycle % theme.unit else setup.cycle


def _timing(
    setup: Setup, seconds: float, ending: str | None, loop: bool, cycle: int
) -> tuple[float, float, int | None]:
    """The tempo, the bars, and the beat of the closing chord.

    A loop is whole rounds of `cycle` bars. A free tempo moves to fit; else its length does.
    """
    bpm, beats = setup.bpm, setup.beats
    if seconds > MAX_BARS * setup.bar_seconds + SLACK:
        raise ValueError(f"A plan has at most {MAX_BARS} bars. Ask for a shorter or slower piece.")
    if loop:
        rounds = round(seconds / setup.bar_seconds / cycle)
        bars = cycle * max(rounds, math.ceil(1 / setup.bar_seconds))
        fitted = bars * beats * 60 / seconds
        return fitted if setup.is_tempo_free and SLOWEST <= fitted <= FASTEST else bpm, bars, None
    if ending == "final" and setup.is_tempo_free:
        bpm = layout.tempo_for_ending(bpm, beats, seconds)
    closing = layout.closing_beat(bpm, beats, seconds) if ending == "final" else None
    return bpm, max(0.01, round(seconds * bpm / 60 / beats, 3)), closing


def _stretches(
    whole: Stretch, setups: list[Setup], starts: list[int], constraints: Constraints
) -> list[Stretch]:
    """The stretches of each prompt, which begins at its bar in `starts`."""
    edges = [*(min(max(start, 0), whole.bars) for start in starts), whole.bars]
    stretches = []
    for setup, (first, end) in zip(setups, itertools.pairwise(edges), strict=True):
        own = whole._replace(setup=setup, first=first, bars=end - first)
        if setup is not setups[0]:
            own = own._replace(course=course_of(constraints, dynamics_of(setup))._replace(turns=()))
        if end < whole.bars:
            own = own._replace(closes=False, next_bar=end)
        has_room = whole.is_long and own.bars * setup.bar_seconds > 0.7 * SECTIONS_FROM
        own = own._replace(opens=whole.opens and not first, is_long=has_room)
        stretches += drafting.movements(own, drafting.theme_of(setup, constraints))
    return stretches


def _resized(section: Section, bars: float, setup: Setup) -> Section:
    if bars >= section.bars:
        return dataclasses.replace(section, bars=bars)
    return cut_to(plan_of(setup, [section], None, 0), bars).sections[0]


def _warn_if_cut(constraints: Constraints, setup: Setup, bars: int) -> None:
    melody = tune_bars(constraints.melody.notes, setup.beats) if constraints.melody else 0
    for name, count in (("chords", len(setup.chords)), ("melody", melody)):
        if count > bars:
            warn(
                f"There is time for only {bars} of the {count} bars of the {name}. Ask for a "
                "longer piece, or leave the duration out."
            )
