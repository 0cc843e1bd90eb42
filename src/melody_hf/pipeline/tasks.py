"""What each verb asks of the sampler."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from melody_hf.audio.channels import find_downmix, with_channels
from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.audio.read import Audio
from melody_hf.audio.resample import fit_length, resample
from melody_hf.checks import Region
from melody_hf.models.codecs import Codec
from melody_hf.models.widener import WIDE_RATE, Widener
from melody_hf.notices import warn
from melody_hf.pipeline.request import Request
from melody_hf.sampling import clips, edits, loops, variations
from melody_hf.sampling.decoding import fade_edges
from melody_hf.sampling.output import OutputStream
from melody_hf.sampling.state import Playhead, Session
from melody_hf.sampling.widening import widen

DEFAULT_RATE = ANALYSIS_RATE
AudioCallback = Callable[[np.ndarray], object]


class Format(NamedTuple):
    sample_rate: int
    channels: int


class Played(NamedTuple):
    """An entry for each row of a batch, as one array where they have one shape."""

    outputs: np.ndarray | Sequence[np.ndarray]  # (channels, N), or latents
    new_music: np.ndarray | Sequence[np.ndarray]  # for ranking
    new_music_rate: int


class Task(NamedTuple):
    play: Callable[[Session, Playhead], Played]
    format: Format
    seconds: float  # of each output
    new_spans: list[Region]  # where in it the new music lies
    context: Audio | None = None  # the prompt of rows that have no other
    noise: Tensor | None = None  # (rows, D, L), to start from
    is_loop: bool = False


def output_format(
    request: Request, codec: Codec, widener: Widener | None, edited: Audio | None = None
) -> Format:
    """What was asked for; or else an edit's own format; or else mono at 24 kHz."""
    rate, channels = DEFAULT_RATE, 1
    if edited is not None:
        rate, channels = edited.sample_rate, len(edited.samples)
    most, subject = Format(codec.sample_rate, codec.channels), "This checkpoint's music"
    if widener and edited is None:
        most = Format(WIDE_RATE, 2)
    elif widener:
        most, subject = Format(rate, channels), "An edit follows its input, so the result"
    lacks = []
    if (request.sample_rate or 0) > most.sample_rate:
        lacks.append(f"is resampled, with nothing above {most.sample_rate / 2000:g} kHz")
    if (request.channels or 0) > most.channels:
        lacks.append("is mono, copied to both channels")
    if lacks:
        warn(f"{subject} {', and '.join(lacks)}.")
    return Format(request.sample_rate or rate, request.channels or channels)


def clip_task(
    seconds: float, form: Format, noise: Tensor | None, on_audio: AudioCallback | None = None
) -> Task:
    def play(session: Session, playhead: Playhead) -> Played:
        rate, early = session.models.codec.sample_rate, OutputStream(session.models, *form)
        listener = (lambda music: on_audio(early.push(music))) if on_audio else None
        music = clips.play_clip(session, playhead, _samples(seconds, rate), listener)
        if widener := session.models.widener_for(*form):
            music, rate = widen(widener, session.models.device, music), WIDE_RATE
        music = _converted(music, rate, form, _samples(seconds, form.sample_rate))
        return Played(fade_edges(music), music, form.sample_rate)

    return Task(play, form, seconds, [(0, seconds)], noise=noise)


def latent_task(seconds: float, form: Format, noise: Tensor | None) -> Task:
    def play(session: Session, playhead: Playhead) -> Played:
        rate = session.models.codec.sample_rate
        latents = clips.play_latents(session, playhead, _samples(seconds, rate))
        return Played(latents.cpu().numpy(), [], rate)

    return Task(play, form, seconds, [(0, seconds)], noise=noise)


def loop_task(seconds: float, form: Format) -> Task:
    def play(session: Session, playhead: Playhead) -> Played:
        music = loops.play_loops(session, playhead, seconds, *form)
        music = [with_channels(loop, form.channels) for loop in music]
        return Played(music, music, form.sample_rate)

    return Task(play, form, seconds, [(0, seconds)], is_loop=True)


def extend_task(audio: Audio, seconds: float, form: Format, side: str) -> Task:
    if side == "start":
        added = _samples(seconds, audio.sample_rate)
        moved = audio._replace(samples=np.pad(audio.samples, ((0, 0), (added, 0))))
        return inpaint_task(moved, [(0, added / audio.sample_rate)], form)
    length = audio.samples.shape[-1] + _samples(seconds, audio.sample_rate)
    regions = [(audio.seconds, length / audio.sample_rate)]
    return _filling_task(audio, regions, length, form, edits.music_at_end(audio))


def inpaint_task(audio: Audio, regions: list[Region], form: Format) -> Task:
    context = edits.music_around(audio, regions)
    return _filling_task(audio, regions, audio.samples.shape[-1], form, context)


def vary_task(audio: Audio, strength: float, form: Format) -> Task:
    def play(session: Session, playhead: Playhead) -> Played:
        result, music = variations.play_variation(session, playhead, audio, strength)
        outputs = _converted(result, audio.sample_rate, form)
        return Played(outputs, music, session.models.codec.sample_rate)

    return Task(play, form, audio.seconds, [(0, audio.seconds)], audio)


def check_noise(latents: Tensor, rows: int, seconds: float, codec: Codec) -> None:
    frames = math.ceil(_samples(seconds, codec.sample_rate) / codec.hop_length)
    shape = (rows, codec.config.latent_channels, frames)
    if not (isinstance(latents, Tensor) and latents.shape == shape and latents.isfinite().all()):
        raise ValueError(
            f"latents must be a finite tensor shaped {shape}: the outputs, the codec's channels, "
            f"and the frames of {seconds:g} s. Make one with torch.randn{shape}."
        )


def _filling_task(
    audio: Audio, regions: list[Region], length: int, form: Format, context: Audio
) -> Task:
    rate = audio.sample_rate
    limits = [*(start for start, _ in regions[1:]), length / rate]
    gaps = [edits.Gap(*region, limit) for region, limit in zip(regions, limits, strict=True)]

    def play(session: Session, playhead: Playhead) -> Played:
        result = np.zeros((len(session.generators), len(audio.samples), length), np.float32)
        result[..., : audio.samples.shape[-1]] = audio.samples
        music = [edits.fill_gap(session, playhead, result, rate, gap) for gap in gaps]
        outputs = _converted(result, rate, form)
        return Played(outputs, np.concatenate(music, -1), session.models.codec.sample_rate)

    return Task(play, form, length / rate, regions, context)


def _samples(seconds: float, rate: int) -> int:
    return max(1, round(seconds * rate))


def _converted(audio: np.ndarray, rate: int, form: Format, length: int | None = None) -> np.ndarray:
    """(B, C, N) at `rate`, in the output's format."""
    if audio.shape[1] not in (1, form.channels):
        audio = np.stack([find_downmix(row)(row)[None] for row in audio])
    if rate != form.sample_rate:
        ceiling = max(1.0, float(np.abs(audio).max()))  # resampling can overshoot
        audio = resample(audio, rate, form.sample_rate).clip(-ceiling, ceiling)
    return with_channels(fit_length(audio, length or max(1, audio.shape[-1])), form.channels)
