"""Variations: a recording's own tokens, and its latents under noise."""

import math

import numpy as np

from melody_hf.analysis.beats import estimate_beat
from melody_hf.audio.channels import find_downmix
from melody_hf.audio.loudness import gain_to_working_level
from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.audio.read import Audio
from melody_hf.audio.resample import fit_length
from melody_hf.notices import warn
from melody_hf.sampling.decoding import decode_passages, fade_edges
from melody_hf.sampling.listening import encode_recording, for_analysis
from melody_hf.sampling.matching import InputFormat, fitted, match_level
from melody_hf.sampling.sampler import play, seek
from melody_hf.sampling.state import Playhead, Session

STEADY_SECONDS = 32  # a longer performance drifts away from any one tempo


def play_variation(
    session: Session, playhead: Playhead, audio: Audio, strength: float
) -> tuple[np.ndarray, np.ndarray]:
    """(B, channels, N) in the format of `audio`; and the same as the codec made it."""
    codec = session.models.codec
    form = InputFormat(audio.sample_rate, find_downmix(audio.samples), codec)
    samples = form.to_codec(audio)
    length = max(1, samples.shape[-1])
    count = math.ceil(length / codec.token_length)
    gain = gain_to_working_level(samples.mean(0))
    whole_tokens = fit_length(gain * samples, count * codec.token_length)
    source = encode_recording(session, whole_tokens[None]).passage

    beat = None
    if audio.seconds <= STEADY_SECONDS:
        beat = estimate_beat(for_analysis(samples, codec), ANALYSIS_RATE)
    seek(session, playhead, 0.0, session.empty_passage(), beat)
    if any(playhead.direction.bpms):
        message = "A variation keeps the input's rhythm, so the tempo in the prompt has no effect."
        warn(message)
        playhead.beats = [beat] * len(playhead.beats)
    if session.composer:
        playhead.scores = [session.composer.bands([playhead.direction, *playhead.coming])]
    # With a plan, tokens and latents hold so much of the sound that a prompt must outweigh both.
    rewrite = bool(session.composer and playhead.direction.texts[0])
    # Timbre changes only near π/2.
    angle = math.pi / 2 * (1 - (1 - strength) ** 5 if rewrite else math.sin(strength * math.pi / 2))
    passages = play(
        session, playhead, count, source=source, angle=angle, keep_beat=True, rewrite=rewrite
    )
    new = decode_passages(session, passages, length)

    tone_ramps = None if playhead.direction.texts[0] else (0, 0)
    result = fitted(session.models, form, new, audio.samples.shape[-1], audio, tone_ramps) / gain
    result = match_level(result, form.level(audio), 0, 0)
    return fade_edges(form.spread(result, audio)), new
