"""Finding a constant tempo, its phase and its metre."""

import dataclasses
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from melody_hf.audio.loudness import rms
from melody_hf.audio.resample import resample

_RATE, _FFT, _HOP = 16000, 512, 128
_FPS = _RATE / _HOP
_BAND_EDGES = np.unique(np.geomspace(1, _FFT // 2, 40).astype(int))
_BASS_BANDS = 6  # up to 220 Hz
_ONSET_LEAD = 0.004  # seconds by which the flux peaks before the onset that causes it
_MIN_SECONDS = 3.0
_TEMPI = np.geomspace(50, 200, 560)
_PRIOR_BPM, _PRIOR_OCTAVES = 110.0, 0.8
_MIN_PULSE = 0.15


@dataclasses.dataclass(frozen=True)
class Beat:
    """A constant tempo. `first_beat` is the time of any downbeat, in seconds from the start of the samples."""

    bpm: float
    beats_per_bar: int = 4
    first_beat: float = 0.0


def estimate_beat(
    mono: np.ndarray, sample_rate: int, *, bpm: float | None = None, beats_per_bar: int | None = None
) -> Beat | None:
    """The beat of (N,) samples, or None if they have no steady pulse. Give what is known, and the rest is found.

    The beat may be half or double what a listener would tap. The metre (3 or 4) and the downbeat are a best guess.
    """
    if np.ndim(mono) != 1:
        raise ValueError(f"Give mono samples of shape (N,), not {np.shape(mono)}.")
    level = rms(mono)
    if len(mono) < _MIN_SECONDS * sample_rate or level < 1e-5:
        return None
    samples = resample(mono, sample_rate, _RATE) / level
    flux = _flux(samples)
    onsets, bass = _peaks(flux.mean(axis=1)), _peaks(flux[:, :_BASS_BANDS].mean(axis=1))
    if bpm is None:
        rough, pulse = _rough_tempo(onsets)
        if pulse < _MIN_PULSE:
            return None
        bpm = _exact_tempo(onsets, rough)
    beats = _beat_times(onsets + 0.5 * bass, bpm)
    metre, downbeat = _bar(samples, bass, beats, (beats_per_bar,) if beats_per_bar else (4, 3))
    return Beat(float(bpm), metre, float(beats[0] + downbeat * 60 / bpm + _ONSET_LEAD))


def _flux(samples: np.ndarray) -> np.ndarray:
    """The rise of the log spectrum, (frames, bands). Frame i is centred on sample i * hop."""
    frames = sliding_window_view(np.pad(samples, _FFT // 2, mode="reflect"), _FFT)[::_HOP]
    spectra = np.abs(np.fft.rfft(frames * np.hanning(_FFT).astype(np.float32)))
    bands = np.log1p(np.sqrt(np.add.reduceat(spectra**2, _BAND_EDGES[:-1], axis=1)))
    return np.pad(np.maximum(bands[2:] - bands[:-2], 0), ((1, 1), (0, 0)))


def _peaks(curve: np.ndarray) -> np.ndarray:
    """What stands above the local mean, so that swells do not count as rhythm."""
    window = np.hanning(int(0.4 * _FPS) | 1)
    return np.maximum(curve - np.convolve(curve, window / window.sum(), "same"), 0)


def _rough_tempo(onsets: np.ndarray) -> tuple[float, float]:
    """The tempo whose multiples best match the autocorrelation, and the mean correlation there."""
    length = len(onsets)
    correlation = np.fft.irfft(np.abs(np.fft.rfft(onsets - onsets.mean(), 2 * length)) ** 2)[:length]
    correlation /= np.arange(length, 0, -1)
    correlation /= correlation[0] + 1e-12
    lags = np.outer(60 * _FPS / _TEMPI, [1, 2, 3, 4, 6, 8])
    usable = lags < 0.6 * length
    pulse = (np.interp(lags, np.arange(length), correlation) * usable).sum(axis=1) / usable.sum(axis=1)
    best = np.argmax(pulse * np.exp(-0.5 * (np.log2(_TEMPI / _PRIOR_BPM) / _PRIOR_OCTAVES) ** 2))
    return _TEMPI[best], pulse[best]


def _exact_tempo(onsets: np.ndarray, rough: float) -> float:
    """The tempo near `rough` with the most power in its harmonics, which every onset of the clip helps to fix."""
    size = 1 << math.ceil(math.log2(16 * len(onsets)))
    power = np.abs(np.fft.rfft(onsets - onsets.mean(), size)) ** 2
    tempi = rough * np.linspace(0.99, 1.01, 401)
    bins = np.outer(tempi / 60 / _FPS * size, np.arange(1, 9))
    return tempi[np.interp(bins, np.arange(len(power)), power).sum(axis=1).argmax()]


def _beat_times(onsets: np.ndarray, bpm: float) -> np.ndarray:
    """The grid of this tempo that lies on the strongest onsets."""
    period = 60 / bpm
    grids = np.arange(0, period, 0.002)[:, None] + np.arange(0, len(onsets) / _FPS, period)
    smooth = np.convolve(onsets, np.hanning(5), "same")
    grid = grids[np.interp(grids * _FPS, np.arange(len(onsets)), smooth, right=0).sum(axis=1).argmax()]
    return grid


def _bar(samples: np.ndarray, bass: np.ndarray, beats: np.ndarray, metres: tuple[int, ...]) -> tuple[int, int]:
    """The metre and the index of a downbeat: bars begin where the harmony changes and the bass strikes."""
    if len(beats) < 2 * max(metres):
        return metres[0], 0
    chroma = _chroma(samples, beats)
    change = 1 - (chroma[1:] * chroma[:-1]).sum(axis=1)
    strike = np.interp(beats[1:-1] * _FPS, np.arange(len(bass)), np.convolve(bass, np.hanning(7), "same"))
    accent = sum(weight * (cue - cue.mean()) / (cue.std() + 1e-9) for weight, cue in ((1, change), (0.5, strike)))
    index = np.arange(1, len(beats) - 1)
    choices = [(metre, first) for metre in metres for first in range(metre)]
    return max(choices, key=lambda c: np.mean(np.asarray(accent)[index % c[0] == c[1]]) - 0.15 * (c[0] != 4))


def _chroma(samples: np.ndarray, beats: np.ndarray) -> np.ndarray:
    """A unit vector of the twelve pitch classes between each beat and the next."""
    size = int((beats[1] - beats[0]) * _RATE)
    frames = sliding_window_view(np.pad(samples, (0, 2 * size)), size)[(beats[:-1] * _RATE).astype(int)]
    hertz = np.fft.rfftfreq(size, 1 / _RATE)
    tonal = (hertz > 55) & (hertz < 1500)
    pitch_class = np.rint(12 * np.log2(hertz[tonal] / 440)) % 12
    chroma = np.abs(np.fft.rfft(frames * np.hanning(size)))[:, tonal] @ (pitch_class[:, None] == np.arange(12))
    return chroma / (np.linalg.norm(chroma, axis=1, keepdims=True) + 1e-9)
