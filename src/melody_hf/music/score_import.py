"""A score's staves, plan and beats, from any MIDI file."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from melody_hf.music import score_memo
from melody_hf.music.metre import MAX_BPM, MIN_BPM
from melody_hf.music.midi_bytes import TICKS, read_tracks
from melody_hf.music.midi_file import (
    decoded_names,
    merged_metas,
    read_tempo_map,
)
from melody_hf.music.plan import Plan
from melody_hf.music.score_beats import beat_numbers, section_edges, signature_of, steady_beats
from melody_hf.music.score_form import read_form
from melody_hf.music.score_memo import Line
from melody_hf.music.score_parts import with_parts
from melody_hf.music.score_plan import filled, keeps_form, saved_plan
from melody_hf.music.score_tracks import CHANGED, LEFT_OUT, read_lines
from melody_hf.music.staves import Staff, with_rows
from melody_hf.music.tempo_map import TempoMap
from melody_hf.notices import warn

STEADY = 0.002  # seconds by which beats may miss the plan's, as a tempo is rounded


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
        saved = saved_plan(memo)
        is_same_form = saved is not None and keeps_form(saved, metas, lines)
        if saved and is_same_form:
            form, bar_one = saved.plan, saved.memo.bar_one
        else:
            last_tick = max((track.end for track in tracks), default=0)
            form, bar_one = read_form(metas, names, _all_rows(lines, counts), last_tick)
        lines = with_parts(lines, form, section_edges(form, bar_one))
        plan = filled(form, bar_one, lines, metas, saved)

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


def _all_rows(lines: Sequence[Line], counts: Counter[str]) -> np.ndarray:
    if not any(len(line.rows) for line in lines):
        reasons = f" but those left out: {_listed(counts, LEFT_OUT)}" if counts else ""
        raise ValueError(f"It has no notes{reasons}. Export the tracks that have the music.")
    return np.concatenate([line.rows for line in lines])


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
    return with_rows(Staff(line.instrument, line.part), rows)


def _notice(name: str, counts: Mapping[str, int]) -> str:
    groups = {"left out": _listed(counts, LEFT_OUT), "changed": _listed(counts, CHANGED)}
    clauses = [f"Notes {what}: {listed}." for what, listed in groups.items() if listed]
    return f"{name} is not played exactly as written. {' '.join(clauses)}"


def _listed(counts: Mapping[str, int], reasons: Sequence[str]) -> str:
    return ", ".join(f"{reason} ({counts[reason]})" for reason in reasons if reason in counts)
