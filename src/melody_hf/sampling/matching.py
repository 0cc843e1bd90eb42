"""Fitting new music to a user's recording: its rate, channels, polarity, offset and level."""

import math
from dataclasses import dataclass

import numpy as np

from melody_hf.audio.blocks import blocks, concatenate, scaled, stack
from melody_hf.audio.channels import Downmix, with_channels
from melody_hf.audio.loudness import SILENCE, rms, soft_limit
from melody_hf.audio.read import Audio
from melody_hf.audio.resample import fit_length, resample
from melody_hf.models.codecs import Codec
from melody_hf.models.widener import WIDE_RATE
from melody_hf.sampling.session import Models
from melody_hf.sampling.tone import match_tone, match_width, sampled

LARGEST_BOOST = 10.0
ENDING_SECONDS = 120.0  # how far back the music before a fade is looked for
BLOCKS = 4  # a second

Ramps = tuple[float, float]


@dataclass(frozen=True)
class InputFormat:
    """Converts between a recording and the codec."""

    rate: int
    downmix: Downmix
    codec: Codec

    @property
    def keeps_channels(self) -> bool:
        return self.codec.channels == len(self.downmix.signs) > 1

    def is_widened_by(self, models: Models) -> bool:
        return models.widener_for(self.rate, len(self.downmix.signs)) is not None

    def to_codec(self, audio: Audio) -> np.ndarray:
        """(codec's channels, N) at the codec's rate."""
        if self.keeps_channels:
            samples = concatenate(map(self.downmix.aligned, blocks(audio.samples)))
        else:
            samples = self.downmix(audio.samples)[None]
        samples = resample(samples, self.rate, self.codec.sample_rate)
        return with_channels(samples, self.codec.channels)

    def at_rate(self, new: np.ndarray, length: int) -> np.ndarray:
        """The codec's (B, C, N) as `length` samples at the recording's rate."""
        new = new if self.keeps_channels else with_channels(new, 1)
        return fit_length(resample(new, self.codec.sample_rate, self.rate), length)

    def level(self, audio: Audio) -> float:
        return rms(self.downmix(audio.samples))

    def spread(self, new: np.ndarray, like: Audio) -> np.ndarray:
        """Put `new` on the recording's channels, each with its level in `like` and its offset."""
        gains, offsets = self.downmix.signs.copy(), self.downmix.offsets
        level = self.level(like)
        if level > SILENCE and not self.keeps_channels:
            # A side makes each channel louder than the mix, and widened music has its own.
            own = rms(new) / max(rms(with_channels(new, 1)), 1e-9) if new.shape[1] > 1 else 1
            for channel, samples in enumerate(like.samples):
                centred = concatenate(block - offsets[channel] for block in blocks(samples))
                gains[channel] *= min(rms(centred) / level, len(gains)) / max(own, 1)
        return concatenate(soft_limit(block * gains + offsets) for block in blocks(new))


def fitted(
    models: Models,
    form: InputFormat,
    new: np.ndarray,
    length: int,
    like: Audio,
    tone_ramps: Ramps | None,
) -> np.ndarray:
    """The codec's (B, C, N), widened if `form` is, as `length` samples at the recording's rate.

    A pipeline with a widener also gives it the width and bandwidth of `like`; and its tone, if
    there are `tone_ramps` as for `match_level`.
    """
    if models.widener is None:
        return form.at_rate(new, length)
    heard = form.downmix.aligned(sampled(like.samples))
    heard = with_channels(heard, 2 if len(heard) == 2 else 1)
    rate = models.codec.sample_rate
    if form.is_widened_by(models):
        new, rate = with_channels(new, len(heard)), WIDE_RATE
    new = fit_length(resample(new, rate, form.rate), length)
    if like.seconds < 1 or rms(heard) <= SILENCE or not length:
        return new
    new = stack([match_width(row, heard, form.rate) for row in new])
    if tone_ramps is None:
        return new
    return _ramped(new, stack([match_tone(row, heard, form.rate) for row in new]), *tone_ramps)


def narrowed(models: Models, form: InputFormat, new: np.ndarray) -> np.ndarray:
    """The same music at the codec's rate again, and in its channels."""
    if not form.is_widened_by(models):
        return new
    return resample(with_channels(new, 1), WIDE_RATE, models.codec.sample_rate)


def _ramped(plain: np.ndarray, changed: np.ndarray, ramp_in: float, ramp_out: float) -> np.ndarray:
    """`changed`, whose edges are made to come from `plain` and go back to it."""
    length = plain.shape[-1]
    first, last = (np.arange(min(length, math.ceil(ramp))) for ramp in (ramp_in, ramp_out))
    edges = np.union1d(first, length - 1 - last)
    weight = np.minimum((edges + 1) / max(ramp_in, 1), (length - edges) / max(ramp_out, 1))
    changed[..., edges] += (1 - weight.clip(0, 1)) * (plain[..., edges] - changed[..., edges])
    return changed


def match_level(new: np.ndarray, level: float, ramp_in: float, ramp_out: float) -> np.ndarray:
    """Bring (B, C, N) to an RMS of `level`.

    The gain starts and ends at 1 and ramps over so many samples, which keeps a join continuous.
    """
    ratios = np.array([level / max(rms(with_channels(row, 1)), 1e-9) for row in new])
    gains = ratios.clip(0, LARGEST_BOOST)[:, None, None]
    return _ramped(new, scaled(new, gains), ramp_in, ramp_out)


def ending_seconds(audio: Audio) -> float:
    """How long `audio` takes to fade out and fall silent; 0 if it stops in the middle."""
    size = audio.sample_rate // BLOCKS
    count = min(audio.samples.shape[-1] // size, round(ENDING_SECONDS * BLOCKS))
    if count < 2 * BLOCKS:
        return 0.0
    quarters = audio.samples[:, -count * size :].reshape(len(audio.samples), count, size)
    powers = quarters.var(-1).mean(0)
    if powers.max() < SILENCE**2:
        return 0.0
    last_audible = np.flatnonzero(powers > 1e-5 * powers.max())[-1]
    music = powers[: last_audible + 1][-30 * BLOCKS :]
    by_second = np.convolve(music, np.ones(BLOCKS) / BLOCKS, "valid")
    usual = np.quantile(by_second, 0.75)
    # Unlike a rest or a quiet passage, an ending is still falling, or has stayed far down.
    is_falling = powers[-1] < min(usual / 100, powers[-4 * BLOCKS : -2].min() / 2)
    is_silent = powers[-BLOCKS:].max() < usual / 300
    if not (is_falling or is_silent) or powers[-2 * BLOCKS :].mean() > usual / 4:
        return 0.0
    last_full = np.flatnonzero(powers >= 0.8 * usual)[-1]
    return float(count - 1 - last_full) * size / audio.sample_rate
