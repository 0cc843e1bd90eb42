"""Variations: a recording's own tokens, and its latents under noise."""

import math

import numpy as np

from melody_hf.audio.blocks import scaled
from melody_hf.audio.channels import find_downmix, with_channels
from melody_hf.audio.loudness import gain_to_working_level
from melody_hf.audio.read import Audio
from melody_hf.audio.resample import fit_length
from melody_hf.sampling.decoding import decode_passages, fade_edges
from melody_hf.sampling.listening import encode_recording
from melody_hf.sampling.matching import InputFormat, fitted, match_level, narrowed
from melody_hf.sampling.sampler import Batch, Original, Sampler
from melody_hf.sampling.session import Session


def sample_variation(
    session: Session, batch: Batch, audio: Audio, strength: float, is_cover: bool
) -> tuple[np.ndarray, np.ndarray]:
    """(B, channels, N) in the format of `audio`; and the same in the codec's.

    A cover is to have another sound than `audio`.
    """
    codec = session.models.codec
    form = InputFormat(audio.sample_rate, find_downmix(audio.samples), codec)
    samples = form.to_codec(audio)
    length = max(1, samples.shape[-1])
    count = math.ceil(length / codec.token_length)
    gain = gain_to_working_level(with_channels(samples, 1))
    samples = fit_length(scaled(samples, gain), count * codec.token_length)
    passage = encode_recording(session, samples[None]).passage
    del samples

    # Timbre changes only near π/2, so the angle rises steeply with the strength.
    share = 1 - (1 - strength) ** 5 if is_cover else math.sin(strength * math.pi / 2)
    # The input's tokens hold its own notes and style, so a new score needs new ones.
    plans = batch[0].plans
    has_score = bool(plans and plans.entries[0][1].score)
    original = Original(passage, share * math.pi / 2, keeps_tokens=not has_score)
    passages = Sampler(session).generate(batch, count, original=original)
    new = decode_passages(session, passages, length, widens=form.is_widened_by(session.models))

    tone_ramps = None if is_cover else (0, 0)
    result = fitted(session.models, form, new, audio.samples.shape[-1], audio, tone_ramps)
    result = scaled(result, 1 / gain)
    result = match_level(result, form.level(audio), 0, 0)
    return fade_edges(form.spread(result, audio)), narrowed(session.models, form, new)
