"""The rate and the channels of a result."""

from typing import NamedTuple

import numpy as np

from melody_hf.audio.blocks import blocks, peak, stack
from melody_hf.audio.channels import find_downmix, with_channels
from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.audio.read import Audio
from melody_hf.audio.resample import fit_length, resample
from melody_hf.models.codecs import Codec, StockCodec
from melody_hf.models.widener import WIDE_RATE
from melody_hf.notices import warn
from melody_hf.pipeline.request import Request
from melody_hf.sampling.session import Models

DEFAULT_RATE = ANALYSIS_RATE


class Format(NamedTuple):
    sample_rate: int
    channels: int

    def size(self, seconds: float) -> float:
        """In samples, over all channels."""
        return seconds * self.sample_rate * self.channels


def plain_format(codec: Codec) -> Format:
    """Mono at 24 kHz, or a stock codec's own."""
    if isinstance(codec, StockCodec):
        return Format(codec.native_rate, codec.channels)
    return Format(DEFAULT_RATE, 1)


def output_format(
    request: Request, models: Models, default: Format, edited: Audio | None = None
) -> Format:
    """What was asked for; or else an edit's own format; or else the checkpoint's `default`."""
    rate, channels = default
    if edited is not None:
        rate, channels = edited.sample_rate, len(edited.samples)
    most = Format(models.codec.sample_rate, models.codec.channels)
    subject = "This checkpoint's music"
    if models.widener and edited is None:
        most = Format(WIDE_RATE, 2)
    elif models.widener:
        most, subject = Format(rate, channels), "An edit follows its input, so the result"
    lacks = []
    if (request.sample_rate or 0) > most.sample_rate:
        lacks.append(f"is resampled, with nothing above {most.sample_rate / 2000:g} kHz")
    if (request.channels or 0) > most.channels:
        lacks.append("is mono, copied to both channels")
    if lacks:
        warn(f"{subject} {', and '.join(lacks)}.")
    return Format(request.sample_rate or rate, request.channels or channels)


def samples_in(seconds: float, rate: int) -> int:
    return max(1, round(seconds * rate))


def converted(audio: np.ndarray, rate: int, form: Format, length: int | None = None) -> np.ndarray:
    """(B, C, N) at `rate`, in the output's format."""
    if audio.shape[1] not in (1, form.channels):
        audio = stack([find_downmix(row)(row)[None] for row in audio])
    if rate != form.sample_rate:
        ceiling = max(1.0, peak(audio))  # resampling can overshoot
        audio = resample(audio, rate, form.sample_rate)
        for block in blocks(audio):
            block.clip(-ceiling, ceiling, out=block)
    return with_channels(fit_length(audio, length or max(1, audio.shape[-1])), form.channels)
