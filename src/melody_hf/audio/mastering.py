"""Bringing music to a loudness (ITU-R BS.1770) with its true peak under -1 dBTP."""

import numpy as np
import soxr

from melody_hf.notices import warn

CEILING = 10 ** (-1.3 / 20)  # meters differ by a few tenths of a decibel
STEPS = 1000  # of the limiter's gain, in a second
REACH = 25  # steps over which it falls before a peak, and rises after it
TOLERANCE, ROUNDS, MOST_LIMITING = 0.05, 8, 12.0  # in LU, a count, and in dB


def loudness_of(samples: np.ndarray, rate: int) -> float:
    """Of (channels, N), in LUFS. A clip shorter than the standard's 400 ms is repeated."""
    import pyloudnorm

    if samples.shape[-1] < rate / 2:
        samples = np.tile(samples, -(-rate // 2 // samples.shape[-1]))
    with np.errstate(all="ignore"):  # of the logarithm of silence
        return float(pyloudnorm.Meter(rate).integrated_loudness(samples[:5].T))


def gain_to_loudness(
    samples: np.ndarray, rate: int, target: float, loop_start: int | None = None
) -> np.ndarray:
    """(N,): one gain, which dips around the peaks that would pass the ceiling."""
    own = loudness_of(samples, rate)
    if not np.isfinite(own):
        warn("The music is silent, so it has no loudness to set.")
        return np.ones(samples.shape[-1], np.float32)
    peaks, boost = _true_peaks(samples, rate, loop_start), target - own
    for _ in range(ROUNDS):
        gain = _limited(10 ** (boost / 20), peaks, samples.shape[-1], rate, loop_start)
        short = target - loudness_of(samples * gain, rate)
        if abs(short) < TOLERANCE:
            break
        boost = min(boost + 1.3 * short, target - own + MOST_LIMITING)
    if abs(short) > 0.3:
        warn(
            f"The music reaches only {target - short:.1f} LUFS with its peaks under -1 dBTP. Ask "
            "for a lower loudness."
        )
    return gain


def _true_peaks(samples: np.ndarray, rate: int, loop_start: int | None) -> np.ndarray:
    """In each step, between the samples too."""
    step, margin = rate // STEPS, 256
    after = samples[:, loop_start:][:, :margin] if loop_start is not None else samples[:, :0]
    padded = np.pad(np.concatenate([samples, after], -1), ((0, 0), (margin, margin + step)))
    if loop_start == 0:
        padded[:, :margin] = np.pad(samples, ((0, 0), (margin, 0)), "wrap")[:, :margin]
    peaks = []
    for start in range(0, samples.shape[-1], 4096 * step):
        count = min(4096, -(-(samples.shape[-1] - start) // step))
        block = padded[:, start : start + count * step + 2 * margin]
        fine = np.abs(soxr.resample(np.ascontiguousarray(block.T), 1, 4)).max(1)
        between = fine[4 * margin :][: 4 * count * step].reshape(count, -1)
        on_samples = np.abs(block).max(0)[margin:][: count * step].reshape(count, -1)
        peaks.append(np.maximum(between.max(1), on_samples.max(1)))
    return np.concatenate(peaks)


def _limited(
    gain: float, peaks: np.ndarray, length: int, rate: int, loop_start: int | None
) -> np.ndarray:
    from scipy.ndimage import minimum_filter1d, uniform_filter1d

    step = rate // STEPS
    allowed = np.minimum(gain, CEILING / (peaks + 1e-9))
    if loop_start is not None:  # the gain must not jump where the loop joins
        first = loop_start // step
        joint = [*range(max(0, first - 2 * REACH), min(len(peaks), first + 2 * REACH))]
        joint += range(max(0, len(peaks) - 2 * REACH), len(peaks))
        allowed[joint] = allowed[joint].min()
    smooth = uniform_filter1d(minimum_filter1d(allowed, 2 * REACH + 3), 2 * REACH + 1)
    places = np.arange(length) / step - 0.5
    return np.interp(places, np.arange(len(peaks)), smooth).astype(np.float32)
