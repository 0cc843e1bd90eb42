"""Loops: the last stretch is inpainted between the rest and the loop's own start."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.sampling.beats import choose_loop_beat
from melody_hf.sampling.decoding import open_decoder, to_samples
from melody_hf.sampling.sampler import beat_logits, play, seek
from melody_hf.sampling.state import Playhead, Session, select_rows
from melody_hf.sampling.widening import widen
from melody_hf.sampling.windows import AFTER_TOKENS, Passage, join

LEAD_IN = 25  # tokens played before a loop and dropped, so that it starts with earlier notes' tails
CLOSING = 100  # tokens written to lead back into the start
BLEND = 12  # tokens over which the closing crossfades into the lead-in


def play_loops(
    session: Session, playhead: Playhead, seconds: float, rate: int, channels: int
) -> list[np.ndarray]:
    """(channels, N) at `rate` for each row, in whole bars of its own tempo and metre."""
    if playhead.scores:  # which are `seconds` long
        seek(session, playhead, 0.0)
        for score in playhead.scores:
            score.period = round(round(seconds * rate) * TOKEN_RATE / rate) / TOKEN_RATE
        beats = playhead.beats
        audio = _play_loop(session, playhead, round(seconds * rate), rate, channels)
        playhead.beats = beats
        return list(audio)
    lengths = [round(duration * rate) for duration in _fit_bars(session, playhead, seconds)]
    loops: dict[int, np.ndarray] = {}
    for length in dict.fromkeys(lengths):
        rows = [row for row, own in enumerate(lengths) if own == length]
        audio = _play_loop(*select_rows(session, playhead, rows), length, rate, channels)
        loops.update(zip(rows, audio, strict=True))
    return [loops[row] for row in range(len(lengths))]


def _fit_bars(session: Session, playhead: Playhead, seconds: float) -> list[float]:
    """Set each row's beat, and return its duration. A free tempo moves; else the duration does."""
    seek(session, playhead, 0.0)
    durations = [seconds] * len(session.generators)
    if not session.models.lm.config.beat_clock:
        return durations
    for row, logits in enumerate(beat_logits(session, playhead)):
        beat = playhead.beats[row]
        if beat and playhead.direction.bpms[row]:
            bar = 60 / beat.bpm * beat.beats_per_bar
            durations[row] = max(round(seconds / bar), math.ceil(1 / bar)) * bar
        else:
            playhead.beats[row] = choose_loop_beat(logits, session.generators[row], seconds)
    return durations


def _play_loop(
    session: Session, playhead: Playhead, length: int, rate: int, channels: int
) -> np.ndarray:
    # The models work in whole tokens, so they play up to 20 ms long or short, at a tempo to match.
    count = round(length * TOKEN_RATE / rate)
    stretch = length * TOKEN_RATE / (count * rate)
    playhead.beats = [beat and replace(beat, bpm=beat.bpm * stretch) for beat in playhead.beats]
    playhead.seconds = -LEAD_IN / TOKEN_RATE

    closing = min(count // 2, CLOSING)
    opening = join(*play(session, playhead, LEAD_IN + count - closing, keep_beat=True))
    start = opening.part(LEAD_IN, LEAD_IN + AFTER_TOKENS)
    whole = join(opening, *play(session, playhead, closing, after=start, keep_beat=True))
    lead_in = opening.part(LEAD_IN - BLEND, LEAD_IN).latents
    frames = lead_in.shape[-1]
    whole.latents[..., -frames:].lerp_(lead_in, torch.linspace(0, 1, frames, device=lead_in.device))

    audio = _decode_circle(session, whole, start).cpu()
    if widener := session.models.widener_for(rate, channels):
        audio = torch.from_numpy(
            widen(widener, session.models.device, to_samples(audio), loops=True)
        )
    # Resampling by FFT treats the signal as periodic, so it makes no seam.
    resampled = torch.fft.irfft(torch.fft.rfft(audio), length) * (length / audio.shape[-1])
    return to_samples(resampled)


def _decode_circle(session: Session, whole: Passage, start: Passage) -> Tensor:
    """The audio of `whole` after its lead-in, whose end is in phase with its `start`."""
    codec = session.models.codec
    decoder = open_decoder(session)
    tiles = codec.denormalize(whole.latents).split(codec.tile_frames, -1)
    audio = torch.cat([decoder.push(tile) for tile in tiles], -1)
    audio = audio[..., LEAD_IN * codec.token_length :]
    overlap = codec.look_ahead * codec.hop_length
    wrapped = codec.denormalize(start.latents[..., : codec.look_ahead])
    rest = decoder.finish(wrapped, audio[..., :overlap])
    return torch.cat([rest[..., -overlap:], audio[..., overlap:], rest[..., :-overlap]], -1)
