"""A given plan at another intensity, with lifts, or with other players."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

from melody_hf.music.changes import split_at
from melody_hf.music.plan import PARTS, Plan, Section, nearest_bar_line
from melody_hf.music.splicing import bar_seconds
from melody_hf.notices import warn
from melody_hf.planning.constraints import Constraints
from melody_hf.planning.courses import USUAL, course_of, dynamics_of, note_moved
from melody_hf.planning.layout import PASSING
from melody_hf.planning.setups import Setup
from melody_hf.planning.shaping import (
    LONGEST_DIP,
    added_parts,
    first_to_leave,
    players_of,
    playing_at,
    shaped,
)
from melody_hf.prompts.intensity import Dynamics

FAR = 0.3  # from the prompt's intensity to the plan's, beyond which they disagree


def reshaped(plan: Plan, setup: Setup, constraints: Constraints) -> Plan:
    """The argument outranks the plan's own intensities, and those outrank the words."""
    words, players = dynamics_of(setup), players_of(setup, constraints)
    if constraints.intensity is None and any(s.intensity is not None for s in plan.sections):
        _note_outranked(plan, words, setup.bar_seconds)
        return replace(plan, sections=[_with_parts(s, players.parts) for s in plan.sections])
    course = course_of(constraints, words, end=plan.duration)
    if not course.is_asked:
        return plan
    turns = {}
    for turn in course.turns:
        plan, index = split_at(plan, nearest_bar_line(plan, turn.seconds))
        note_moved(turn, plan.sections[index].start or 0.0)
        turns[index] = turn
    if 0 in turns:
        course = course._replace(levels=(turns.pop(0).level or 0.0,))
    names = {part: own for s in plan.sections for part, own in (s.parts or {}).items() if own}
    heard = {part for s in plan.sections for part in s.parts or ()}
    if constraints.band or constraints.parts or not _has_own_band(constraints.plan or plan):
        heard.update(players.parts)
    players = players._replace(parts=tuple(part for part in PARTS if part in heard))
    everyone = dict.fromkeys(players.parts, ())
    sections = [replace(s, parts=everyone) if s.parts is None else s for s in plan.sections]
    sections = shaped(sections, course, turns, players)
    for index, (old, new) in enumerate(zip(plan.sections, sections, strict=True)):
        own = names | dict(old.parts or {})
        sections[index] = replace(new, parts={part: own.get(part, ()) for part in new.parts or ()})
    return replace(plan, sections=sections)


def with_lifts(plan: Plan, hits: Sequence[float]) -> Plan:
    """A section starts at each hit. If no part comes in there, one rests for the bars before."""
    for hit in hits:
        plan, index = split_at(plan, nearest_bar_line(plan, hit + 0.05))
        before, after = plan.sections[max(0, index - 1)], plan.sections[index]
        if added_parts(before, after):
            continue
        [leaving] = first_to_leave(after) or ["lead"]
        if leaving == "lead" or len(before.parts or ()) < 2:
            warn(f"No part is left to come in at {hit:g} s, so that lift is faint.")
            continue
        bars = math.ceil(before.bars)
        full = bars - min(LONGEST_DIP, math.ceil(bars / 2))
        plan, index = split_at(plan, (before.start or 0) + full * bar_seconds(plan))
        sections = list(plan.sections)
        parts = {part: names for part, names in (before.parts or {}).items() if part != leaving}
        sections[index] = replace(sections[index], parts=parts)
        plan = replace(plan, sections=sections)
    return plan


def band_in(plan: Plan) -> dict[str, tuple[str, ...]]:
    """Each part that it lists, with all the instruments that it names for that."""
    band: dict[str, tuple[str, ...]] = {}
    for part, names in (each for s in plan.sections for each in (s.parts or {}).items()):
        band[part] = tuple(dict.fromkeys([*band.get(part, ()), *names]))
    return band


def with_players(plan: Plan, band: Mapping[str, Sequence[str]]) -> Plan:
    """These play their parts. A new part plays at the peak, and wherever the intensity allows."""
    new = [part for part in band if part not in band_in(plan)]
    levels = [USUAL if s.intensity is None else s.intensity for s in plan.sections]
    sections = []
    for section, level in zip(plan.sections, levels, strict=True):
        if section.parts and section.name != "pickup":
            allowed = playing_at(level, PARTS)
            allowed = [part for part in allowed if part != "lead" or section.kind not in PASSING]
            joining = [part for part in new if part in allowed or level == max(levels)]
            melody = None if "lead" in joining else section.melody
            section = replace(
                section, parts={**section.parts, **dict.fromkeys(joining, ())}, melody=melody
            )
        if section.parts:
            section = replace(section, parts={p: band.get(p, n) for p, n in section.parts.items()})
        sections.append(section)
    return replace(plan, sections=sections)


def _has_own_band(plan: Plan) -> bool:
    """Whether it names all who play, and no prompt chose them. Then nobody joins."""
    is_named = all(s.parts is not None and all(s.parts.values()) for s in plan.sections)
    return is_named and not any(plan.casts.values())


def _with_parts(section: Section, parts: tuple[str, ...]) -> Section:
    """Where a section leaves its parts open, its intensity chooses them."""
    if section.parts is not None or section.intensity is None:
        return section
    playing = playing_at(section.intensity, parts)
    if len(playing) == len(parts):
        return section
    return replace(section, parts=dict.fromkeys([*playing, *["lead"] * bool(section.melody)], ()))


def _note_outranked(plan: Plan, words: Dynamics, bar_seconds: float) -> None:
    levels = [section.intensity for section in plan.sections if section.intensity is not None]
    starts = [section.start or 0.0 for section in plan.sections]
    times = [turn.seconds for turn in words.turns if turn.seconds < (plan.duration or 0)]
    lacks_level = any(min(abs(own - level) for own in levels) > FAR for level in words.levels)
    lacks_turn = any(min(abs(start - time) for start in starts) > bar_seconds for time in times)
    if lacks_level or lacks_turn:
        warn(
            "The prompt asks for another intensity, but that of the plan counts. To change it, "
            "give intensity."
        )
