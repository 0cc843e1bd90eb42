"""A plan in another key, cut short, or with fewer parts."""

import dataclasses
import math
from collections.abc import Collection

from melody_hf.music.chords import Chord, Slot, format_chords, parse_chords
from melody_hf.music.keys import Key, parse_key
from melody_hf.music.plan import Plan, Section, chords_of_bars
from melody_hf.music.tunes import excerpt, format_tune, parse_tune


def transposed(plan: Plan, key: Key) -> Plan:
    """By the smallest step. A plan with no key is taken to be in this one already."""
    own = parse_key(plan.key) if plan.key else key
    if own.mode != key.mode and any(s.chords or s.melody for s in plan.sections):
        raise ValueError(
            f"The plan is in {plan.key}, and its notes cannot be moved to {key.name}. Give a "
            f"{own.mode} key, or make a new plan."
        )
    step, beats = (key.tonic - own.tonic + 6) % 12 - 6, plan.beats_per_bar or 4

    def moved(slot: Slot) -> Slot:
        if not isinstance(slot, Chord):
            return slot
        bass = None if slot.bass is None else (slot.bass + step) % 12
        return Chord((slot.root + step) % 12, slot.quality, bass)

    def moved_section(section: Section) -> Section:
        bars = parse_chords(section.chords) if section.chords else []
        notes = [n._replace(pitch=n.pitch + step) for n in parse_tune(section.melody or "", beats)]
        chords = section.chords and format_chords([tuple(map(moved, bar)) for bar in bars], key)
        melody = section.melody and format_tune(notes, beats, key)
        return dataclasses.replace(section, chords=chords, melody=melody)

    sections = list(map(moved_section, plan.sections)) if step else plan.sections
    return dataclasses.replace(plan, key=key.name, sections=sections)


def cut_to(plan: Plan, bars: float) -> Plan:
    """Its first `bars`."""
    beats, key = plan.beats_per_bar or 4, parse_key(plan.key) if plan.key else None
    sections = []
    for section in plan.sections:
        if section.bars > bars:
            notes = excerpt(parse_tune(section.melody or "", beats), 0, bars * beats)
            kept = chords_of_bars(section)[: math.ceil(bars)]
            chords = section.chords and format_chords(kept, key)
            melody = section.melody and format_tune(notes, beats, key)
            section = dataclasses.replace(section, bars=bars, chords=chords, melody=melody)
        sections.append(section)
        if (bars := round(bars - section.bars, 3)) <= 0:
            break
    return dataclasses.replace(plan, sections=sections)


def with_only(plan: Plan, parts: Collection[str]) -> Plan:
    """A section in which none of `parts` plays is silent."""

    def thinned(section: Section) -> Section:
        own = dict.fromkeys(parts, ()) if section.parts is None else section.parts
        kept = {part: names for part, names in own.items() if part in parts}
        melody = section.melody if "lead" in kept else ""
        return dataclasses.replace(section, parts=kept, melody=melody)

    return dataclasses.replace(plan, sections=list(map(thinned, plan.sections)))
