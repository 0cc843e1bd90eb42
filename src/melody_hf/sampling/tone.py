"""Giving new music a recording's tone, width and bandwidth, octave by octave."""

from collections.abc import Iterator

import numpy as np
import scipy.fft

from melody_hf.audio import blocks

CENTRES = 62.5 * 2.0 ** np.arange(9)  # in hertz, up to 16 kHz
LARGEST_CHANGE = 4.0  # of an octave's amplitude
TOP = 12_000  # above this, and in the side, the recording may have nothing at all
BLOCK = 8192
MOST_BLOCKS = 500  # from which a spectrum is estimated


def sampled(samples: np.ndarray) -> np.ndarray:
    """Enough of (channels, N) for its spectrum: all of it, or evenly spread blocks."""
    count = -(-samples.shape[1] // BLOCK)
    starts = range(0, samples.shape[1] or 1, BLOCK * max(1, -(-count // MOST_BLOCKS)))
    sample = blocks.concatenate(samples[:, start : start + BLOCK] for start in starts)
    blocks.release(samples)
    return sample


def match_width(new: np.ndarray, like: np.ndarray, rate: int) -> np.ndarray:
    """Both are (1 or 2, N). Sets the side against the mid, and the top against the octave below."""
    sample = sampled(new)
    own, wanted = (octaves(x.mean(0), rate) for x in (sample, like))
    tilts = np.sqrt(wanted / wanted[-2] / (own / own[-2]))
    top = np.where(CENTRES > TOP, tilts.clip(0, LARGEST_CHANGE), 1)
    own_side, wanted_side = (octaves((x[0] - x[-1]) / 2, rate) - 1e-12 for x in (sample, like))
    widths = np.sqrt(wanted_side / wanted / (own_side / own + 1e-9)).clip(0, LARGEST_CHANGE)
    return equalised(new, top, widths * top, rate)


def match_tone(new: np.ndarray, like: np.ndarray, rate: int) -> np.ndarray:
    """The balance of the octaves, whatever the level."""
    own, wanted = (octaves(x.mean(0), rate) for x in (sampled(new), like))
    gains = np.sqrt(wanted / wanted.sum() / (own / own.sum()))
    gains = gains.clip(1 / LARGEST_CHANGE**2, LARGEST_CHANGE)
    return equalised(new, gains, gains, rate)


def octaves(samples: np.ndarray, rate: int) -> np.ndarray:
    """The power in each, which is never quite zero."""
    frames = np.pad(samples, (0, -len(samples) % BLOCK)).reshape(-1, BLOCK)
    spectra = scipy.fft.rfft(frames * np.hanning(BLOCK).astype(np.float32))
    powers = np.square(np.abs(spectra)).mean(0)
    places = np.log2(np.fft.rfftfreq(BLOCK, 1 / rate)[1:] / CENTRES[0]).round().astype(int)
    inside = (places >= 0) & (places < len(CENTRES))
    return np.bincount(places[inside], powers[1:][inside], len(CENTRES)) + 1e-12


def equalised(
    samples: np.ndarray, mid_gains: np.ndarray, side_gains: np.ndarray, rate: int
) -> np.ndarray:
    """(1 or 2, N), with no delay."""
    size = blocks.BLOCK + BLOCK
    mid, side = (scipy.fft.rfft(_impulse(gains, rate), size) for gains in (mid_gains, side_gains))

    def filtered() -> Iterator[np.ndarray]:
        tail = np.zeros((len(samples), BLOCK), np.float32)
        for block in blocks.blocks(samples):
            spectra = scipy.fft.rfft(block, size)
            full = scipy.fft.irfft(side * spectra + (mid - side) * spectra.mean(0))
            full[:, :BLOCK] += tail
            ready, tail, _ = np.split(full, [block.shape[1], block.shape[1] + BLOCK], 1)
            yield ready
        yield tail

    return blocks.concatenate(filtered())[:, BLOCK // 2 :][:, : samples.shape[1]]


def _impulse(gains: np.ndarray, rate: int) -> np.ndarray:
    """Each gain holds in the middle of its octave, and blends into the next."""
    hertz = np.fft.rfftfreq(BLOCK, 1 / rate).clip(1)
    knots = (np.log2(CENTRES)[:, None] + [-0.35, 0.35]).ravel()
    impulse = np.fft.irfft(np.interp(np.log2(hertz), knots, gains.repeat(2)))
    return (np.fft.fftshift(impulse) * np.hanning(BLOCK + 1)[:-1]).astype(np.float32)
