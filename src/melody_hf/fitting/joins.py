"""One join: lining its two sides up to the sample, and fading from one to the other."""

from typing import NamedTuple

import numpy as np

from melody_hf.audio.resample import resample
from melody_hf.audio.write import fits_16_bits
from melody_hf.fitting.features import FPS, Features
from melody_hf.fitting.recording import MONO_RATE, Recording

ONSET_LEAD = 0.015  # seconds before an onset at which the fade is over, to leave the attack whole
# An attack hides a quick fade, and a slow one would double it. Smooth music needs a slow one.
ATTACKS, FADE_SECONDS = (0.15, 0.4), (1.0, 0.03)
_BEAT_FRAMES, _BEAT_SHIFT = 200, 3  # on each side: what is compared, and how far it may move
_WAVE_SECONDS, _WAVE_SHIFT = 0.2, 0.008  # likewise


class Cut(NamedTuple):
    """In samples of the recording. The fade takes the last samples before both places."""

    leaves: int
    resumes: int
    fade: int
    is_rough: bool = False


def aligned(jump: np.void, recording: Recording, features: Features) -> Cut:
    """The attacks around the join set its beat, and then the waveforms set its phase."""
    leaves, resumes = (round(jump[name] * FPS) for name in ("leaves", "resumes"))
    attacks = [_around(features.attack, at, _BEAT_FRAMES) for at in (leaves, resumes)]
    nearest = slice(_BEAT_FRAMES - FPS, _BEAT_FRAMES + _BEAT_SHIFT)
    sharpest = max(each[nearest].max() for each in attacks)
    seconds = np.exp(np.interp(sharpest, ATTACKS, np.log(FADE_SECONDS)))
    before, after = (resample(each, FPS, 10 * FPS) for each in attacks)
    shift = _best_shift(before, after, 10 * _BEAT_SHIFT)

    rate = recording.rate
    first, second = (round((at / FPS - ONSET_LEAD) * rate) for at in (leaves, resumes + shift / 10))
    fade = min(round(seconds * rate), first, second, abs(second - first))
    waves = [_wave_around(recording, at - fade // 2) for at in (first, second)]
    second += _best_shift(waves[0], waves[1], round(_WAVE_SHIFT * rate))
    fade = min(fade, second, abs(second - first))
    return Cut(first, second, fade, bool(jump["is_rough"]))


def crossfaded(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """(channels, N), at an even level whether the two are the same or unrelated."""
    norms = np.linalg.norm(old) * np.linalg.norm(new)
    correlation = max(0.0, float(np.vdot(old, new) / (norms + 1e-20)))
    rising = np.sin(np.pi / 2 * (np.arange(old.shape[1]) + 0.5) / old.shape[1]) ** 2
    falling = 1 - rising
    level = np.sqrt(rising**2 + falling**2 + 2 * correlation * rising * falling)
    return in_format_of(np.hstack([old, new]), (falling * old + rising * new) / level)


def in_format_of(original: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """One sample past full scale, or between two steps of 16 bits, would change a whole file."""
    samples = samples.clip(-1, 1 - 2**-15) if np.abs(original).max() <= 1 else samples
    return np.rint(samples * 2**15) / 2**15 if fits_16_bits(original) else samples


def _around(values: np.ndarray, middle: int, reach: int) -> np.ndarray:
    return values.take(np.arange(middle - reach, middle + reach), mode="clip")


def _wave_around(recording: Recording, sample: int) -> np.ndarray:
    """From the mono copy, at the recording's rate. The two rates meet at whole seconds."""
    rate, reach = recording.rate, round(_WAVE_SECONDS * recording.rate)
    second = round(sample / rate)
    wave = resample(_around(recording.mono, second * MONO_RATE, MONO_RATE), MONO_RATE, rate)
    return _around(wave, sample - (second - 1) * rate, reach)


def _best_shift(first: np.ndarray, second: np.ndarray, most: int) -> int:
    """By how many places `second` is late. Of two that correlate as well, the smaller wins."""
    window = np.hanning(len(first) - 2 * most)
    kernel = first[most:-most] * window
    products = np.correlate(second, kernel)
    energies = np.correlate(np.square(second), window) * (kernel @ first[most:-most])
    shifts = np.arange(-most, most + 1)
    correlations = products / np.sqrt(energies + 1e-30)
    return int(shifts[np.argmax(correlations - 0.02 * np.square(shifts / most))])
