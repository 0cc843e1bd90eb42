"""Two measures of mono 24 kHz audio that need no model: does it keep a beat, and a key?"""

import numpy as np

from melody_hf.audio.rates import ANALYSIS_RATE

SAMPLE_RATE = ANALYSIS_RATE
SHORTEST_SECONDS = 1.0

_ONSET_FFT, _ONSET_HOP = 1024, 240  # 100 frames a second
_BAND_STARTS = np.unique(np.geomspace(2, 480, 33).astype(int))  # FFT bins, from 47 Hz to 11 kHz
_SHORTEST_PERIOD, _LONGEST_PERIOD = 28, 199  # in frames: a beat at 214 bpm, and a bar at 120
_PITCH_FFT, _PITCH_HOP = 8192, 2048
_LOWEST_HERTZ, _HIGHEST_HERTZ = 100, 2000
_MAJOR_SCALE = (0, 2, 4, 5, 7, 9, 11)


def pulse(audio: np.ndarray) -> float:
    """The onsets' highest autocorrelation at the period of a beat or bar: 1 for a metronome."""
    bands = np.add.reduceat(_spectrogram(audio, _ONSET_FFT, _ONSET_HOP), _BAND_STARTS, axis=1)
    levels = np.log(bands + 0.1)
    rises = (levels[2:] - levels[:-2]).clip(min=0).mean(axis=1)
    rises -= rises.mean()
    count = len(rises)
    # A period must fit twice, or a few products would pass for a correlation.
    periods = np.arange(_SHORTEST_PERIOD, min(_LONGEST_PERIOD, count // 2) + 1)
    covariances = np.correlate(rises, rises, "full")[count - 1 + periods] / (count - periods)
    return float(covariances.max() / (rises.var() + 1e-12))


def in_key(audio: np.ndarray) -> float:
    """The share of the power from 100 Hz to 2 kHz on the best diatonic scale: 7/12 for noise."""
    return float(scale_shares(audio).max())


def scale_shares(audio: np.ndarray) -> np.ndarray:
    """That share for the major scale on each tonic, from A upwards."""
    power = pitch_classes(audio).mean(axis=0)
    # (tonics, classes).
    on_scale = np.isin((np.arange(12) - np.arange(12)[:, None]) % 12, _MAJOR_SCALE)
    return on_scale @ power / (power.sum() + 1e-12)


def pitch_classes(audio: np.ndarray) -> np.ndarray:
    """(frames, 12): the power from 100 Hz to 2 kHz on each pitch class, from A upwards."""
    power = np.square(_spectrogram(audio, _PITCH_FFT, _PITCH_HOP))
    hertz = np.arange(power.shape[1]) * SAMPLE_RATE / _PITCH_FFT
    bins = np.flatnonzero((hertz > _LOWEST_HERTZ) & (hertz < _HIGHEST_HERTZ))
    return power[:, bins] @ (np.rint(12 * np.log2(hertz[bins, None] / 440)) % 12 == np.arange(12))


def at_working_level(audio: np.ndarray) -> np.ndarray:
    """Float32 at -20 dBFS, so that no measure rewards loudness."""
    audio = np.asarray(audio, np.float32)
    if audio.ndim != 1 or audio.size == 0:
        raise ValueError(
            f"Give mono audio shaped (samples,), not {audio.shape}. Average its channels first."
        )
    return audio * np.float32(0.1 / (audio.std() + 1e-9))


def _spectrogram(audio: np.ndarray, size: int, hop: int) -> np.ndarray:
    audio = at_working_level(audio)
    if len(audio) < SHORTEST_SECONDS * SAMPLE_RATE:
        raise ValueError(
            f"Give at least {SHORTEST_SECONDS:g} s of audio at 24 kHz, not {len(audio)} samples."
        )
    starts = np.arange(0, len(audio) - size + 1, hop)
    return np.abs(np.fft.rfft(audio[starts[:, None] + np.arange(size)] * np.hanning(size)))
