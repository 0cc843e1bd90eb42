"""What a recording sounds like from moment to moment, and where its notes start."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from melody_hf.audio.blocks import release
from melody_hf.audio.loudness import rms

MONO_RATE = 16_000
FPS, SPECTRUM_FPS = 100, 50
_SHORT_FFT, _LONG_FFT = 512, 2048
_TILE = 256  # frames that are worked on at once: few enough for the processor's cache
_BAND_EDGES = np.unique(np.geomspace(1, _SHORT_FFT // 2, 40).astype(int))
_REGISTERS = [3, 8, 14, 20, 26]  # the bands at which all but the lowest begin
_SEMITONES = 49 * 2 ** ((np.arange(89) - 0.5) / 12)  # their edges in hertz, from G1
_NOTE_EDGES = np.unique(np.ceil(_SEMITONES * _LONG_FFT / MONO_RATE).astype(int))
QUIET = -38.0  # the level at which a decay counts as over
CLOSEST_ONSETS = 0.15  # seconds
SHARP_ATTACK = 0.15  # one that a fade would blur
WEAKEST_ONSET = 0.4  # of the strongest within a second. Anything less is the middle of a note.


class Features(NamedTuple):
    """One row for each frame, at FPS. None depends on the recording's gain."""

    spectrum: np.ndarray  # log levels in semitones, at SPECTRUM_FPS
    rhythm: np.ndarray  # how fast each register rises
    attack: np.ndarray  # how far the rise of all registers stands above its surroundings
    calm: np.ndarray  # the seconds since the last sharp attack before the frame
    level: np.ndarray  # over about a second, in dB above the recording's mean
    sound: tuple[float, float]  # the seconds at which it rises out of the quiet, and falls back


def find_features(mono: np.ndarray) -> Features:
    gain = np.float32(1 / rms(mono))
    bands = gain * _band_levels(mono, _SHORT_FFT, MONO_RATE // FPS, _BAND_EDGES)
    notes = gain * _band_levels(mono, _LONG_FFT, MONO_RATE // SPECTRUM_FPS, _NOTE_EDGES)
    flux = _rise(np.log1p(bands), frames=2)
    registers = [_smoothed(each.mean(1), 0.09) for each in np.split(flux, _REGISTERS, axis=1)]
    attack = np.maximum(flux.mean(1) - _smoothed(flux.mean(1), 0.5), 0)
    power = np.square(bands).sum(1) + 1e-6
    power /= power.mean()
    level, momentary = (10 * np.log10(_smoothed(power, seconds)) for seconds in (2.0, 0.1))
    sounding = np.flatnonzero(momentary > QUIET)
    sound = sounding[0] / FPS, min(sounding[-1] / FPS, len(mono) / MONO_RATE)
    spectrum, rhythm = np.log1p(notes / 2), np.stack(registers, 1)
    return Features(spectrum, rhythm, attack, _since_last(attack), level, sound)


def find_onsets(features: Features) -> np.ndarray:
    """In seconds. Music with no attacks gets some too, wherever it happens to rise most."""
    ripple = np.arange(len(features.attack)) % 37 == 0  # so that a perfectly even tone has peaks
    curve = features.attack + 1e-5 * ripple
    is_peak = (curve == strongest_within(curve, CLOSEST_ONSETS)) & (curve > 0)
    is_strong = curve >= WEAKEST_ONSET * strongest_within(curve, 1.0)
    return np.flatnonzero(is_peak & is_strong & (features.level > QUIET)) / FPS


def find_last_note(features: Features) -> float:
    """The second of the last onset that is no mere ripple in the final decay."""
    onsets = find_onsets(features)
    if not len(onsets):
        return features.sound[1]
    attacks = features.attack[np.rint(onsets * FPS).astype(int)]
    return onsets[attacks >= WEAKEST_ONSET * np.median(attacks)][-1]


def strongest_within(curve: np.ndarray, seconds: float) -> np.ndarray:
    reach = round(seconds * FPS)
    return sliding_window_view(np.pad(curve, reach, "edge"), 2 * reach + 1).max(1)


def _since_last(attack: np.ndarray) -> np.ndarray:
    frames = np.arange(len(attack))
    peaks = np.flatnonzero((attack == strongest_within(attack, 0.03)) & (attack > SHARP_ATTACK))
    return (frames - np.append(0, peaks)[np.searchsorted(peaks, frames)]) / FPS


def _band_levels(samples: np.ndarray, size: int, hop: int, edges: np.ndarray) -> np.ndarray:
    """(frames, bands): magnitudes between the bins `edges`. Frame i is centred on i * hop."""
    window, bins = np.hanning(size).astype(np.float32), np.arange(size // 2 + 1)[:, None]
    members = ((edges[:-1] <= bins) & (bins < edges[1:])).astype(np.float32)
    last, powers = len(samples) - 1, []
    for first in range(0, len(samples), _TILE * hop):
        places = np.arange(first - size // 2, min(first + _TILE * hop, last + 1) + size // 2 - 1)
        mirrored = samples[last - np.abs(last - np.abs(places))]
        frames = sliding_window_view(mirrored, size)[::hop]
        powers.append(np.abs(np.fft.rfft(frames * window)) ** 2 @ members)
        release(samples)
    return np.sqrt(np.concatenate(powers))


def _rise(levels: np.ndarray, frames: int) -> np.ndarray:
    return np.pad(np.maximum(levels[frames:] - levels[:-frames], 0), ((frames - 1, 1), (0, 0)))


def _smoothed(curve: np.ndarray, seconds: float) -> np.ndarray:
    """Under a Hann window of that length."""
    reach = round(seconds * FPS / 2)
    window = np.hanning(2 * reach + 1).astype(np.float32)
    return np.convolve(np.pad(curve, reach, "reflect"), window / window.sum(), "valid")
