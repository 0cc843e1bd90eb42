"""The plan and the score of one output. For a revision, only what it concerns is written anew."""

import bisect
import contextlib
from dataclasses import replace
from statistics import fmean
from typing import Any

from melody_hf.models.arranger.context import Chair
from melody_hf.music.plan import Plan, Section
from melody_hf.music.score import Score
from melody_hf.music.staves import note_rows, with_rows
from melody_hf.notices import collected
from melody_hf.pipeline.pieces import plan_piece
from melody_hf.pipeline.reference import Reference
from melody_hf.pipeline.request import Row
from melody_hf.pipeline.revision import PLAYERS, STYLE, Revision
from melody_hf.pipeline.scoring import rearranged, with_score
from melody_hf.planning.composer import Arrangement
from melody_hf.planning.courses import USUAL
from melody_hf.prompts.embeddings import Cue
from melody_hf.sampling.session import Models

LIKE_INTENSITY = 0.075  # a section that moves by less keeps its accompaniment


def arrange_piece(
    models: Models, row: Row, cues: list[Cue], reference: Reference | None
) -> Arrangement:
    revision, score, plan = row.revision, row.constraints.score, row.constraints.plan
    if revision and score and plan:
        if _needs_planner(plan, row, revision):
            unscored = replace(row, seconds=None, constraints=replace(row.constraints, score=None))
            with _notices_of(unscored):
                plan = plan_piece(models, unscored, cues, reference).plan or plan
        score = _fitted(models, row, score, plan, cues)
        row = replace(row, constraints=replace(row.constraints, score=score))
    with _notices_of(row):
        return with_score(models, row, plan_piece(models, row, cues, reference))


def _notices_of(row: Row) -> contextlib.AbstractContextManager[Any]:
    """Those about the take's own prompt were given when the take was made."""
    revision = row.revision
    if not revision or revision.arguments is None or revision.changes & (STYLE | {"plan", "score"}):
        return contextlib.nullcontext()
    is_recast = revision.changes & PLAYERS and not row.constraints.score
    return contextlib.nullcontext() if is_recast else collected()


def _needs_planner(plan: Plan, row: Row, revision: Revision) -> bool:
    assert row.constraints.score
    own = {part for section in row.constraints.score.plan.sections for part in section.parts or ()}
    joins = any(part not in own for section in plan.sections for part in section.parts or ())
    is_open = revision.redone or plan.ending != row.constraints.ending
    return bool(revision.is_cover or "intensity" in revision.changes or joins or is_open)


def _fitted(models: Models, row: Row, score: Score, plan: Plan, cues: list[Cue]) -> Score:
    """With the notes that `plan` calls for. It has the score's bars."""
    assert row.revision
    starts = [section.start or 0.0 for section in score.plan.sections[1:]]
    places = set()
    for index, section in enumerate(plan.sections):
        middle = ((section.start or 0) + (section.end or 0)) / 2
        old = score.plan.sections[bisect.bisect(starts, middle)]
        places |= {(index, chair) for chair in _changed_chairs(old, section, row.revision)}
    if not places:
        return replace(score, plan=plan)
    new = rearranged(models, row, replace(score, plan=plan), cues, places)
    keeps_levels = not (row.revision.is_cover or "intensity" in row.revision.changes)
    return _at_levels_of(score, new) if keeps_levels else new


def _changed_chairs(old: Section, new: Section, revision: Revision) -> set[Chair]:
    """Those who join or leave, and those who must play something else."""
    before, after = (
        {Chair(part, name) for part, names in (each.parts or {}).items() for name in names}
        for each in (old, new)
    )
    if revision.is_cover:
        return before | after
    parts = {part for each in revision.redone if each.covers(new) for part in each.parts}
    levels = [USUAL if each.intensity is None else each.intensity for each in (old, new)]
    if abs(levels[0] - levels[1]) > LIKE_INTENSITY:
        parts |= {"harmony", "bass", "drums"}
    redone = {chair for chair in after if parts & {chair.part, f"{chair.part} {chair.instrument}"}}
    return (before ^ after) | redone


def _at_levels_of(old: Score, new: Score) -> Score:
    """Each player's new notes are struck as hard as those that they replace."""
    earlier = {(staff.part, staff.instrument): set(staff.notes) for staff in old.staves}
    staves = []
    for staff in new.staves:
        own, rows = earlier.get((staff.part, staff.instrument), set()), note_rows(staff)
        is_new = [note not in own for note in staff.notes]
        if any(is_new) and (gone := own.difference(staff.notes)):
            scale = fmean(note.velocity for note in gone) / rows[is_new, 3].mean()
            rows[is_new, 3] = (rows[is_new, 3] * scale).round().clip(1, 127)
        staves.append(with_rows(staff, rows))
    return replace(new, staves=staves)
