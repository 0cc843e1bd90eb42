"""`hear`: a recording's beats, tuning, key, chords, sections and tune."""

import dataclasses

import numpy as np

from melody_hf.analysis import humming
from melody_hf.analysis.harmony import analyze
from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.music.keys import parse_key
from melody_hf.music.plan import Plan
from melody_hf.music.score import Score, ScoreNote, Staff
from melody_hf.music.score_beats import beat_count
from melody_hf.music.tunes import TuneNote, excerpt, format_tune


@dataclasses.dataclass(frozen=True)
class Heard:
    """What a recording plays. With no beat, it has no `beats`, no `downbeats` and no `score`.

    beats, downbeats: in seconds, within the recording.
    tuning: cents above A = 440 Hz, from -50 to 50.
    plan: the key, chords, sections and tune, in beats, at the mean tempo.
    score: that plan on the beats as they were played, from bar 1, which may start before the
        recording does. Its one staff is the tune, as it was played.
    """

    beats: np.ndarray
    downbeats: np.ndarray
    beats_per_bar: int
    tuning: float
    plan: Plan
    score: Score | None


def hear(mono: np.ndarray) -> Heard:
    """Of (N,) samples at `ANALYSIS_RATE`."""
    plan, notes = analyze(mono), humming._notes(*humming.track_pitch(mono))
    turn = sum((end - start) * np.exp(2j * np.pi * pitch) for start, end, pitch in notes)
    tuning, per_bar = float(np.angle(turn) / (2 * np.pi) * 100), plan.beats_per_bar or 4
    if not plan.bpm:
        return Heard(np.zeros(0), np.zeros(0), per_bar, tuning, plan, None)
    played = [ScoreNote(a, b - a, pitch, 90) for a, b, pitch in humming._in_tune(notes)]
    grid = Score([], plan)
    written = []
    for start, length, pitch, _ in played:
        first, last = map(humming._on_grid, grid.beats_at([start, start + length]).tolist())
        written.append(TuneNote(first, max(0.25, last - first), pitch))
    key = parse_key(plan.key) if plan.key else None
    melody = format_tune(excerpt(written, 0, beat_count(plan)), per_bar, key)
    plan = dataclasses.replace(
        plan, sections=[dataclasses.replace(plan.sections[0], melody=melody)]
    )
    beats = np.array(grid.beats)
    is_inside = (beats >= 0) & (beats < len(mono) / ANALYSIS_RATE)
    downbeats = beats[is_inside & (np.arange(len(beats)) % per_bar == 0)]
    score = Score([Staff("piano", "lead", played)], plan)
    return Heard(beats[is_inside], downbeats, per_bar, tuning, plan, score)
