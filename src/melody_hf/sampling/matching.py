"""Fitting new music to a user's recording: its rate, channels, polarity, offset and level."""

from dataclasses import dataclass

import numpy as np

from melody_hf.audio.channels import Downmix, with_channels
from melody_hf.audio.loudness import SILENCE, rms, soft_limit
from melody_hf.audio.read import Audio
from melody_hf.audio.resample import fit_length, resample
from melody_hf.models.codecs import Codec
from melody_hf.models.widener import WIDE_RATE
from melody_hf.sampling.session import Models
from melody_hf.sampling.tone import match_tone, match_width
from melody_hf.sampling.widening import widen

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

    def to_codec(self, audio: Audio) -> np.ndarray:
        """(codec's channels, N) at the codec's rate."""
        if self.keeps_channels:
            samples = (audio.samples - self.downmix.offsets) * self.downmix.signs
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
        gains = self.downmix.signs.copy()
        level = self.level(like)
        if level > SILENCE and not self.keeps_channels:
            # A side makes each channel louder than the mix, and widened music has its own.
            own = rms(new) / max(rms(new.mean(1)), 1e-9) if new.shape[1] > 1 else 1
            for channel, samples in enumerate(like.samples - self.downmix.offsets):
                gains[channel] *= min(rms(samples) / level, len(gains)) / max(own, 1)
        return soft_limit(new * gains + self.downmix.offsets)


def fitted(
    models: Models,
    form: InputFormat,
    new: np.ndarray,
    length: int,
    like: Audio,
    tone_ramps: Ramps | None,
) -> np.ndarray:
    """The codec's (B, C, N) as `length` samples at the recording's rate.

    A pipeline with a widener also gives it the width and bandwidth of `like`; and its tone, if
    there are `tone_ramps` as for `match_level`.
    """
    if models.widener is None:
        return form.at_rate(new, length)
    heard = (like.samples - form.downmix.offsets) * form.downmix.signs
    heard = with_channels(heard, 2 if len(heard) == 2 else 1)
    rate = models.codec.sample_rate
    if widener := models.widener_for(form.rate, len(heard)):
        new, rate = with_channels(widen(widener, models.device, new), len(heard)), WIDE_RATE
    rows = fit_length(resample(new, rate, form.rate), length)
    if like.seconds < 1 or rms(heard) <= SILENCE or not length:
        return rows
    rows = np.stack([match_width(row, heard, form.rate) for row in rows])
    if tone_ramps is None:
        return rows
    toned = np.stack([match_tone(row, heard, form.rate) for row in rows])
    return rows + _ramped(length, *tone_ramps) * (toned - rows)


def _ramped(length: int, ramp_in: float, ramp_out: float) -> np.ndarray:
    place = np.arange(1, length + 1, dtype=np.float32)
    return np.minimum(place / max(ramp_in, 1), place[::-1] / max(ramp_out, 1)).clip(0, 1)


def match_level(new: np.ndarray, level: float, ramp_in: float, ramp_out: float) -> np.ndarray:
    """Bring (B, C, N) to an RMS of `level`.

    The gain starts and ends at 1 and ramps over so many samples, which keeps a join continuous.
    """
    weight = _ramped(new.shape[-1], ramp_in, ramp_out)
    ratios = np.array([level / max(rms(row.mean(0)), 1e-9) for row in new], np.float32)
    gains = ratios.clip(0, LARGEST_BOOST)[:, None, None]
    return new * (1 + weight * (gains - 1))


def ending_seconds(audio: Audio) -> float:
    """How long `audio` takes to fade out and fall silent; 0 if it stops in the middle."""
    size = audio.sample_rate // BLOCKS
    count = min(audio.samples.shape[-1] // size, round(ENDING_SECONDS * BLOCKS))
    if count < 2 * BLOCKS:
        return 0.0
    blocks = audio.samples[:, -count * size :].reshape(len(audio.samples), count, size)
    powers = blocks.var(-1).mean(0)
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
