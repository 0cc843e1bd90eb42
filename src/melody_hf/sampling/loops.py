"""Loops: the last stretch is inpainted between the rest and the loop's own start."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from melody_hf.audio.loudness import soft_limit
from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.audio.resample import resample
from melody_hf.models.widener import WIDE_RATE
from melody_hf.prompts.embeddings import Cue
from melody_hf.sampling.conditioning import Conditioning
from melody_hf.sampling.decoding import fade_edges, open_decoder, to_samples
from melody_hf.sampling.sampler import Batch, Sampler
from melody_hf.sampling.session import Session
from melody_hf.sampling.widening import widen
from melody_hf.sampling.windows import AFTER_TOKENS, Passage, join

LEAD_IN = 25  # tokens played before a loop and dropped, so that it starts with earlier notes' tails
CLOSING = 100  # tokens written to lead back into the start
BLEND = 12  # tokens over which the closing crossfades into the lead-in
HANDOVER = 0.04  # seconds over which an intro crossfades into the loop's end


def sample_loop(
    session: Session, batch: Batch, seconds: float, rate: int, channels: int
) -> np.ndarray:
    """(B, the models' channels, N) at `rate`. An intro is the end of the lead-in, before time 0."""
    intro_seconds = batch[0].plans.intro_seconds if batch[0].plans else 0.0
    intro, length = round(intro_seconds * rate), round((seconds - intro_seconds) * rate)
    # The models work in whole tokens, so they play up to 20 ms long or short, at a tempo to match.
    count = round(length * TOKEN_RATE / rate)
    stretch = length * TOKEN_RATE / (count * rate)
    batch = [in_loop_time(row, intro_seconds, count / TOKEN_RATE, stretch) for row in batch]
    lead, closing = max(LEAD_IN, math.ceil(intro * TOKEN_RATE / rate)), min(count // 2, CLOSING)

    sampler = Sampler(session, -lead / TOKEN_RATE)
    opening = join(*sampler.generate(batch, lead + count - closing))
    start = opening.part(lead, lead + AFTER_TOKENS)
    whole = join(opening, *sampler.generate(batch, closing, after=start))
    lead_in = opening.part(lead - BLEND, lead).latents
    frames = lead_in.shape[-1]
    whole.latents[..., -frames:].lerp_(lead_in, torch.linspace(0, 1, frames, device=lead_in.device))

    before, audio = (part.cpu() for part in _decode_circle(session, whole, start, lead))
    models, own_rate = session.models, session.models.codec.sample_rate
    if models.widener_for(rate, channels):
        own_rate = WIDE_RATE
        audio = torch.from_numpy(widen(models, to_samples(audio), loops=True))
        before = torch.from_numpy(widen(models, to_samples(before))) if intro else before
    # Resampling by FFT treats the signal as periodic, so it makes no seam.
    loop = to_samples(torch.fft.irfft(torch.fft.rfft(audio), length) * (length / audio.shape[-1]))
    if not intro:
        return loop
    opened = soft_limit(resample(before.numpy(), own_rate, rate))[..., -intro:]
    fade_edges(opened, end=False)
    hand_over(opened, loop, rate)
    return np.concatenate([opened, loop], -1)


def hand_over(intro: np.ndarray, loop: np.ndarray, rate: int) -> None:
    """In place: the intro ends as the loop does, so that the loop's start follows either."""
    if count := min(intro.shape[-1], round(HANDOVER * rate)):
        intro[..., -count:] += np.linspace(0, 1, count) * (loop[..., -count:] - intro[..., -count:])


def in_loop_time(row: Conditioning, intro: float, period: float, stretch: float) -> Conditioning:
    cues = [
        Cue(seconds - intro, prompt, beat and replace(beat, bpm=beat.bpm * stretch))
        for seconds, prompt, beat in row.cues
    ]
    plans = row.plans and replace(row.plans, period=period)
    return replace(row, cues=cues, plans=plans, stops=[stop - intro for stop in row.stops])


def _decode_circle(
    session: Session, whole: Passage, start: Passage, lead: int
) -> tuple[Tensor, Tensor]:
    """The audio of the `lead` tokens, and that of the rest, whose end is in phase with `start`."""
    codec = session.models.codec
    decoder = open_decoder(session)
    tiles = codec.denormalize(whole.latents).split(codec.tile_frames, -1)
    audio = torch.cat([decoder.push(tile) for tile in tiles], -1)
    before, audio = audio.tensor_split([lead * codec.token_length], -1)
    overlap = codec.look_ahead * codec.hop_length
    wrapped = codec.denormalize(start.latents[..., : codec.look_ahead])
    rest = decoder.finish(wrapped, audio[..., :overlap])
    return before, torch.cat([rest[..., -overlap:], audio[..., overlap:], rest[..., :-overlap]], -1)
