"""Finding a constant tempo, its phase and its metre."""

import dataclasses
import math

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from melody_hf.audio.loudness import SILENCE, rms
from melody_hf.audio.resample import resample

_RATE, _FFT, _HOP = 16000, 512, 128
_FPS = _RATE / _HOP
_BAND_EDGES = np.unique(np.geomspace(1, _FFT // 2, 40).astype(int))
_REGISTERS = [3, 8, 22]  # the bands at which the bass, the middle and the treble begin
# A second, finer spectrum in semitones from A1, for harmony and for bowed notes, which change pitch
# but not level.
_NOTE_RATE, _NOTE_FFT, _NOTE_HOP = 8000, 1024, 128
_NOTE_FPS = _NOTE_RATE / _NOTE_HOP
_NOTE_EDGES = np.ceil(55 * 2 ** ((np.arange(73) - 0.5) / 12) * _NOTE_FFT / _NOTE_RATE).astype(int)
_ONSET_LEAD = 0.004  # seconds by which the flux peaks before the onset that causes it
_MIN_SECONDS = 3.0
_TEMPI = np.geomspace(50, 200, 560)
_PRIOR_BPM, _PRIOR_OCTAVES = 110.0, 0.8
_MIN_PULSE = 0.15
# Rounded from a logistic regression on the project's corpus. The cues are the flux in the four
# registers, then the harmonic change over half a beat and over two beats.
_BEAT_WEIGHTS = np.array([0.4, 0.9, -0.5, 0.5, 0.8, 0.0])
_DOWNBEAT_WEIGHTS = np.array([0.1, 0.9, 0.5, 0.0, 0.4, 2.3])
_COMMON_TIME_WEIGHT = 1.5


@dataclasses.dataclass(frozen=True)
class Beat:
    """A constant tempo."""

    bpm: float
    beats_per_bar: int = 4
    first_beat: float = 0.0  # the time of any downbeat, in seconds from the start of the samples


def estimate_beat(
    mono: np.ndarray, rate: int, *, bpm: float | None = None, beats_per_bar: int | None = None
) -> Beat | None:
    """The beat of (N,) samples, or None if they have no steady pulse.

    Give what is known, and the rest is found. The beat may be half or double what a listener would
    tap. The metre (3 or 4) and the downbeat are a best guess.
    """
    if np.ndim(mono) != 1:
        raise ValueError(f"Give mono samples of shape (N,), not {np.shape(mono)}.")
    level = rms(mono)
    if not math.isfinite(level):
        raise ValueError(
            "Cannot find a beat in non-finite samples (NaN or infinity). Remove them first."
        )
    if len(mono) < _MIN_SECONDS * rate or level < SILENCE:
        return None
    samples = resample(mono, rate, _RATE) / level
    flux = rise(np.log1p(band_levels(samples, _FFT, _HOP, _BAND_EDGES)), frames=2)
    notes = band_levels(resample(samples, _RATE, _NOTE_RATE), _NOTE_FFT, _NOTE_HOP, _NOTE_EDGES)
    onsets = _peaks(flux.mean(axis=1))
    if bpm is None:
        new_notes = rise(np.log1p(notes / 5), frames=3).mean(axis=1)
        places = np.arange(len(flux)) * _NOTE_FPS / _FPS
        rhythm = onsets + _peaks(np.interp(places, np.arange(len(notes)), new_notes))
        rough, pulse = _rough_tempo(rhythm)
        # Chance does better under 10 s.
        if pulse < _MIN_PULSE * max(1, math.sqrt(10 * _FPS / len(flux))):
            return None
        bpm = _exact_tempo(rhythm, rough)
    halves = np.arange(_phase(onsets, bpm), len(flux) / _FPS, 30 / bpm)
    metre, downbeat = _bar(flux, notes, halves, (beats_per_bar,) if beats_per_bar else (4, 3))
    return Beat(float(bpm), metre, float((halves[downbeat] + _ONSET_LEAD) % (metre * 60 / bpm)))


def band_levels(samples: np.ndarray, size: int, hop: int, edges: np.ndarray) -> np.ndarray:
    """(frames, bands): magnitudes between the bins `edges`. Frame i is centred on i * hop."""
    frames = sliding_window_view(np.pad(samples, size // 2, mode="reflect"), size)[::hop]
    window, bins = np.hanning(size).astype(np.float32), np.arange(size // 2 + 1)[:, None]
    members = ((edges[:-1] <= bins) & (bins < edges[1:])).astype(np.float32)
    # Small enough to stay in the processor's cache.
    pieces = np.array_split(frames, len(frames) // 256 + 1)
    powers = [np.abs(np.fft.rfft(piece * window)) ** 2 @ members for piece in pieces]
    return np.sqrt(np.concatenate(powers))


def rise(levels: np.ndarray, frames: int) -> np.ndarray:
    return np.pad(np.maximum(levels[frames:] - levels[:-frames], 0), ((frames - 1, 1), (0, 0)))


def _peaks(curve: np.ndarray) -> np.ndarray:
    """What stands above the local mean, so that swells do not count as rhythm."""
    window = np.hanning(int(0.4 * _FPS) | 1)
    return np.maximum(curve - np.convolve(curve, window / window.sum(), "same"), 0)


def _rough_tempo(onsets: np.ndarray) -> tuple[float, float]:
    """The tempo whose multiples best match the autocorrelation, and the mean correlation there."""
    length = len(onsets)
    power = np.abs(np.fft.rfft(onsets - onsets.mean(), 2 * length)) ** 2
    correlation = np.fft.irfft(power)[:length]
    correlation /= np.arange(length, 0, -1)
    correlation /= correlation[0] + 1e-12
    # The half rules out two thirds of the true tempo.
    lags = np.outer(60 * _FPS / _TEMPI, [0.5, 1, 2, 3, 4, 8])
    usable = lags < 0.6 * length
    pulse = np.interp(lags, np.arange(length), correlation).mean(axis=1, where=usable)
    best = np.argmax(pulse * np.exp(-0.5 * (np.log2(_TEMPI / _PRIOR_BPM) / _PRIOR_OCTAVES) ** 2))
    return _TEMPI[best], pulse[best]


def _exact_tempo(onsets: np.ndarray, rough: float) -> float:
    """The tempo near `rough` with the most power in its harmonics, to which every onset adds."""
    size = 1 << math.ceil(math.log2(16 * len(onsets)))
    power = np.abs(np.fft.rfft(onsets - onsets.mean(), size)) ** 2
    tempi = rough * np.linspace(0.99, 1.01, 401)
    bins = np.outer(tempi / 60 / _FPS * size, np.arange(1, 9))
    return tempi[np.interp(bins, np.arange(len(power)), power).sum(axis=1).argmax()]


def _phase(onsets: np.ndarray, bpm: float) -> float:
    """The first time of the grid of this tempo that lies on the strongest onsets."""
    period = 60 / bpm
    grids = np.arange(0, period, 0.002)[:, None] + np.arange(0, len(onsets) / _FPS, period)
    smooth = np.convolve(onsets, np.hanning(5), "same")
    strengths = np.interp(grids * _FPS, np.arange(len(onsets)), smooth, right=0).sum(axis=1)
    return grids[strengths.argmax(), 0]


def _bar(
    flux: np.ndarray, notes: np.ndarray, halves: np.ndarray, metres: tuple[int, ...]
) -> tuple[int, int]:
    """The metre, and which half beat is a downbeat: the loudest onsets may be the off-beats."""
    if len(halves) < 4 * max(metres):
        return metres[0], 0
    times, half = halves[1:-1], halves[1] - halves[0]
    levels = [bands.mean(axis=1) for bands in np.split(flux, _REGISTERS, axis=1)]
    registers = [np.convolve(level, np.hanning(7), "same") for level in levels]
    strikes = [np.interp(times * _FPS, np.arange(len(flux)), register) for register in registers]
    changes = [_harmonic_change(notes, times, span) for span in (half, 4 * half)]
    cues = np.stack([*strikes, *changes], axis=1)
    cues = (cues - cues.mean(axis=0)) / (cues.std(axis=0) + 1e-9)
    index = np.arange(1, len(halves) - 1)

    def score(choice: tuple[int, int]) -> float:
        metre, first = choice
        on_beats = cues[(index - first) % 2 == 0].mean(axis=0) @ _BEAT_WEIGHTS
        on_downbeats = cues[(index - first) % (2 * metre) == 0].mean(axis=0) @ _DOWNBEAT_WEIGHTS
        return on_beats + on_downbeats + _COMMON_TIME_WEIGHT * (metre == 4)

    return max(((metre, first) for metre in metres for first in range(2 * metre)), key=score)


def _harmonic_change(notes: np.ndarray, times: np.ndarray, span: float) -> np.ndarray:
    """The cosine distance between the pitch classes `span` seconds before and after each time."""
    totals = notes.reshape(len(notes), -1, 12)[:, 1:5].sum(axis=1).cumsum(axis=0)
    frames = np.rint((times + np.array([[-span], [0], [span]])) * _NOTE_FPS).astype(int)
    before, after = np.diff(totals[frames.clip(0, len(notes) - 1)], axis=0)
    lengths = np.linalg.norm(before, axis=1) * np.linalg.norm(after, axis=1)
    return 1 - (before * after).sum(axis=1) / (lengths + 1e-9)
