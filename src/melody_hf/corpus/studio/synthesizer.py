"""A subtractive synthesizer.

The filter is applied to wavetables, so it neither aliases nor needs a sample loop.
"""

import numpy as np

from melody_hf.corpus.studio.signals import clock
from melody_hf.corpus.style import Instrument

TABLE_SIZE = 2048
FILTER_STEPS = 24


def hertz_of(pitch: float) -> float:
    return 440 * 2 ** ((pitch - 69) / 12)


def synthesize(patch: Instrument, pitch: int, samples: int, rate: int) -> np.ndarray:
    """A note held for the whole of `samples`."""
    time, hertz = clock(samples, rate), hertz_of(pitch)
    tables = _wavetables(patch, hertz, rate)
    opening = np.exp(-np.minimum(time / patch.envelope_time, 30))
    rows = (opening * (len(tables) - 1) + 0.5).astype(np.intp) * TABLE_SIZE
    cycles = np.arange(samples) * (hertz / rate)
    if patch.drop:
        cycles += patch.drop * hertz * 0.02 * (1 - np.exp(-np.minimum(time / 0.02, 30)))
    note = np.zeros(samples, np.float32)
    for i, cents in enumerate((0, -patch.detune, 0.83 * patch.detune) if patch.detune else (0,)):
        position = (cycles * 2 ** (cents / 1200) + 0.37 * i) * TABLE_SIZE
        note += tables.ravel()[rows + (position.astype(np.intp) & (TABLE_SIZE - 1))] * (
            0.6 if i else 1
        )
    if patch.sub:
        note += patch.sub * np.sin((np.pi * cycles).astype(np.float32))
    return note * np.minimum(time / patch.attack, 1) * np.exp(-np.minimum(time / patch.decay, 30))


def _wavetables(patch: Instrument, hertz: float, rate: int) -> np.ndarray:
    """One cycle for each position of the filter, from closed to open."""
    k = np.arange(1, min(int(0.47 * rate / hertz), TABLE_SIZE // 4) + 1)
    harmonics = {
        "saw": 1 / k,
        "square": k % 2 / k,
        "pulse": np.sin(np.pi * k / 4) / k,
        "thin": np.sin(np.pi * k / 8) / k,
        "triangle": np.sin(np.pi * k / 2) / k**2,
        "sine": 1.0 * (k == 1) + 0.1 * (k == 2) + 0.06 * (k == 3),
        "organ": np.isin(k, (1, 2, 3, 4, 6)) / k**0.7,
        "glass": np.isin(k, (1, 2, 4, 7, 10)) / k**1.2,
    }[patch.wave]
    cutoffs = patch.cutoff * 2 ** np.linspace(
        0, patch.envelope, FILTER_STEPS if patch.envelope else 1
    )
    ratio = 1j * k * hertz / cutoffs[:, None]
    spectra = -1j * harmonics / (1 + ratio / patch.resonance + ratio**2)
    return (np.fft.irfft(np.pad(spectra, ((0, 0), (1, 0))), TABLE_SIZE) * TABLE_SIZE / 2).astype(
        np.float32
    )
