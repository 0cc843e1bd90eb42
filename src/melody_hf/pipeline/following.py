"""A new score for a recording's lead sheet, on the beats as they were played."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from melody_hf.models.arranger.context import Chair
from melody_hf.music.chords import NO_CHORD, UNKNOWN
from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.keys import parse_key
from melody_hf.music.plan import Plan, Section
from melody_hf.music.score import Score, Staff
from melody_hf.music.score_casting import in_reach
from melody_hf.music.score_changes import cut_score
from melody_hf.music.staves import note_rows, with_rows
from melody_hf.music.tunes import format_tune, parse_tune
from melody_hf.notices import collected, warn
from melody_hf.pipeline.lead_sheets import LeadSheet
from melody_hf.pipeline.pieces import composer_for
from melody_hf.pipeline.request import Row
from melody_hf.pipeline.scoring import can_arrange, rearranged
from melody_hf.planning.constraints import Constraints
from melody_hf.planning.filling import Edges, fill
from melody_hf.planning.reshaping import band_in
from melody_hf.planning.setups import setup_of
from melody_hf.planning.shaping import RESTS_BELOW
from melody_hf.prompts.embeddings import Cue
from melody_hf.sampling.session import Models

EARLY = 0.1  # seconds before the recording's first sound in which the band may start


def arranges(components: Mapping[str, Any]) -> bool:
    """Whether a pipeline writes every note, and plays what it wrote."""
    return components["arranger"] is not None and components["lm"].config.note_tracks


def cover_score(models: Models, row: Row, cues: list[Cue], sheet: LeadSheet) -> Score | None:
    """The band's lead takes the tune. None if nobody has a note."""
    plan = _cast(models, row, cues, sheet, _harmonized(models, row, cues, sheet))
    plan = replace(plan, sections=[_within_reach(section, plan) for section in plan.sections])
    return _arranged(models, row, cues, sheet, plan, [])


def accompanying_score(models: Models, row: Row, cues: list[Cue], sheet: LeadSheet) -> Score | None:
    """The tune stays the player's. A lead plays only if it is asked for, and has its own."""
    plan, band = _harmonized(models, row, cues, sheet), row.constraints.band
    has_lead = "lead" in (row.constraints.parts or (band if isinstance(band, dict) else ()))
    sections = [replace(section, melody=None if has_lead else "") for section in plan.sections]
    plan = _cast(models, row, cues, sheet, replace(plan, sections=sections))
    # The arranger takes its swing and its spaces from the tune, on a staff that is nobody's.
    tune = [note for staff in sheet.score.staves if staff.part == "lead" for note in staff.notes]
    leads = band_in(plan).get("lead", ())
    player = next(n for n, kind in INSTRUMENTS.items() if not (kind.is_kit or n in leads))
    return _arranged(models, row, cues, sheet, plan, [Staff(player, "lead", tune)])


def _harmonized(models: Models, row: Row, cues: list[Cue], sheet: LeadSheet) -> Plan:
    """With no players. The planner finds the chords that were not heard, to suit the tune."""
    plan = sheet.score.plan
    sections = [
        Section(s.name, s.bars, s.chords and s.chords.replace(NO_CHORD, UNKNOWN), s.melody or "")
        for s in plan.sections
    ]
    context, given = composer_for(models, row).context, replace(plan, sections=sections, casts={})
    with collected():  # `_cast` gives the notices
        setup = setup_of(context, cues[0].prompt, Constraints(plan=given), Plan())
    is_asked = row.facts.dynamics or row.constraints.intensity is not None
    sections = [
        replace(new, intensity=None if is_asked else _full_band(old.intensity))
        for old, new in zip(plan.sections, fill(sections, setup, Edges(), 0), strict=True)
    ]
    return replace(given, key=setup.key.name if setup.key else None, sections=sections)


def _full_band(intensity: float | None) -> float | None:
    """At least that at which no part rests."""
    return None if intensity is None else max(intensity, *RESTS_BELOW.values())


def _cast(models: Models, row: Row, cues: list[Cue], sheet: LeadSheet, plan: Plan) -> Plan:
    """With the prompts' players and intensities."""
    assert plan.bpm
    key, beat, facts = parse_key(plan.key) if plan.key else None, 60 / plan.bpm, row.facts
    differences = {
        "tempo": cues[0].prompt.bpm and abs(cues[0].prompt.bpm - plan.bpm) > 1,
        "key": facts.key not in (None, key) or (key and facts.mode not in (None, key.mode)),
        "time signature": facts.signature not in (None, plan.time_signature),
    }
    if outranked := [what for what, differs in differences.items() if differs]:
        warn(f"The band follows the recording, whatever the prompt's {', '.join(outranked)}.")

    def in_plan(seconds: float) -> float:
        return seconds and max(0.0, plan.first_beat + float(sheet.score.beats_at(seconds)) * beat)

    levels = row.constraints.intensity
    if isinstance(levels, dict):
        levels = {in_plan(seconds): level for seconds, level in levels.items()}
    constraints = replace(
        row.constraints, plan=plan, key=key, time_signature=plan.time_signature, intensity=levels
    )
    cues = [Cue(in_plan(cue.seconds), replace(cue.prompt, bpm=None)) for cue in cues]
    cast = composer_for(models, replace(row, constraints=constraints)).piece(cues, None, False)
    assert cast.plan
    return cast.plan


def _within_reach(section: Section, plan: Plan) -> Section:
    """Its tune, moved by octaves to where its lead can play it."""
    beats, leads = plan.beats_per_bar or 4, (section.parts or {}).get("lead")
    if not (leads and (notes := parse_tune(section.melody or "", beats))):
        return section
    pitches = in_reach(np.array([note.pitch for note in notes]), leads[0]).tolist()
    moved = [note._replace(pitch=pitch) for note, pitch in zip(notes, pitches, strict=True)]
    return replace(section, melody=format_tune(moved, beats, parse_key(plan.key or "C")))


def _arranged(
    models: Models, row: Row, cues: list[Cue], sheet: LeadSheet, plan: Plan, played: Sequence[Staff]
) -> Score | None:
    """The band's notes alone, written around those that are `played`."""
    if not can_arrange(models, plan):
        return None
    places = {
        (index, Chair(part, name))
        for index, section in enumerate(plan.sections)
        for part, names in (section.parts or {}).items()
        for name in names
    }
    score = rearranged(models, row, Score(played, plan, sheet.score.beats), cues, places)
    chairs = {chair for _, chair in places}
    staves = [s for s in score.staves if (s.part, s.instrument) in chairs]
    staves = [staff for staff in (_from(s, sheet.start) for s in staves) if staff.notes]
    return cut_score(replace(score, staves=staves), score.duration) if staves else None


def _from(staff: Staff, start: float) -> Staff:
    """Bar 1 may begin before the recording's first sound, and the band does not."""
    rows = note_rows(staff)
    rows = rows[rows[:, 0] > start - EARLY]
    rows[:, 0] = rows[:, 0].clip(0)
    return with_rows(staff, rows)
