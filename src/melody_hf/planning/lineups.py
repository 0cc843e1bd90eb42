"""Writing the band into a plan, so that each section names its instruments."""

import math
from collections.abc import Sequence
from dataclasses import replace

from melody_hf.music.plan import PARTS, Plan, Section
from melody_hf.notices import warn
from melody_hf.planning.casting import Cast, chosen_by_others
from melody_hf.planning.outlines import Band

SPARSE = 0.35  # below this intensity, a part has one player and any that were asked for
OVERLAP = 0.01  # seconds by which a prompt may reach into a section and not play in it


def with_bands(plan: Plan, casts: Sequence[Cast], starts: Sequence[float]) -> Plan:
    """Each of `casts` plays from its second in `starts`. A section names all who play in it."""
    lineups: list[list[Band]] = [[] for _ in plan.sections]
    ends = [*starts[1:], math.inf]
    for cast, start, end in zip(casts, [-math.inf, *starts[1:]], ends, strict=True):
        if cast.band is None or end <= start:
            continue
        own = [
            number
            for number, section in enumerate(plan.sections)
            if (section.start or 0) < end - OVERLAP and (section.end or 0) > start + OVERLAP
        ]
        played = _lineups([plan.sections[number] for number in own], cast)
        for number, lineup in zip(own, played, strict=True):
            lineups[number].append(lineup)
    pairs = zip(plan.sections, lineups, strict=True)
    sections = [_played_by(section, own) for section, own in pairs]
    playing = {
        name for own in lineups for lineup in own for names in lineup.values() for name in names
    }
    chosen = {
        cast.checksum: [name for name in cast.chosen if name in playing]
        for cast in casts
        if cast.band is not None
    }
    return replace(plan, sections=sections, casts=chosen)


def under_prompt(plan: Plan, checksum: str) -> Plan:
    """For a timeline whose prompt changes within a section: without the other prompts' players."""
    if not (others := chosen_by_others(plan, checksum)):
        return plan

    def without_others(section: Section) -> Section:
        parts = section.parts or {}
        own = {
            part: [name for name in names if name not in others] for part, names in parts.items()
        }
        own = {part: names for part, names in own.items() if names or not parts[part]}
        return replace(section, parts=own) if own else section

    return replace(plan, sections=list(map(without_others, plan.sections)))


def note_lost_parts(given: Plan, played: Plan) -> None:
    before, after = (
        {part for s in plan.sections for part in s.parts or ()} for plan in (given, played)
    )
    if lost := [part for part in PARTS if part in before - after]:
        warn(
            f"The band has no {' or '.join(lost)}, so that part of the plan is left out. To hear "
            "it, name an instrument for it."
        )


def _lineups(sections: Sequence[Section], cast: Cast) -> list[Band]:
    """Each instrument that was asked for is in one of them at least."""
    lineups = [_lineup(section, cast) for section in sections]
    for part, names in cast.asked.items():
        playing = [lineup for lineup in lineups if part in lineup]
        if names and not playing and part != "lead":  # a lead would have no tune
            most = max(map(len, lineups), default=0)
            playing = [lineup for lineup in lineups if lineup and len(lineup) == most]
        for name in names:
            if not any(name in lineup.get(part, ()) for lineup in playing):
                for lineup in playing:
                    lineup[part] = (*lineup.get(part, ()), name)
    return lineups


def _lineup(section: Section, cast: Cast) -> Band:
    """The section's own instruments that stay, and the band's for its other parts."""
    band, parts = cast.band or {}, section.parts
    if parts is None:
        parts = {part: () for part in band if part != "lead" or section.melody != ""}
    lineup = {}
    for part, names in parts.items():
        kept = tuple(cast.kept[part, name] for name in names if (part, name) in cast.kept)
        if kept or part in band:
            lineup[part] = kept or _thinned(band[part], cast.asked.get(part, ()), section.intensity)
    return lineup if lineup or section.parts == {} else dict(band)


def _thinned(
    names: tuple[str, ...], asked: tuple[str, ...], intensity: float | None
) -> tuple[str, ...]:
    return names if intensity is None or intensity >= SPARSE else asked or names[:1]


def _played_by(section: Section, lineups: Sequence[Band]) -> Section:
    if not lineups:
        return section
    parts = {
        part: tuple(dict.fromkeys(name for lineup in lineups for name in lineup.get(part, ())))
        for part in PARTS
        if any(part in lineup for lineup in lineups)
    }
    melody = "" if section.melody and "lead" not in parts else section.melody
    return replace(section, parts=parts, melody=melody)
