"""From the sampler's passages to samples: plain clips, loops and streams."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from melody_hf.audio.loudness import soft_limit
from melody_hf.models.autoencoder.tiles import DecodingStream
from melody_hf.models.clock import TOKEN_RATE
from melody_hf.models.mulan import SAMPLE_RATE
from melody_hf.models.semantic import TOKEN_HOP
from melody_hf.pipeline.conditioning import Direction
from melody_hf.pipeline.prompts import Prompt
from melody_hf.pipeline.sampler import AFTER_TOKENS, Passage, Sampler, join
from melody_hf.pipeline.tempo import choose_loop_beat

SHORTEST_WINDOW = (
    50  # tokens; a shorter clip is cut from one of these, since the models never saw less
)
LOOP_LEAD_IN = (
    25  # tokens played before a loop and dropped, so that its start has the tails of earlier notes
)
LOOP_CLOSING = 100  # tokens written to lead back into the start
LOOP_BLEND = 12  # tokens over which the closing gives way to the lead-in, which runs into the start by itself
EASE_FRAMES = 15
EDGE_FADE = 120  # samples


class Recording(NamedTuple):
    """Music that exists already, in the models' terms and as sound."""

    passage: Passage
    samples: Tensor  # (B, N)


def finished(samples: Tensor) -> np.ndarray:
    """Finite, and never clipping."""
    if not samples.isfinite().all():
        raise FloatingPointError(
            "The decoder produced non-finite audio. Load the model with dtype=torch.float32."
        )
    return soft_limit(samples.cpu().numpy())


def _decoder(sampler: Sampler, before: Recording | None = None) -> DecodingStream:
    passage, samples = before or (sampler.empty, sampler.empty.latents[:, 0])
    vae = sampler.pipe.vae
    return vae.decoding_stream(vae.denormalize(passage.latents), samples, sampler.generators)


def _eased(latents: Tensor, before: Tensor) -> Tensor:
    """Spread the step from the last token of `before` over the next frames. An offset leaves their attacks whole."""
    length = latents.shape[-1]
    share = 1 - torch.arange(1, length + 1, device=latents.device) / min(length, EASE_FRAMES)
    return latents + share.clamp(min=0) * (before[..., -2:] - latents[..., :2]).mean(
        -1, keepdim=True
    )


def render(
    sampler: Sampler,
    passages: Iterable[Passage],
    length: int,
    before: Recording | None = None,
    after: Recording | None = None,
) -> np.ndarray:
    """The first `length` samples (B, N) of `passages`, decoded as they come, in phase with what is around them."""
    vae, decoder = sampler.pipe.vae, _decoder(sampler, before)
    audio, filled, coming = np.zeros((len(sampler.generators), length), np.float32), 0, length
    for passage in passages:
        latents, is_first, coming = (
            passage.latents,
            coming == length,
            coming - passage.length * TOKEN_HOP,
        )
        if vae.config.codec == "spectral":  # a waveform's latents carry phase, and cannot be held
            if before and is_first:
                latents = _eased(latents, before.passage.latents)
            if after and coming <= 0:
                latents = _eased(latents.flip(-1), after.passage.latents.flip(-1)).flip(-1)
        latents = vae.denormalize(latents)
        if coming > 0:
            samples = decoder.push(latents)
        elif after is None:
            samples = decoder.finish(latents)
        else:
            following = vae.denormalize(after.passage.latents[..., : decoder.context])
            samples = decoder.finish(
                torch.cat([latents, following], -1),
                after.samples[:, : decoder.context * decoder.hop],
            )
        samples = samples[:, : length - filled]
        audio[:, filled : filled + samples.shape[1]] = finished(samples)
        filled += samples.shape[1]
        if filled == length:
            break
    return audio


def clip_passages(sampler: Sampler, length: int) -> Iterator[Passage]:
    sampler.start(0.0)
    return sampler.play(max(SHORTEST_WINDOW, math.ceil(length / TOKEN_HOP)))


def fade_edges(audio: np.ndarray, start: bool = True, end: bool = True) -> np.ndarray:
    """In place: a clip that starts or stops in the middle of a wave would click."""
    ramp = np.linspace(0, 1, min(EDGE_FADE, audio.shape[-1] // 2), endpoint=False, dtype=np.float32)
    if start:
        audio[..., : len(ramp)] *= ramp
    if end:
        audio[..., audio.shape[-1] - len(ramp) :] *= ramp[::-1]
    return audio


def fit_loop(sampler: Sampler, duration: float) -> int:
    """Set the beats for a loop of whole bars, and return its length: the tempo moves if it is free, else the length."""
    sampler.start(0.0)
    asked = [
        beat
        for beat, bpm in zip(sampler.beats, sampler.direction.bpms, strict=True)
        if beat and bpm
    ]
    if len({beat.bpm for beat in asked}) > 1:
        raise ValueError(
            "Loops at different tempi have different lengths. Make them in separate calls."
        )
    if asked:
        bar = 60 / asked[0].bpm * asked[0].beats_per_bar
        duration = max(round(duration / bar), math.ceil(1 / bar)) * bar
    if sampler.pipe.lm.config.beat_clock:
        rows = zip(sampler.beat_logits(), sampler.generators, sampler.direction.bpms, strict=True)
        sampler.beats = [
            asked[0] if bpm else choose_loop_beat(logits, rng, duration)
            for logits, rng, bpm in rows
        ]
    return round(duration * SAMPLE_RATE)


def render_loop(sampler: Sampler, length: int) -> np.ndarray:
    """(B, length): the last stretch is inpainted between the rest and the loop's own start."""
    count, beats = round(length / TOKEN_HOP), sampler.beats
    closing, stretch = min(count // 2, LOOP_CLOSING), length / (count * TOKEN_HOP)
    # The models work in whole tokens. They play up to 20 ms long or short, and resampling makes that up.
    sampler.beats = [beat and replace(beat, bpm=beat.bpm * stretch) for beat in beats]
    sampler.seconds = -LOOP_LEAD_IN / TOKEN_RATE
    opening = join(*sampler.play(LOOP_LEAD_IN + count - closing, keep_beat=True))
    start = opening.part(LOOP_LEAD_IN, LOOP_LEAD_IN + AFTER_TOKENS)
    whole = join(opening, *sampler.play(closing, after=start, keep_beat=True))
    sampler.beats = beats
    lead_in = opening.part(LOOP_LEAD_IN - LOOP_BLEND, LOOP_LEAD_IN).latents
    frames = lead_in.shape[-1]
    whole.latents[..., -frames:].lerp_(lead_in, torch.linspace(0, 1, frames, device=lead_in.device))

    vae, decoder = sampler.pipe.vae, _decoder(sampler)
    tiles = vae.denormalize(whole.latents).split(vae.config.tile_frames, -1)
    audio = torch.cat([decoder.push(tile) for tile in tiles], -1)[:, LOOP_LEAD_IN * TOKEN_HOP :]
    overlap = decoder.context * decoder.hop
    rest = decoder.finish(
        vae.denormalize(start.latents[..., : decoder.context]), audio[:, :overlap]
    )
    audio = torch.cat([rest[:, -overlap:], audio[:, overlap:], rest[:, :-overlap]], -1).cpu()
    return finished(torch.fft.irfft(torch.fft.rfft(audio), length) * stretch)


class MusicStream(Iterator[np.ndarray]):
    """Endless music as (channels, N) arrays. Each chunk is made when it is asked for."""

    sample_rate = SAMPLE_RATE

    def __init__(
        self, sampler: Sampler, direct: Callable[[Prompt], list[Direction]], chunk_tokens: int
    ) -> None:
        self._sampler, self._direct, self._chunk_tokens = sampler, direct, chunk_tokens
        self._steered: list[list[Direction]] = []
        self._decoder = _decoder(sampler)
        sampler.start(0.0)

    @torch.no_grad()
    def steer(self, prompt: Prompt) -> None:
        """Play `prompt` from the next chunk on. A `Timeline` counts from there. Any thread may call this."""
        self._steered.append(self._direct(prompt))

    @torch.no_grad()
    def __next__(self) -> np.ndarray:
        sampler, now = self._sampler, self._sampler.seconds
        while self._steered:
            first, *later = self._steered.pop(0)
            sampler.coming = [
                first._replace(seconds=now),
                *(cue._replace(seconds=now + cue.seconds) for cue in later),
            ]
        latents = join(*sampler.play(self._chunk_tokens)).latents
        chunk = finished(self._decoder.push(sampler.pipe.vae.denormalize(latents)))
        return fade_edges(chunk, start=now == 0, end=False)
