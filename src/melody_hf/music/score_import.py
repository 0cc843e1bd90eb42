"""A score's staves, plan and beats, from any MIDI file."""

import contextlib
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from melody_hf.music import score_memo
from melody_hf.music.keys import Key, parse_key
from melody_hf.music.metre import MAX_BPM, MIN_BPM
from melody_hf.music.midi import key_of_file
from melody_hf.music.midi_bytes import TICKS, Meta, read_tracks
from melody_hf.music.midi_file import (
    decoded_names,
    in_beats,
    merged_metas,
    read_key,
    read_tempo_map,
)
from melody_hf.music.notes import class_weights, estimate_key
from melody_hf.music.plan import Plan, plan_from_text
from melody_hf.music.score_beats import beat_numbers, section_edges, signature_of, steady_beats
from melody_hf.music.score_form import read_form
from melody_hf.music.score_memo import Line, Memo
from melody_hf.music.score_parts import with_chords_and_tune, with_parts
from melody_hf.music.score_tracks import CHANGED, LEFT_OUT, read_lines
from melody_hf.music.staves import Staff
from melody_hf.music.tempo_map import TempoMap
from melody_hf.notices import warn

STEADY = 0.002  # seconds by which beats may miss the plan's, as a tempo is rounded
KEY_MARGIN = 0.04  # of the notes; a key whose scale holds so many more overrules the stated one


def read_score(
    content: bytes, given: Plan | None, name: str
) -> tuple[list[Staff], Plan, Sequence[float]]:
    """A plan that is `given` is trusted. `name` is the file's, for the notice."""
    tracks = read_tracks(content)
    metas = merged_metas(tracks)
    names, tempo_map = decoded_names(metas), read_tempo_map(metas)
    lines, counts = read_lines(tracks, names)
    memo = score_memo.read_memo(metas)
    if given is not None:
        plan, is_same_form = given, True
        bar_one = memo.bar_one if memo else round(float(tempo_map.ticks_at(given.first_beat)))
        lines = with_parts(lines, plan, section_edges(plan, bar_one))
    else:
        written = _written_plan(memo)
        is_same_form = bool(memo and written and _keeps_form(memo, written, metas, lines))
        if memo and written and is_same_form:
            plan, bar_one = written, memo.bar_one
        else:
            last_tick = max((track.end for track in tracks), default=0)
            plan, bar_one = read_form(metas, names, _all_rows(lines, counts), last_tick)
        lines = with_parts(lines, plan, section_edges(plan, bar_one))
        plan = _with_content(plan, bar_one, lines, metas, memo if written else None, written)

    if memo and is_same_form and memo.tempo == score_memo.tempo_digest(metas):
        beats: Sequence[float] = memo.beats
    else:
        ticks = bar_one + beat_numbers(plan) * TICKS * signature_of(plan).quarters_per_beat
        beats = tempo_map.seconds_at(ticks).tolist()
        plan = given or _with_tempo(plan, bar_one, lines, tempo_map)
        if np.abs(beats - steady_beats(plan)).max() < STEADY:
            beats = ()
    if counts:
        warn(_notice(name, counts))
    return [_staff(line, tempo_map) for line in lines], plan, beats


def _written_plan(memo: Memo | None) -> Plan | None:
    with contextlib.suppress(ValueError):  # a damaged memo is as good as none
        plan = plan_from_text(memo.plan) if memo else Plan()
        is_whole = memo and len(memo.pitches) == len(memo.players) == len(plan.sections)
        return plan if is_whole and plan.sections and plan.bpm and plan.time_signature else None
    return None


def _keeps_form(memo: Memo, written: Plan, metas: Sequence[Meta], lines: Sequence[Line]) -> bool:
    """Whether the markers and the metre are as we wrote them, and no bars were added at an end."""
    if memo.form != score_memo.form_digest(metas):
        return False
    return score_memo.count_outside(lines, section_edges(written, memo.bar_one)) <= memo.outside


def _all_rows(lines: Sequence[Line], counts: Counter[str]) -> np.ndarray:
    if not any(len(line.rows) for line in lines):
        reasons = f" but those left out ({_listed(counts, LEFT_OUT)})" if counts else ""
        raise ValueError(f"It has no notes{reasons}. Export the tracks that have the music.")
    return np.concatenate([line.rows for line in lines])


def _with_content(
    plan: Plan,
    bar_one: int,
    lines: Sequence[Line],
    metas: Sequence[Meta],
    memo: Memo | None,
    written: Plan | None,
) -> Plan:
    """With a key, chords, a tune and parts: as written where the notes still are, or else new."""
    edges = section_edges(plan, bar_one)
    pitches, players = score_memo.section_digests(lines, edges)
    is_same_key = memo is not None and memo.key == score_memo.key_digest(metas)
    if (
        memo
        and plan is written
        and is_same_key
        and (memo.pitches, memo.players) == (pitches, players)
    ):
        return plan
    if (
        memo
        and written
        and is_same_key
        and len(set(pitches) & set(memo.pitches)) > len(pitches) / 2
    ):
        plan = replace(plan, key=written.key)
    else:
        key = _key(lines, metas, memo if is_same_key else None)
        plan = replace(plan, key=key and key.name)

    sections, ending = [], None
    for index, playing in enumerate(score_memo.players(lines, edges)):
        parts = {part: [name for its, name in playing if its == part] for part, _ in playing}
        section, ending = replace(plan.sections[index], parts=parts, intensity=None), None
        source = _same_section(index, pitches[index], memo)
        if (
            memo
            and written
            and source is not None
            and plan.time_signature == written.time_signature
        ):
            old = written.sections[source]
            has_tune = "lead" in parts or memo.players[source] == players[index]
            section = replace(section, chords=old.chords, melody=old.melody if has_tune else "")
            if memo.players[source] == players[index]:
                section = replace(section, parts=old.parts, intensity=old.intensity)
            ending = written.ending if source == len(written.sections) - 1 else None
        else:
            section = with_chords_and_tune(section, lines, plan, edges[index], edges[index + 1])
        sections.append(section)
    return replace(plan, sections=sections, ending=ending)


def _same_section(index: int, digest: str, memo: Memo | None) -> int | None:
    """Which of the written sections had these pitched notes. It may have been moved or copied."""
    same = [number for number, each in enumerate(memo.pitches if memo else ()) if each == digest]
    return min(same, key=lambda number: abs(number - index), default=None)


def _key(lines: Sequence[Line], metas: Sequence[Meta], memo: Memo | None) -> Key | None:
    """A DAW transposes notes and leaves the key signature. So the notes have the last word."""
    notes = sorted(in_beats(score_memo.pitched_rows(lines), 0, TICKS))
    weights = class_weights(notes)
    key, estimate = key_of_file(notes, *read_key(metas)), estimate_key(weights)
    if memo and (name := read_key(metas)[1]) and any(memo.classes):
        with contextlib.suppress(ValueError):
            old, classes = parse_key(name), score_memo.class_counts(lines)
            step = max(range(12), key=lambda step: np.dot(np.roll(memo.classes, step), classes))
            key = Key((old.tonic + step) % 12, old.mode)
            if np.array_equal(np.roll(memo.classes, step), classes):
                return key
    if key and estimate:
        gain = weights[list(estimate.classes())].sum() - weights[list(key.classes())].sum()
        return estimate if gain > KEY_MARGIN * weights.sum() else key
    return key


def _with_tempo(plan: Plan, bar_one: int, lines: Sequence[Line], tempo_map: TempoMap) -> Plan:
    end = section_edges(plan, bar_one)[-1]
    last_onset = max((int(line.rows[-1, 0]) for line in lines if len(line.rows)), default=end)
    tick_seconds, _ = tempo_map.seconds_a_tick(max(0, bar_one), last_onset, end)
    bpm = round(60 / (tick_seconds * TICKS * signature_of(plan).quarters_per_beat), 3)
    first_beat = round(float(tempo_map.seconds_at(bar_one)), 6)
    return replace(plan, bpm=min(max(bpm, MIN_BPM), MAX_BPM), first_beat=first_beat)


def _staff(line: Line, tempo_map: TempoMap) -> Staff:
    rows = line.rows.astype(float)
    starts, ends = tempo_map.seconds_at([rows[:, 0], rows[:, 0] + rows[:, 1]])
    rows[:, 0], rows[:, 1] = starts, ends - starts
    return Staff(line.instrument, line.part, rows)  # type: ignore[arg-type]


def _notice(name: str, counts: Mapping[str, int]) -> str:
    groups = {"left out": _listed(counts, LEFT_OUT), "changed": _listed(counts, CHANGED)}
    clauses = [f"Notes {what}: {listed}." for what, listed in groups.items() if listed]
    return f"{name} is not played exactly as written. {' '.join(clauses)}"


def _listed(counts: Mapping[str, int], reasons: Sequence[str]) -> str:
    return ", ".join(f"{counts[reason]} {reason}" for reason in reasons if reason in counts)
