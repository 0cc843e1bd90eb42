"""Bringing music to a loudness (ITU-R BS.1770) with its true peak under -1 dBTP."""

import numpy as np
import soxr

from melody_hf.audio.blocks import blocks, concatenate, envelope, release, silence
from melody_hf.notices import warn

CEILING = 10 ** (-1.3 / 20)  # meters differ by a few tenths of a decibel
STEPS = 1000  # of the limiter's gain, in a second
REACH = 25  # steps over which it falls before a peak, and rises after it
TOLERANCE, ROUNDS, MOST_LIMITING = 0.05, 8, 12.0  # in LU, a count, and in dB
CHANNEL_WEIGHTS = np.array([1, 1, 1, 1.41, 1.41])  # left, right, centre, and the two surrounds
GATE_SECONDS, GATE_HOP = 0.4, 0.1


def loudness_of(samples: np.ndarray, rate: int) -> float:
    """Of (channels, N), in LUFS."""
    return _gated(_energies(samples, rate), samples.shape[-1], rate)


def gain_to_loudness(
    samples: np.ndarray, rate: int, target: float, loop_start: int | None = None
) -> np.ndarray:
    """(N,): one gain, which dips around the peaks that would pass the ceiling."""
    length, step, energies = samples.shape[-1], rate // STEPS, _energies(samples, rate)
    own = _gated(energies, length, rate)
    if not np.isfinite(own):
        warn("The music is silent, so it has no loudness to set.")
        return concatenate(envelope(np.ones(1), step, length))
    peaks, boost = _true_peaks(samples, rate, loop_start), target - own
    for _ in range(ROUNDS):
        gains = _limited(10 ** (boost / 20), peaks, step, loop_start)
        # The gain moves slowly enough to scale each step's energy as a whole.
        short = target - _gated(energies * np.square(gains), length, rate)
        if abs(short) < TOLERANCE:
            break
        boost = min(boost + 1.3 * short, target - own + MOST_LIMITING)
    if abs(short) > 0.3:
        warn(
            f"The music reaches only {target - short:.1f} LUFS with its peaks under -1 dBTP. Ask "
            "for a lower loudness."
        )
    return concatenate(envelope(gains, step, length, first=step / 2))


def _energies(samples: np.ndarray, rate: int) -> np.ndarray:
    """K-weighted, in each step. pyloudnorm's own meter would copy all the samples, many times."""
    from pyloudnorm import IIRfilter
    from scipy.signal import sosfilt

    shelf = IIRfilter(4.0, 0.5**0.5, 1500.0, rate, "high_shelf")
    high_pass = IIRfilter(0.0, 0.5, 38.0, rate, "high_pass")
    sections = [[*each.b, *each.a] for each in (shelf, high_pass)]
    samples, step = samples[: len(CHANNEL_WEIGHTS)], rate // STEPS
    state, energies = np.zeros((len(sections), len(samples), 2)), []
    for block in blocks(samples, 1024 * step):
        # The offset keeps silence clear of denormal numbers, which are slow.
        weighted, state = sosfilt(sections, block + np.float64(1e-20), zi=state)
        own = np.add.reduceat(np.square(weighted), np.arange(0, block.shape[1], step), 1)
        energies.append(CHANNEL_WEIGHTS[: len(samples)] @ own)
    return np.concatenate(energies)


def _gated(energies: np.ndarray, length: int, rate: int) -> float:
    """The loudness of `length` samples. A clip shorter than the standard's gate is one gate."""
    gate = min(length, GATE_SECONDS * rate)
    starts = np.arange(round((length - gate) / (GATE_HOP * rate)) + 1) * GATE_HOP * rate
    edges = np.minimum(np.arange(len(energies) + 1) * (rate // STEPS), length)
    before, after = np.interp([starts, starts + gate], edges, np.append(0, energies.cumsum()))
    powers = (after - before) / gate * 10 ** (-0.691 / 10)
    powers = powers[powers > 1e-7]  # -70 LUFS
    if not len(powers):
        return -np.inf
    return float(10 * np.log10(powers[powers > powers.mean() / 10].mean()))


def _true_peaks(samples: np.ndarray, rate: int, loop_start: int | None) -> np.ndarray:
    """In each step, between the samples too."""
    step, margin, (channels, length) = rate // STEPS, 256, samples.shape
    before = silence(channels, margin)
    if loop_start == 0:
        before = samples[:, np.arange(-margin, 0) % length]
    after = samples[:, length if loop_start is None else loop_start :][:, :margin]
    padded = concatenate([before, samples, after, silence(channels, margin + step)])
    peaks = []
    for start in range(0, length, 4096 * step):
        count = min(4096, -(-(length - start) // step))
        block = padded[:, start : start + count * step + 2 * margin]
        fine = np.max([np.abs(soxr.resample(row, 1, 4)) for row in block], 0)
        fine[::4] = np.maximum(fine[::4], np.abs(block).max(0))
        peaks.append(
            np.maximum.reduceat(fine[4 * margin : -4 * margin], 4 * step * np.arange(count))
        )
        release(padded)
    return np.concatenate(peaks)


def _limited(gain: float, peaks: np.ndarray, step: int, loop_start: int | None) -> np.ndarray:
    """For each step."""
    from scipy.ndimage import minimum_filter1d, uniform_filter1d

    allowed = np.minimum(gain, CEILING / (peaks + 1e-9))
    if loop_start is not None:  # the gain must not jump where the loop joins
        first = loop_start // step
        joint = [*range(max(0, first - 2 * REACH), min(len(peaks), first + 2 * REACH))]
        joint += range(max(0, len(peaks) - 2 * REACH), len(peaks))
        allowed[joint] = allowed[joint].min()
    return uniform_filter1d(minimum_filter1d(allowed, 2 * REACH + 3), 2 * REACH + 1)
