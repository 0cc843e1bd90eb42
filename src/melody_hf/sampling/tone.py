"""Giving new music a recording's tone, width and bandwidth, octave by octave."""

import numpy as np

CENTRES = 62.5 * 2.0 ** np.arange(9)  # in hertz, up to 16 kHz
LARGEST_CHANGE = 4.0  # of an octave's amplitude
TOP = 12_000  # above this, and in the side, the recording may have nothing at all
BLOCK = 8192


def match_width(new: np.ndarray, like: np.ndarray, rate: int) -> np.ndarray:
    """Both are (1 or 2, N). Sets the side against the mid, and the top against the octave below."""
    mid, own, wanted = new.mean(0), octaves(new.mean(0), rate), octaves(like.mean(0), rate)
    tilts = np.sqrt(wanted / wanted[-2] / (own / own[-2]))
    top = np.where(CENTRES > TOP, tilts.clip(0, LARGEST_CHANGE), 1)
    if len(new) == 1:
        return equalised(mid, top, rate)[None]
    own_side, wanted_side = (octaves((x[0] - x[1]) / 2, rate) - 1e-12 for x in (new, like))
    widths = np.sqrt(wanted_side / wanted / (own_side / own + 1e-9)).clip(0, LARGEST_CHANGE)
    mid, side = equalised(mid, top, rate), equalised((new[0] - new[1]) / 2, widths * top, rate)
    return np.stack([mid + side, mid - side])


def match_tone(new: np.ndarray, like: np.ndarray, rate: int) -> np.ndarray:
    """The balance of the octaves, whatever the level."""
    own, wanted = (octaves(x.mean(0), rate) for x in (new, like))
    gains = np.sqrt(wanted / wanted.sum() / (own / own.sum()))
    gains = gains.clip(1 / LARGEST_CHANGE**2, LARGEST_CHANGE)
    return np.stack([equalised(channel, gains, rate) for channel in new])


def octaves(samples: np.ndarray, rate: int) -> np.ndarray:
    """The power in each, which is never quite zero."""
    blocks = np.pad(samples, (0, -len(samples) % BLOCK)).reshape(-1, BLOCK)
    blocks = blocks[:: 1 + len(blocks) // 500] * np.hanning(BLOCK)
    powers = np.square(np.abs(np.fft.rfft(blocks))).mean(0)
    places = np.log2(np.fft.rfftfreq(BLOCK, 1 / rate)[1:] / CENTRES[0]).round().astype(int)
    inside = (places >= 0) & (places < len(CENTRES))
    return np.bincount(places[inside], powers[1:][inside], len(CENTRES)) + 1e-12


def equalised(samples: np.ndarray, gains: np.ndarray, rate: int) -> np.ndarray:
    """With no delay. Each gain holds in the middle of its octave, and blends into the next."""
    hertz = np.fft.rfftfreq(BLOCK, 1 / rate).clip(1)
    knots = (np.log2(CENTRES)[:, None] + [-0.35, 0.35]).ravel()
    impulse = np.fft.irfft(np.interp(np.log2(hertz), knots, gains.repeat(2)))
    response = np.fft.rfft(np.fft.fftshift(impulse) * np.hanning(BLOCK + 1)[:-1], 8 * BLOCK)
    result = np.zeros(len(samples) + 8 * BLOCK, np.float32)
    for start in range(0, len(samples), 7 * BLOCK):
        block = np.fft.rfft(samples[start : start + 7 * BLOCK], 8 * BLOCK)
        result[start : start + 8 * BLOCK] += np.fft.irfft(block * response)
    return result[BLOCK // 2 :][: len(samples)]
