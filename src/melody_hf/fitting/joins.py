"""One join: finding its best place, lining its sides up to the sample, and fading over."""

from typing import NamedTuple

import numpy as np

from melody_hf.audio.channels import find_downmix
from melody_hf.audio.read import Audio
from melody_hf.audio.resample import resample
from melody_hf.audio.write import fits_16_bits
from melody_hf.fitting.differences import AFTER, BEFORE, broken_notes, distance
from melody_hf.fitting.features import FPS, Features
from melody_hf.fitting.jumps import EDGE_SECONDS

MOST_SLIDE = 5.0  # seconds, which is within the context on which a jump's ends were compared
# What counts against a place beside its broken notes: how its two sides differ at these frames
# from it, and the step from one side to the other.
NEARBY, NEARBY_WEIGHT, STEP_WEIGHT = np.linspace(-40, 40, 7), 0.15, 0.05
# A fade would blur or double an attack, so it stays between two, this many seconds from each.
AFTER_ATTACK, BEFORE_ATTACK = 0.03, 0.015
# It takes a share of the time since the last one, so it is slow only in smooth music.
FADE_SHARE, SHORTEST_FADE, LONGEST_FADE = 0.25, 0.06, 1.0
_BEAT_FRAMES, _BEAT_SHIFT = 100, 5  # on each side: what is compared, and how far it may move
_WAVE_SECONDS, _WAVE_SHIFT = 0.2, 0.008  # likewise
MOST_ALIGNING = _BEAT_SHIFT / FPS + _WAVE_SHIFT  # seconds by which a cut may differ from its jump


class Cut(NamedTuple):
    """In samples of the recording. The fade takes the last samples before both places."""

    leaves: int
    resumes: int
    fade: int
    is_rough: bool = False


def cut_for(jump: np.void, room: np.ndarray, audio: Audio, features: Features) -> Cut:
    """Both ends of the jump may slide together, back by `room[0]` seconds or on by `room[1]`."""
    rate = audio.sample_rate
    leaves, resumes = (round(jump[name] * FPS) for name in ("leaves", "resumes"))
    if not jump["is_rough"]:  # a bridge leads into the onset
        slide = _best_slide(features, leaves, resumes, room)
        leaves, resumes = leaves + slide, resumes + slide
    calm = features.calm[[leaves, resumes]].min()
    fade = round(np.clip(FADE_SHARE * calm, SHORTEST_FADE, LONGEST_FADE) * rate)

    # The attacks around the join set its beat, to a tenth of a frame.
    attacks = [_around(features.attack, at, _BEAT_FRAMES) for at in (leaves, resumes)]
    before, after = (resample(each, FPS, 10 * FPS) for each in attacks)
    places = leaves, resumes + _best_shift(before, after, 10 * _BEAT_SHIFT) / 10
    first, second = (round((at / FPS - BEFORE_ATTACK) * rate) for at in places)

    # Then the waveforms set its phase.
    reach = round(_WAVE_SECONDS * rate)
    old, new = (_around(audio.samples, at - fade // 2, reach) for at in (first, second))
    downmix = find_downmix(old)
    second += _best_shift(downmix(old), downmix(new), round(_WAVE_SHIFT * rate))
    fade = min(fade, first, second, abs(second - first))
    return Cut(first, second, fade, bool(jump["is_rough"]))


def crossfaded(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """(channels, N). Partials that are out of phase would cancel, so what they lose is put back."""
    time = (np.arange(old.shape[1]) + 0.5) / old.shape[1]
    rising, window = np.sin(np.pi / 2 * time) ** 2, np.sin(np.pi * time)
    spectra = np.fft.rfft(window * np.stack([old, new]))
    mixed = spectra.mean(0)
    lost = (np.linalg.norm(spectra, axis=0) / 2**0.5 - np.abs(mixed)) * np.exp(1j * np.angle(mixed))
    faded = old + rising * (new - old) + window * np.fft.irfft(lost, len(time))
    return in_format_of(np.hstack([old, new]), faded)


def in_format_of(original: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """One sample past full scale, or between two steps of 16 bits, would change a whole file."""
    samples = samples.clip(-1, 1 - 2**-15) if np.abs(original).max() <= 1 else samples
    return np.rint(samples * 2**15) / 2**15 if fits_16_bits(original) else samples


def _best_slide(features: Features, leaves: int, resumes: int, room: np.ndarray) -> int:
    """In frames, to where the join is least heard."""
    start, end = features.sound
    margins = np.array([min(leaves, resumes) / FPS - start, end - max(leaves, resumes) / FPS])
    back, on = np.minimum(room, margins - EDGE_SECONDS).clip(0, MOST_SLIDE) * FPS
    slides = np.arange(-int(back), int(on) + 1)
    here, there = leaves + slides, resumes + slides
    nearby = np.mean([distance(features, here + each, there + each) for each in NEARBY], 0)
    step = distance(features, here + BEFORE, there + AFTER)
    costs = broken_notes(features, here, there) + NEARBY_WEIGHT * nearby + STEP_WEIGHT * step
    calm = np.minimum(features.calm[here], features.calm[there])
    holds_a_fade = calm >= AFTER_ATTACK + SHORTEST_FADE + BEFORE_ATTACK
    return int(slides[np.where(holds_a_fade | (slides == 0), costs, np.inf).argmin()])


def _around(values: np.ndarray, middle: int, reach: int) -> np.ndarray:
    return values.take(np.arange(middle - reach, middle + reach), -1, mode="clip")


def _best_shift(first: np.ndarray, second: np.ndarray, most: int) -> int:
    """By how many places `second` is late. Of two that correlate as well, the smaller wins."""
    window = np.hanning(len(first) - 2 * most)
    kernel = first[most:-most] * window
    products = np.correlate(second, kernel)
    energies = np.correlate(np.square(second), window) * (kernel @ first[most:-most])
    shifts = np.arange(-most, most + 1)
    correlations = products / np.sqrt(energies + 1e-30)
    return int(shifts[np.argmax(correlations - 0.02 * np.square(shifts / most))])
