"""A plan cut short, with a section split, or with fewer parts."""

import dataclasses
import math
from collections.abc import Collection

from melody_hf.music.chords import format_chords
from melody_hf.music.keys import parse_key
from melody_hf.music.plan import Plan, Section, chords_of_bars
from melody_hf.music.tunes import excerpt, format_tune, parse_tune


def cut_to(plan: Plan, bars: float) -> Plan:
    """Its first `bars`."""
    sections = []
    for section in plan.sections:
        sections.append(_bars_of(plan, section, 0, bars) if section.bars > bars else section)
        if (bars := round(bars - section.bars, 3)) <= 0:
            break
    return dataclasses.replace(plan, sections=sections)


def split_at(plan: Plan, bar_line: float) -> tuple[Plan, int]:
    """With a section that starts on that second, or else on the last bar line; and its index."""
    assert plan.bpm and plan.beats_per_bar
    index = sum((section.start or 0) <= bar_line + 1e-6 for section in plan.sections[1:])
    section = plan.sections[index]
    bar = round((bar_line - (section.start or 0)) * plan.bpm / 60 / plan.beats_per_bar)
    bar = min(bar, math.ceil(section.bars) - 1)
    if bar <= 0:
        return plan, index
    halves = _bars_of(plan, section, 0, bar), _bars_of(plan, section, bar, section.bars)
    sections = [*plan.sections[:index], *halves, *plan.sections[index + 1 :]]
    return dataclasses.replace(plan, sections=sections), index + 1


def _bars_of(plan: Plan, section: Section, first: int, end: float) -> Section:
    beats, key = plan.beats_per_bar or 4, parse_key(plan.key) if plan.key else None
    notes = excerpt(parse_tune(section.melody or "", beats), first * beats, end * beats)
    chords = section.chords and format_chords(chords_of_bars(section)[first : math.ceil(end)], key)
    melody = section.melody and format_tune(notes, beats, key)
    return dataclasses.replace(section, bars=round(end - first, 4), chords=chords, melody=melody)


def with_only(plan: Plan, parts: Collection[str]) -> Plan:
    """A section in which none of `parts` plays is silent."""

    def thinned(section: Section) -> Section:
        own = dict.fromkeys(parts, ()) if section.parts is None else section.parts
        kept = {part: names for part, names in own.items() if part in parts}
        melody = section.melody if "lead" in kept else ""
        return dataclasses.replace(section, parts=kept, melody=melody)

    return dataclasses.replace(plan, sections=list(map(thinned, plan.sections)))
