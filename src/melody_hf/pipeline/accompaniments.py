"""`accompany`: new parts for a recording, in its time, in its tuning and under its level."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.ndimage import maximum_filter1d, uniform_filter1d

from melody_hf.audio.blocks import blocks, concatenate, envelope, peak, scaled
from melody_hf.audio.channels import to_mono
from melody_hf.audio.mastering import loudness_of
from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.audio.read import Audio
from melody_hf.audio.resample import fit_length, resample
from melody_hf.music.score import Score
from melody_hf.music.score_changes import at_tempo
from melody_hf.notices import collected
from melody_hf.pipeline.edits import Edit, EditInput, to_vary
from melody_hf.pipeline.following import accompanying_score, arranges
from melody_hf.pipeline.formats import Format, converted
from melody_hf.pipeline.lead_sheets import FRAME_SECONDS, LeadSheet, lead_sheet
from melody_hf.pipeline.pieces import condition_piece, render_pieces
from melody_hf.pipeline.results import Result
from melody_hf.pipeline.scoring import performance_of
from melody_hf.sampling.session import Session

UNDER = 4.0  # LU below the recording
PEAK = 0.98
RING_SECONDS = 0.8  # for which the band may outlast the recording's last sound


def check_accompanies(components: Mapping[str, Any]) -> None:
    if not arranges(components):
        raise ValueError(
            "This checkpoint does not write and read notes, so it cannot accompany. "
            'Load "melody-base".'
        )


def to_accompany(audio: Audio, form: Format) -> EditInput:
    return to_vary(audio, form)._replace(sheet=lead_sheet(audio))


def render_accompaniments(session: Session, edits: list[Edit], mix: bool) -> list[Result]:
    [edit] = edits  # with a plan, each output is a batch
    audio, form, sheet = edit.input.audio, edit.input.format, edit.input.sheet
    assert sheet
    score = accompanying_score(session.models, edit.row, edit.cues, sheet)
    if score is None:
        raise ValueError(
            'Nobody in this band can accompany. Name its players, as in band=["piano", "drums"].'
        )
    played = _in_tune(session, edit, score, sheet.tuning)
    parts = _under(played.audio, audio.sample_rate, sheet)
    samples = parts
    if mix:
        samples = concatenate(map(np.add, blocks(parts), blocks(audio.samples)))
        samples = scaled(samples, min(1.0, max(1.0, peak(audio.samples)) / peak(samples)))
    result = played._replace(
        audio=converted(samples[None], audio.sample_rate, form)[0],
        sample_rate=form.sample_rate,
        new_music=Audio(parts, audio.sample_rate),
        bpm=score.plan.bpm,
        plan=score.plan,
        score=score,
        source=audio.markup,
    )
    return [result]


def _in_tune(session: Session, edit: Edit, score: Score, cents: float) -> Result:
    """The models know only A = 440 Hz, so they play a little slower or faster and are resampled."""
    audio, rate = edit.input.audio, edit.input.audio.sample_rate
    as_if = round(rate * 2 ** (cents / 1200))
    stretch = as_if / rate
    assert score.plan.bpm
    cues = [cue._replace(seconds=cue.seconds * stretch) for cue in edit.cues]
    seconds = stretch * min(audio.seconds, score.duration + RING_SECONDS)
    performance = performance_of(at_tempo(score, score.plan.bpm / stretch), cues, seconds, False)
    with collected():  # the edit has warned of prompts that come too late
        piece = condition_piece(edit.row, performance, None)
    [result] = render_pieces(session, [piece], Format(rate, len(audio.samples)), None, None)
    samples = fit_length(resample(result.audio, as_if, rate), audio.samples.shape[-1])
    return result._replace(audio=samples)


def _under(parts: np.ndarray, rate: int, sheet: LeadSheet) -> np.ndarray:
    """Quieter than the recording, and fading in and out with it."""
    ring = round(RING_SECONDS / FRAME_SECONDS)
    held = maximum_filter1d(
        sheet.presence, ring, mode="nearest", origin=ring // 2 - 4
    )  # 3 frames ahead
    fades = envelope(uniform_filter1d(held, 3), rate * FRAME_SECONDS, parts.shape[-1])
    parts = concatenate(map(np.multiply, blocks(parts), fades))
    own = loudness_of(to_mono(Audio(parts, rate))[None], ANALYSIS_RATE)
    gain = 10 ** ((sheet.loudness - UNDER - own) / 20) if np.isfinite(own) else 1.0
    return scaled(parts, min(gain, PEAK / (peak(parts) + 1e-9)))
