"""Loops: the last stretch is inpainted between the rest and the loop's own start."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from melody_hf.audio.loudness import soft_limit
from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.audio.resample import resample
from melody_hf.checks import check_duration
from melody_hf.models.widener import WIDE_RATE
from melody_hf.sampling.beats import choose_loop_beat
from melody_hf.sampling.decoding import fade_edges, open_decoder, to_samples
from melody_hf.sampling.sampler import beat_logits, play, seek
from melody_hf.sampling.state import Playhead, Session, select_rows
from melody_hf.sampling.widening import widen
from melody_hf.sampling.windows import AFTER_TOKENS, Passage, join

LEAD_IN = 25  # tokens played before a loop and dropped, so that it starts with earlier notes' tails
CLOSING = 100  # tokens written to lead back into the start
BLEND = 12  # tokens over which the closing crossfades into the lead-in
HANDOVER = 0.04  # seconds over which an intro crossfades into the loop's end


def play_loops(
    session: Session, playhead: Playhead, seconds: float, rate: int, channels: int
) -> list[np.ndarray]:
    """(channels, N) at `rate` for each row, in whole bars of its own tempo and metre."""
    if playhead.scores:
        return _play_planned(session, playhead, seconds, rate, channels)
    lengths = [round(duration * rate) for duration in _fit_bars(session, playhead, seconds)]
    loops: dict[int, np.ndarray] = {}
    for length in dict.fromkeys(lengths):
        rows = [row for row, own in enumerate(lengths) if own == length]
        audio = _play_loop(*select_rows(session, playhead, rows), length, rate, channels)
        loops.update(zip(rows, audio, strict=True))
    return [loops[row] for row in range(len(lengths))]


def _play_planned(
    session: Session, playhead: Playhead, seconds: float, rate: int, channels: int
) -> list[np.ndarray]:
    """The plans are `seconds` long, and share any intro's length."""
    assert playhead.scores
    seek(session, playhead, 0.0)
    intro, beats = playhead.scores[0].intro_seconds, playhead.beats
    check_duration("The loop after the intro", seconds - intro, loop=True)
    length = round((seconds - intro) * rate)
    for score in playhead.scores:
        score.period = round(length * TOKEN_RATE / rate) / TOKEN_RATE
    playhead.stops = [stop - intro for stop in playhead.stops]
    playhead.coming = [cue._replace(seconds=cue.seconds - intro) for cue in playhead.coming]
    audio = _play_loop(session, playhead, length, rate, channels, round(intro * rate))
    playhead.beats = beats
    return list(audio)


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
    session: Session, playhead: Playhead, length: int, rate: int, channels: int, intro: int = 0
) -> np.ndarray:
    """(B, channels, intro + length). The intro is the end of the lead-in."""
    # The models work in whole tokens, so they play up to 20 ms long or short, at a tempo to match.
    count = round(length * TOKEN_RATE / rate)
    stretch = length * TOKEN_RATE / (count * rate)
    playhead.beats = [beat and replace(beat, bpm=beat.bpm * stretch) for beat in playhead.beats]
    lead = max(LEAD_IN, math.ceil(intro * TOKEN_RATE / rate))
    playhead.seconds = -lead / TOKEN_RATE

    closing = min(count // 2, CLOSING)
    opening = join(*play(session, playhead, lead + count - closing, keep_beat=True))
    start = opening.part(lead, lead + AFTER_TOKENS)
    whole = join(opening, *play(session, playhead, closing, after=start, keep_beat=True))
    lead_in = opening.part(lead - BLEND, lead).latents
    frames = lead_in.shape[-1]
    whole.latents[..., -frames:].lerp_(lead_in, torch.linspace(0, 1, frames, device=lead_in.device))

    before, audio = (part.cpu() for part in _decode_circle(session, whole, start, lead))
    own_rate, widener = session.models.codec.sample_rate, session.models.widener_for(rate, channels)
    if widener:
        own_rate, device = WIDE_RATE, session.models.device
        audio = torch.from_numpy(widen(widener, device, to_samples(audio), loops=True))
        before = torch.from_numpy(widen(widener, device, to_samples(before))) if intro else before
    # Resampling by FFT treats the signal as periodic, so it makes no seam.
    loop = to_samples(torch.fft.irfft(torch.fft.rfft(audio), length) * (length / audio.shape[-1]))
    if not intro:
        return loop
    opened = fade_edges(
        soft_limit(resample(before.numpy(), own_rate, rate))[..., -intro:], end=False
    )
    # The intro ends as the loop does, so the loop's start follows either.
    count = min(intro, round(HANDOVER * rate))
    opened[..., -count:] += np.linspace(0, 1, count) * (loop[..., -count:] - opened[..., -count:])
    return np.concatenate([opened, loop], -1)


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
