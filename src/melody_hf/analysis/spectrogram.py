"""What the listener reads of a recording: two spectra, and the tuning that one of them follows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from melody_hf.audio.loudness import gain_to_working_level
from melody_hf.audio.rates import ANALYSIS_RATE, TOKEN_HOP
from melody_hf.audio.spectra import mel_filters, power, stft

BANDS, BAND_FFT = 40, 1024
LOWEST_PITCH, BINS, PITCH_FFT = 28, 184, 2048  # two bins to a semitone, up to 8 kHz
TUNING_FFT, TUNING_FRAMES = 4096, 300
TILE = 750  # frames that are worked on at once, so that memory does not grow with the length


class Spectrogram(NamedTuple):
    """Magnitudes in T frames of 40 ms, at the working level."""

    bands: Tensor  # (..., T, 2 * BANDS): mels, for each half of the frame
    pitches: Tensor  # (..., T, BINS)


def spectrogram(mono: np.ndarray, tuning: float = 0.0) -> Spectrogram:
    """Of (N,) samples at `ANALYSIS_RATE`, which are `tuning` cents sharp."""
    frames, gain = -(-len(mono) // TOKEN_HOP), gain_to_working_level(mono)
    mels, semitones = mel_filters(BAND_FFT, BANDS, ANALYSIS_RATE), _pitch_filters(tuning)
    bands, pitches = torch.empty(frames, 2 * BANDS), torch.empty(frames, BINS)
    for read, kept, written in tiles(frames, margin=1):
        samples = mono[read.start * TOKEN_HOP : read.stop * TOKEN_HOP]
        audio = torch.from_numpy(gain * np.pad(samples, (0, -len(samples) % TOKEN_HOP)))
        short, long = stft(audio, BAND_FFT, TOKEN_HOP // 2), stft(audio, PITCH_FFT, TOKEN_HOP)
        bands[written] = (power(short) @ mels).view(-1, 2 * BANDS)[kept]
        pitches[written] = power(long[kept, : len(semitones)]) @ semitones
    return Spectrogram(bands.sqrt_(), pitches.sqrt_())


def tiles(frames: int, margin: int, size: int = TILE) -> Iterator[tuple[slice, slice, slice]]:
    """The frames to read with their margins, those of them to keep, and where these belong."""
    for start in range(0, frames, size):
        first, end = max(0, start - margin), min(frames, start + size)
        read = slice(first, min(frames, end + margin))
        yield read, slice(start - first, end - first), slice(start, end)


def find_tuning(mono: np.ndarray) -> float:
    """The cents, from -50 to 50, by which the spectrum's peaks lie above those of A = 440 Hz."""
    if len(mono) < TUNING_FFT:
        return 0.0
    frames = np.lib.stride_tricks.sliding_window_view(mono, TUNING_FFT)
    frames = frames[:: max(TUNING_FFT // 2, len(frames) // TUNING_FRAMES)]
    spectra = np.abs(np.fft.rfft(frames * np.hanning(TUNING_FFT)))[:, : TUNING_FFT // 8]
    below, centre, above = spectra[:, :-2], spectra[:, 1:-1], spectra[:, 2:]
    rows, bins = np.nonzero((centre > below) & (centre >= above) & (centre > 4 * centre.mean()))
    below, centre, above = below[rows, bins], centre[rows, bins], above[rows, bins]
    places = bins + 1 + 2 * (above - below) / (below + 2 * centre + above)  # exact for Hann's
    semitones = 12 * np.log2(places * ANALYSIS_RATE / TUNING_FFT / 440)
    weights = centre * np.sqrt(places)  # a low peak's pitch is the least sure
    return float(np.angle(weights @ np.exp(2j * np.pi * semitones)) / (2 * np.pi) * 100)


def _pitch_filters(tuning: float) -> Tensor:
    """(FFT bins, BINS) triangles, which rise by 3 dB an octave so that the bass does not rule."""
    hertz = 440 * 2 ** ((LOWEST_PITCH + torch.arange(BINS) / 2 + tuning / 100 - 69) / 12)
    centres = hertz * PITCH_FFT / ANALYSIS_RATE
    widths = (centres * (2 ** (1 / 24) - 1)).clamp(min=1)
    bins = torch.arange(int(centres[-1] + widths[-1]) + 1)[:, None]
    return (1 - (bins - centres).abs() / widths).clamp(min=0) * hertz / 440
