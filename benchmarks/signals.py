"""What `following.py` reads from mono audio. It shares no code with the models that it judges."""

import numpy as np
from harness import RATE
from numpy.lib.stride_tricks import sliding_window_view
from scipy.ndimage import median_filter

FRAME_RATE = 50  # of `chroma` and `log_bands`
MAJOR_SCALE = np.array([0, 2, 4, 5, 7, 9, 11])
# Krumhansl and Kessler's (1982) ratings of each degree.
MAJOR_PROFILE = [6.35, 2.23, 3.48, 2.33, 4.38, 4.09, 2.52, 5.19, 2.39, 3.66, 2.29, 2.88]
MINOR_PROFILE = [6.33, 2.68, 3.52, 5.38, 2.60, 3.53, 2.54, 4.75, 3.98, 2.69, 3.34, 3.17]


def spectrogram(audio: np.ndarray, size: int, hop: int) -> np.ndarray:
    """Magnitudes, (frames, bins)."""
    frames = sliding_window_view(np.pad(audio, size // 2), size)[::hop]
    return np.abs(np.fft.rfft(frames * np.hanning(size)))


def correlation(first: np.ndarray, second: np.ndarray) -> float:
    """Over as many rows as both have."""
    return np.corrcoef(first[: len(second)].ravel(), second[: len(first)].ravel())[0, 1]


def chroma(audio: np.ndarray, lowest_hertz: float = 60, highest_hertz: float = 2000) -> np.ndarray:
    """(frames, 12): the spectrum's peaks on each pitch class, from C upwards."""
    magnitudes = spectrogram(audio, 4096, RATE // FRAME_RATE)
    peaks = (magnitudes - median_filter(magnitudes, (1, 15))).clip(min=0)
    hertz = np.fft.rfftfreq(4096, 1 / RATE)
    kept = (hertz > lowest_hertz) & (hertz < highest_hertz)
    classes = (np.rint(12 * np.log2(hertz[kept] / 440)).astype(int) + 9) % 12
    return peaks[:, kept] @ np.eye(12)[classes]


def span_means(frames: np.ndarray, seconds: float) -> np.ndarray:
    """The mean of each whole span, without its first tenth, where the last span still rings."""
    starts = np.arange(0, len(frames) / FRAME_RATE - 0.95 * seconds, seconds)
    firsts = np.rint(FRAME_RATE * (starts + 0.1 * seconds)).astype(int)
    ends = np.rint(FRAME_RATE * (starts + seconds)).astype(int)
    return np.stack([frames[first:end].mean(0) for first, end in zip(firsts, ends, strict=True)])


def fit(pitches: np.ndarray, profile: np.ndarray) -> float:
    """How well a set of pitches explains a chroma profile."""
    notes = np.isin(np.arange(12), pitches % 12)
    third_harmonics = 0.4 * np.roll(notes, 7)
    return correlation(notes + third_harmonics, np.sqrt(profile))


def best_triad(profile: np.ndarray) -> tuple[int, int]:
    """Its root, and its third in semitones."""
    triads = [(root, third) for root in range(12) for third in (3, 4)]
    return max(triads, key=lambda triad: fit(triad[0] + np.array([0, triad[1], 7]), profile))


def best_scale(profile: np.ndarray) -> int:
    """The tonic of the major key that has its notes."""
    return max(range(12), key=lambda tonic: fit(tonic + MAJOR_SCALE, profile))


def minorness(audio: np.ndarray) -> float:
    """How much better the best minor key fits than the best major one."""
    profile = chroma(audio).mean(0)
    minor, major = (
        max(correlation(np.roll(ratings, tonic), profile) for tonic in range(12))
        for ratings in (MINOR_PROFILE, MAJOR_PROFILE)
    )
    return minor - major


def percussive_share(audio: np.ndarray) -> float:
    """The share of the spectrum that is above 4 kHz, brief and broad, as drums are."""
    magnitudes = spectrogram(audio, 512, 240)
    broad, lasting = median_filter(magnitudes, (1, 17)), median_filter(magnitudes, (17, 1))
    is_high = np.fft.rfftfreq(512, 1 / RATE) > 3950
    return (broad - lasting).clip(min=0)[:, is_high].sum() / magnitudes.sum()


def levels(audio: np.ndarray, seconds: float) -> np.ndarray:
    """In dB, for each span of `seconds`. The last span ends with the audio."""
    size = round(seconds * RATE)
    spans = audio[len(audio) % size :].reshape(-1, size)
    return 10 * np.log10(np.square(spans).mean(1) + 1e-12)


def pulse_at(audio: np.ndarray, bpm: float) -> float:
    """The onsets' mean autocovariance at one, two and four beats."""
    magnitudes = spectrogram(0.1 * audio / audio.std(), 1024, RATE // 100)
    edges = np.unique(np.geomspace(2, 480, 33).astype(int))
    bands = np.log(np.add.reduceat(magnitudes, edges, axis=1) + 0.1)
    onsets = (bands[2:] - bands[:-2]).clip(min=0).mean(1)
    onsets -= onsets.mean()
    lags = [round(100 * beats * 60 / bpm) for beats in (1, 2, 4)]
    return np.mean([(onsets[lag:] * onsets[:-lag]).mean() for lag in lags])


def log_bands(audio: np.ndarray) -> np.ndarray:
    """(frames, bands): a log spectrogram on a scale of pitch, less each band's mean."""
    magnitudes = spectrogram(audio, 4096, RATE // FRAME_RATE)
    edges = np.unique(np.geomspace(8, 2000, 121).astype(int))
    floor = 0.64 * audio.std()
    bands = np.log(np.add.reduceat(magnitudes, edges, axis=1) + floor)
    return bands - bands.mean(0)
