"""Pairs of onsets whose surroundings sound alike, so that one can stand in for the other.

Seconds of the same rhythm and notes on both sides put the two on the same place in the bar. That
needs no tempo, so it holds when the tempo drifts, and when there is no beat.
"""

from typing import NamedTuple

import numpy as np

from melody_hf.fitting.differences import LEAST_DISTANCE, broken_notes, usual_distance
from melody_hf.fitting.features import FPS, SPECTRUM_FPS, Features, find_onsets, strongest_within

CONTEXT_SECONDS = 6.0  # on each side
SHORTEST_JUMP = 0.9  # seconds
EDGE_SECONDS = 0.5  # the least context
# Only so many onsets are compared with all the others, which keeps the time linear in the length.
MOST_PROBES = 800
ZONES = 32  # each probe keeps its best match in each of so many parts of the recording
MOST_PAIRS, MOST_WANTED = 700, 200
LEVEL_STEP = 6.0  # the dB between two places that count as much as unrelated notes
UNSEEN = 0.7  # the mismatch that is assumed of context beyond the recording's ends
CHANCE = 0.1  # the correlation that noise reaches at some lags
OFF_PERIOD = 200.0  # how much more a mismatch counts over a length at which nothing else repeats
BROKEN_WEIGHT = 0.6  # of the notes that a join would break, against the likeness around it
ROUGH = 1.2  # two places whose spectra mismatch by more have no clean join

# From `leaves` to `resumes`, in seconds of the recording.
JUMP = np.dtype([("leaves", float), ("resumes", float), ("mismatch", float), ("is_rough", bool)])


class _Track(NamedTuple):
    """A feature, and how it is read around an onset."""

    frames: np.ndarray
    fps: int
    step: float  # seconds between the frames that are compared
    least_variance: float  # smaller differences than this are not heard


class _Side(NamedTuple):
    """The S steps before, or after, each of O onsets."""

    values: np.ndarray  # (O, S * bands), scaled by the root of their weights
    energies: np.ndarray  # (O, S): their squares, summed over the bands
    is_inside: np.ndarray  # (O, S): 0 beyond the recording's ends
    variance: np.ndarray  # (O,): over time
    weights: np.ndarray  # (S,)


def find_jumps(features: Features, wanted: tuple[float, float], reach: float) -> np.ndarray:
    """An array of JUMP, in both directions: the best of all, and of the `wanted` lengths.

    One end of each lies within `reach` seconds of an end of the sound.
    """
    start, end = features.sound
    onsets = find_onsets(features)
    onsets = onsets[(onsets > start + EDGE_SECONDS) & (onsets < end - EDGE_SECONDS)]
    probes = onsets[np.minimum(onsets - start, end - onsets) < reach]
    if not len(probes):
        return np.empty(0, JUMP)
    probes = probes[np.linspace(0, len(probes) - 1, min(len(probes), MOST_PROBES)).astype(int)]
    pairs = _best_matches(features, probes, onsets, wanted)
    broken = broken_notes(features, pairs["leaves"] * FPS, pairs["resumes"] * FPS)
    pairs["mismatch"] += BROKEN_WEIGHT * broken / usual_distance(features)
    pairs = pairs[np.argsort(pairs["mismatch"], kind="stable")]
    lengths = pairs["resumes"] - pairs["leaves"]
    is_wanted = (lengths >= wanted[0]) & (lengths <= wanted[1])
    # One of each length in each eighth of the recording, since an exact length needs variety.
    varied = first_of_each(lengths // 0.1, pairs["leaves"] // (end / 8))
    pairs = pairs[np.union1d(varied[:MOST_PAIRS], np.flatnonzero(is_wanted)[:MOST_WANTED])]
    backward = pairs.copy()
    backward["leaves"], backward["resumes"] = pairs["resumes"], pairs["leaves"]
    return np.concatenate([pairs, backward])


def first_of_each(*keys: np.ndarray) -> np.ndarray:
    """The indices, in order, at which each combination of whole-numbered keys first occurs."""
    shifted = [(key - key.min(initial=0)).astype(int) for key in keys]
    combined = np.ravel_multi_index(shifted, [key.max(initial=0) + 1 for key in shifted])
    return np.sort(np.unique(combined, return_index=True)[1])


def _best_matches(
    features: Features, probes: np.ndarray, onsets: np.ndarray, wanted: tuple[float, float]
) -> np.ndarray:
    """Forward jumps: in each zone a probe's best, and its best of a wanted length."""
    spectrum = _Track(features.spectrum, SPECTRUM_FPS, step=0.12, least_variance=LEAST_DISTANCE)
    rhythm = _Track(features.rhythm, FPS, step=0.04, least_variance=0.001)
    probed_spectra, probed_rhythms = _sides(spectrum, probes), _sides(rhythm, probes)
    factors = 1 + OFF_PERIOD * _off_period(features)
    found = []
    for zone in np.array_split(onsets, min(ZONES, len(onsets))):
        notes = _mismatch(probed_spectra, _sides(spectrum, zone))
        beats = _mismatch(probed_rhythms, _sides(rhythm, zone))
        here, there = (features.level[np.rint(each * FPS).astype(int)] for each in (probes, zone))
        levels = np.square((here[:, None] - there) / LEVEL_STEP)
        pairs = np.empty(notes.shape, JUMP)
        pairs["leaves"] = np.minimum(probes[:, None], zone)
        pairs["resumes"] = np.maximum(probes[:, None], zone)
        lengths = pairs["resumes"] - pairs["leaves"]
        factor = factors[np.rint(lengths * FPS).astype(int)]
        pairs["mismatch"] = factor * (notes + beats + levels) / 2
        pairs["is_rough"] = notes + levels > ROUGH
        for low, high in ((0, np.inf), wanted):
            is_allowed = (lengths >= max(low, SHORTEST_JUMP)) & (lengths <= high)
            best = np.where(is_allowed, pairs["mismatch"], np.inf).argmin(1)
            rows = np.flatnonzero(is_allowed.any(1))
            found.append(pairs[rows, best[rows]])
    return np.concatenate(found)


def _off_period(features: Features) -> np.ndarray:
    """For each lag in frames: how much less the whole recording repeats there than at a lag nearby.

    That tells whole bars from half bars where the tempo is steady. It is weighted by how well the
    recording repeats at all, and so is near 0 elsewhere.
    """
    rhythm, notes = _autocorrelation(features.rhythm), _autocorrelation(features.spectrum)
    places = np.arange(len(rhythm)) * SPECTRUM_FPS / FPS
    likeness = (rhythm + np.interp(places, np.arange(len(notes)), notes)) / 2
    likeness[: round(SHORTEST_JUMP * FPS) - 1] = -1  # all music is like itself at a small lag
    nearby = strongest_within(likeness, 1.5)
    return (nearby - strongest_within(likeness, 0.01)) * (nearby - CHANCE).clip(min=0)


def _autocorrelation(frames: np.ndarray) -> np.ndarray:
    count = len(frames)
    size = 1 << (2 * count).bit_length()
    power = sum(np.abs(np.fft.rfft(band - band.mean(), size)) ** 2 for band in frames.T)
    sums = np.fft.irfft(power)[:count]
    overlaps = np.maximum(1 - np.arange(count) / count, 0.25)  # a short one proves little
    return sums / overlaps / (sums[0] + 1e-9)


def _sides(track: _Track, onsets: np.ndarray) -> list[_Side]:
    distances = np.arange(track.step / 2, CONTEXT_SECONDS, track.step)
    # The notes that sound through the join count most, and the bars around it tell its place.
    weights = (3 * np.exp(-distances / 0.3) + np.exp(-distances / 4)).astype(np.float32)
    weights /= weights.sum()
    sides = []
    for offsets in (-distances, distances):
        frames = np.rint((onsets[:, None] + offsets) * track.fps).astype(int)
        is_inside = ((frames >= 0) & (frames < len(track.frames))).astype(np.float32)
        shares = is_inside * weights
        values = track.frames.take(frames, 0, mode="clip") / np.float32(
            track.frames.shape[1] ** 0.5
        )
        means = np.einsum("os,osb->ob", shares, values) / shares.sum(1, keepdims=True)
        values *= np.sqrt(shares)[..., None]
        energies = np.einsum("osb,osb->os", values, values)
        variance = energies.sum(1) / shares.sum(1) - np.square(means).sum(1) + track.least_variance
        sides.append(_Side(values.reshape(len(onsets), -1), energies, is_inside, variance, weights))
    return sides


def _mismatch(first: list[_Side], second: list[_Side]) -> np.ndarray:
    """For each pair: how much the two differ, over how much each varies by itself.

    That is 0 for a repeat, 1 for unrelated music with the same sound, and more for another sound.
    """
    sides = []
    for a, b in zip(first, second, strict=True):
        squares = a.energies @ b.is_inside.T + a.is_inside @ b.energies.T
        distance = squares - 2 * a.values @ b.values.T
        seen = (a.is_inside * a.weights) @ b.is_inside.T
        sides.append(distance / (a.variance[:, None] + b.variance) + UNSEEN * (1 - seen))
    # Where one side matches, the join is a change that the music makes itself.
    return (2 * np.minimum(*sides) + np.maximum(*sides)) / 3
