"""A score cut short, with fewer parts, in another key or at another tempo."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from melody_hf.music.changes import cut_to, with_only
from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.keys import Key, parse_key
from melody_hf.music.modes import notes_in_key, pitch_in_chord
from melody_hf.music.plan import SHORTEST_SECTION, chords_in_beats, transposed
from melody_hf.music.score import Score
from melody_hf.music.score_beats import beat_numbers, is_steady
from melody_hf.music.staves import Staff, moved_into, note_rows, with_rows
from melody_hf.music.tunes import TuneNote

SLACK = 0.02  # seconds by which a take's length may miss its plan's, as both are rounded
SHORTEST_CUT = 0.005  # seconds; less of a note is not heard, and MIDI may round it past the end


def cut_score(score: Score, seconds: float) -> Score:
    """Its first `seconds`. If that cuts its bars, it has no ending, nor staves that come later."""
    staves = [_cut_staff(staff, seconds) for staff in score.staves]
    if seconds >= score.duration - SLACK:
        return replace(score, staves=staves)
    bars = float(score.beats_at(seconds)) / (score.plan.beats_per_bar or 4)
    plan = replace(cut_to(score.plan, max(round(bars, 3), SHORTEST_SECTION)), ending="none")
    staves = [staff for staff in staves if staff.notes]
    left = {(staff.part, staff.instrument) for staff in staves}
    gone = {(staff.part, staff.instrument) for staff in score.staves} - left
    sections = list(plan.sections)
    if last := sections[-1].parts:
        kept = {part: [n for n in names if (part, n) not in gone] for part, names in last.items()}
        parts = {part: names for part, names in kept.items() if names or not last[part]}
        sections[-1] = replace(sections[-1], parts=parts)
    return Score(staves, replace(plan, sections=sections), score.beats[: len(beat_numbers(plan))])


def score_with_only(score: Score, parts: Collection[str]) -> Score:
    staves = [staff for staff in score.staves if staff.part in parts]
    return replace(score, staves=staves, plan=with_only(score.plan, parts))


def transposed_score(score: Score, key: Key) -> Score:
    """By the smallest step, and to its mode. A score with no key is taken to be in this one."""
    own = parse_key(score.plan.key) if score.plan.key else key
    staves = [_transposed_staff(staff, score, own, key) for staff in score.staves]
    return replace(score, staves=staves, plan=transposed(score.plan, key))


def at_tempo(score: Score, bpm: float) -> Score:
    """All of it faster or slower, so that a tempo that drifts still does."""
    plan = replace(score.plan, bpm=bpm)
    scale = (score.plan.bpm or bpm) / bpm
    staves = [with_rows(each, note_rows(each) * [scale, scale, 1, 1]) for each in score.staves]
    beats = () if is_steady(score.plan, score.beats) else [beat * scale for beat in score.beats]
    return Score(staves, replace(plan, first_beat=plan.first_beat * scale), beats)


def _cut_staff(staff: Staff, seconds: float) -> Staff:
    rows = note_rows(staff)
    rows = rows[rows[:, 0] < seconds - SHORTEST_CUT]
    rows[:, 1] = np.minimum(rows[:, 1], seconds - rows[:, 0])
    return with_rows(staff, rows)


def _transposed_staff(staff: Staff, score: Score, own: Key, key: Key) -> Staff:
    """A note that the step takes out of the instrument's reach comes back by an octave."""
    kind, rows = INSTRUMENTS[staff.instrument], note_rows(staff)
    if kind.is_kit or not len(rows):
        return staff
    low, high = min(kind.low, rows[:, 2].min()), max(kind.high, rows[:, 2].max())
    starts, ends = score.beats_at(rows[:, 0]), score.beats_at(rows[:, 0] + rows[:, 1])
    notes = list(map(TuneNote, starts, ends - starts, rows[:, 2].astype(int).tolist()))
    if staff.part == "lead":
        pitches = [note.pitch for note in notes_in_key(notes, own, key)]
    else:
        changes, _, chords = zip(*chords_in_beats(score.plan), strict=True)
        sounding = np.searchsorted(changes[1:], starts + np.minimum(ends - starts, 1) / 2, "right")
        pairs = zip(notes, sounding, strict=True)
        pitches = [pitch_in_chord(note.pitch, chords[at], own, key) for note, at in pairs]
    rows[:, 2] = moved_into(np.array(pitches), low, high)
    return with_rows(staff, rows)
