"""What a band needs to know of a recording, to play along with it or to cover it."""

import contextlib
import json
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from melody_hf.analysis.hearing import Heard, hear
from melody_hf.analysis.tune import on_grid, tempo_of
from melody_hf.audio.blocks import blocks
from melody_hf.audio.channels import to_mono
from melody_hf.audio.loudness import SILENCE
from melody_hf.audio.mastering import loudness_of
from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.audio.read import Audio
from melody_hf.audio.resample import fit_length
from melody_hf.checks import check_duration
from melody_hf.music.plan import Plan, Section
from melody_hf.music.score import Score, score_from_midi
from melody_hf.music.score_changes import SLACK, cut_score
from melody_hf.music.score_tag import midi_of_tag
from melody_hf.music.staves import note_rows, with_rows
from melody_hf.music.tracks import DYING_SECONDS
from melody_hf.music.tunes import excerpt, format_tune
from melody_hf.notices import warn

FRAME_SECONDS = 0.02
FULL, SILENT = 0.4, 0.1  # of the recording's usual level


class LeadSheet(NamedTuple):
    score: Score  # its plan on its beats, and its tune as it was played
    tuning: float  # in cents
    loudness: float  # of its mono mix, in LUFS
    presence: np.ndarray  # for each frame: it rises from 0 to 1 at the start, and falls at the end

    @property
    def start(self) -> float:
        """The second of its first sound."""
        return _sounding(self.presence)[0]


def lead_sheet(audio: Audio, needs_beat: bool = True) -> LeadSheet:
    """Raises a ValueError that says why, if the recording cannot be followed."""
    check_duration("The recording's length", audio.seconds)
    mono = to_mono(audio)
    presence, loudness = _presence(mono), loudness_of(mono[None], ANALYSIS_RATE)
    if not (presence.any() and np.isfinite(loudness)):
        raise ValueError("The recording is silent, so there is nothing to follow.")
    if score := _own_score(audio):
        return LeadSheet(score, 0.0, loudness, presence)
    # A long silence at either end would count against the beat.
    start, end = _sounding(presence)
    skipped, end = max(0, int(start - 0.2)), min(audio.seconds, end + DYING_SECONDS)
    heard = hear(mono[skipped * ANALYSIS_RATE : round(end * ANALYSIS_RATE)])
    if heard.score is None and heard.tune and not needs_beat:
        warn("The recording has no beat to follow, so the band keeps its own under the tune.")
        heard = replace(heard, score=_on_steady_beats(heard, end - skipped))
    if heard.score is None:
        raise ValueError(
            "The recording has no beat to follow. That takes a few bars which are played in time."
        )
    score = cut_score(_delayed(heard.score, skipped), end)
    dies_away = presence[-round(0.2 / FRAME_SECONDS) :].max() < 0.5
    plan = replace(score.plan, ending="final" if dies_away else "none")
    if heard.is_alone:  # the chords that one voice implies are the planner's to find
        plan = replace(plan, sections=[replace(each, chords=None) for each in plan.sections])
    return LeadSheet(replace(score, plan=plan), heard.tuning, loudness, presence)


def _on_steady_beats(heard: Heard, seconds: float) -> Score:
    """Its tune in 4/4, at the tempo that suits the notes best. Its chords are left open."""
    starts, ends, pitches = np.array(heard.tune).T
    bpm, origin = tempo_of(starts, None)
    first_beat = origin % (240 / bpm) - 240 / bpm
    firsts, lasts = ((times - first_beat) * bpm / 60 for times in (starts, ends))
    count = (seconds - first_beat) * bpm / 60
    melody = format_tune(excerpt(on_grid(firsts, lasts, pitches), 0, int(count)), 4, None)
    section = Section(None, count / 4, None, melody)
    return Score([], Plan(bpm, heard.plan.key, "4/4", [section], first_beat=first_beat))


def _delayed(score: Score, seconds: float) -> Score:
    staves = [
        with_rows(each, note_rows(each) + np.array([seconds, 0, 0, 0])) for each in score.staves
    ]
    plan = replace(score.plan, first_beat=score.plan.first_beat + seconds)
    return Score(staves, plan, [beat + seconds for beat in score.beats])


def _presence(mono: np.ndarray) -> np.ndarray:
    """Rests within the music do not lower it. All zeros for silence."""
    hop = round(FRAME_SECONDS * ANALYSIS_RATE)
    parts = blocks(fit_length(mono, hop * (len(mono) // hop + 1)), 100 * hop)
    levels = np.concatenate([part.reshape(-1, hop).std(1) for part in parts])
    if levels.max() < SILENCE:
        return 0 * levels
    usual = np.median(levels[levels > SILENT * levels.max()])
    so_far, to_come = np.maximum.accumulate(levels), np.maximum.accumulate(levels[::-1])[::-1]
    return (np.minimum(so_far, to_come) / (FULL * usual)).clip(max=1)


def _sounding(presence: np.ndarray) -> list[float]:
    """The seconds of the first and the last sound."""
    return (np.flatnonzero(presence > SILENT / FULL)[[0, -1]] * FRAME_SECONDS).tolist()


def _own_score(audio: Audio) -> Score | None:
    """A take of ours carries its notes, which hold unless it was trimmed since."""
    markup = audio.markup
    with contextlib.suppress(ValueError, TypeError, KeyError, RecursionError):
        if markup.score and json.loads(markup.recipe or "")["verb"] == "generate":
            score = score_from_midi(midi_of_tag(markup.score))
            return score if abs(score.duration - audio.seconds) < 2 * SLACK else None
    return None
