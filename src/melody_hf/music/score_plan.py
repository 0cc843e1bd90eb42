"""The plan of a MIDI file: as saved where the notes are unchanged, and else from the notes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from melody_hf.music import score_memo
from melody_hf.music.keys import Key, parse_key
from melody_hf.music.midi import key_of_file
from melody_hf.music.midi_bytes import TICKS, Meta
from melody_hf.music.midi_file import in_beats, read_key
from melody_hf.music.notes import class_weights, estimate_key
from melody_hf.music.plan import Plan, plan_from_text
from melody_hf.music.score_beats import section_edges
from melody_hf.music.score_memo import Line, Memo
from melody_hf.music.score_parts import with_chords_and_tune

KEY_MARGIN = 0.04  # of the notes; a key whose scale holds so many more overrules the stated one


class SavedPlan(NamedTuple):
    plan: Plan
    memo: Memo


def saved_plan(memo: Memo | None) -> SavedPlan | None:
    """A damaged memo is as good as none."""
    if memo is None:
        return None
    try:
        plan = plan_from_text(memo.plan)
    except ValueError:
        return None
    is_whole = len(memo.pitches) == len(memo.players) == len(plan.sections) > 0
    return SavedPlan(plan, memo) if is_whole and plan.bpm and plan.time_signature else None


def keeps_form(saved: SavedPlan, metas: Sequence[Meta], lines: Sequence[Line]) -> bool:
    """Whether the markers and the metre are as they were, and no bars were added at an end."""
    outside = score_memo.count_outside(lines, section_edges(saved.plan, saved.memo.bar_one))
    return saved.memo.form == score_memo.form_digest(metas) and outside <= saved.memo.outside


def filled(
    form: Plan, bar_one: int, lines: Sequence[Line], metas: Sequence[Meta], saved: SavedPlan | None
) -> Plan:
    """`form` with a key, and with each section's chords, tune and parts."""
    edges = section_edges(form, bar_one)
    pitches, players = score_memo.section_digests(lines, edges)
    key = _key(lines, metas, pitches, saved)
    has_same_notes = saved and (pitches, players) == (saved.memo.pitches, saved.memo.players)
    if saved and has_same_notes and form is saved.plan and key == form.key:
        return form
    plan = replace(form, key=key)
    if saved and saved.plan.time_signature != form.time_signature:
        saved = None

    old_pitches = saved.memo.pitches if saved else []
    sections, ending = [], None
    for index, playing in enumerate(score_memo.players(lines, edges)):
        parts = {part: [name for its, name in playing if its == part] for part, _ in playing}
        section, ending = replace(form.sections[index], parts=parts, intensity=None), None
        # A section with the same pitched notes may have been moved or copied.
        same = [at for at, digest in enumerate(old_pitches) if digest == pitches[index]]
        source = min(same, key=lambda at: abs(at - index), default=index)
        if saved and same:
            old = saved.plan.sections[source]
            section = replace(
                section, chords=old.chords, melody=old.melody if "lead" in parts else ""
            )
            ending = saved.plan.ending if source == len(saved.plan.sections) - 1 else None
        else:
            section = with_chords_and_tune(section, lines, plan, edges[index], edges[index + 1])
        if saved and (same or form is saved.plan) and saved.memo.players[source] == players[index]:
            old = saved.plan.sections[source]
            section = replace(section, parts=old.parts, intensity=old.intensity)
        sections.append(section)
    return replace(plan, sections=sections, ending=ending)


def _key(
    lines: Sequence[Line], metas: Sequence[Meta], pitches: Sequence[str], saved: SavedPlan | None
) -> str | None:
    """A DAW transposes notes and leaves the key signature. So the notes have the last word."""
    moved = None
    if saved and saved.memo.key == score_memo.key_digest(metas):
        if sum(digest in saved.memo.pitches for digest in pitches) > len(pitches) / 2:
            return saved.plan.key
        if saved.plan.key and any(old := saved.memo.classes):
            key, new = parse_key(saved.plan.key), score_memo.class_counts(lines)
            step = max(range(12), key=lambda step: np.dot(np.roll(old, step), new))
            moved = Key((key.tonic + step) % 12, key.mode)
            if np.array_equal(np.roll(old, step), new):
                return moved.name
    notes = sorted(in_beats(score_memo.pitched_rows(lines), 0, TICKS))
    weights = class_weights(notes)
    stated, estimate = moved or key_of_file(notes, *read_key(metas)), estimate_key(weights)
    if stated and estimate:
        gain = weights[list(estimate.classes())].sum() - weights[list(stated.classes())].sum()
        return (estimate if gain > KEY_MARGIN * weights.sum() else stated).name
    return stated.name if stated else None
