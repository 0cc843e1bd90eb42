"""What is played, more than how it sounds: pitch, onsets and loudness of 24 kHz audio at 25 Hz."""

import functools
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from melody_hf.audio.rates import ANALYSIS_RATE, TOKEN_HOP
from melody_hf.audio.spectra import log_mel, magnitudes, project

# MIDI numbers: fundamentals from E1 to B6, partials above them.
LOWEST_NOTE, NOTES, CANDIDATES = 28, 96, 68
CROSSOVER_NOTE = 60  # semitones under middle C need the longer window
HARMONICS = {0: 1.0, 12: 0.8, 19: 0.65, 24: 0.5, 28: 0.4}  # semitones above the fundamental: weight
CHROMA_WEIGHT = 0.7
MEL_BANDS, SUBFRAMES = 40, 4
ONSET_BANDS = (2, 5, 10, 12, 11)  # in mel bands: kick, bass and toms, notes, snare, cymbals
FEATURE_SIZE = NOTES + MEL_BANDS * SUBFRAMES
DESCRIPTOR_SIZE = CANDIDATES + 12 + len(ONSET_BANDS) + 1


class Spectra(NamedTuple):
    semitones: Tensor  # (B, T, NOTES) square roots of magnitudes
    mels: Tensor  # (B, T * SUBFRAMES, MEL_BANDS) logarithms

    def features(self) -> Tensor:
        """(B, T, FEATURE_SIZE), near unit scale: a network's input."""
        mels = self.mels.reshape(*self.semitones.shape[:2], -1)
        return torch.cat([4 * self.semitones, mels / 2], -1)


def analyse(audio: Tensor) -> Spectra:
    """`audio` is (B, T * TOKEN_HOP)."""
    low = project(magnitudes(audio, 4096, TOKEN_HOP), _semitone_filters(4096))
    high = project(magnitudes(audio, 2048, TOKEN_HOP), _semitone_filters(2048))
    split = CROSSOVER_NOTE - LOWEST_NOTE
    semitones = torch.cat([low[..., :split], high[..., split:]], -1).sqrt()
    return Spectra(semitones, subframe_mels(audio))


def subframe_mels(audio: Tensor) -> Tensor:
    return log_mel(audio, ANALYSIS_RATE, 768, TOKEN_HOP // SUBFRAMES, MEL_BANDS)


def harmonic_sum(partials: Tensor) -> Tensor:
    """(..., NOTES) -> (..., CANDIDATES): the weighted partials of each fundamental."""
    shifted = [weight * partials[..., up : up + CANDIDATES] for up, weight in HARMONICS.items()]
    return torch.stack(shifted).sum(0)


def onsets(mels: Tensor, subframes: int) -> Tensor:
    """(B, stretches, 5): the mean rise of each onset band, over stretches of `subframes`."""
    audible = torch.logaddexp(mels, mels.new_tensor(-1.0))
    before = F.pad(audible, (0, 0, 2, -2), mode="replicate")
    rise = (audible - before).clamp(min=0).unflatten(1, (-1, subframes)).mean(2)
    return torch.stack([band.mean(-1) for band in rise.split(ONSET_BANDS, -1)], -1)


def describe(spectra: Spectra) -> Tensor:
    """(B, T, DESCRIPTOR_SIZE), scaled so that a distance weighs notes over rhythm over level."""
    semitones, mels = spectra
    surroundings = F.avg_pool1d(semitones, 5, 1, 2, count_include_pad=False)
    # Bass peaks span several semitones.
    blur = 1 + (1 - torch.arange(NOTES, device=semitones.device) / 20).clamp(min=0)
    partials = blur * (semitones - surroundings).clamp(min=0)
    peaks, whole = partials.norm(dim=-1, keepdim=True), semitones.norm(dim=-1, keepdim=True)
    tonality = (4 * peaks / (whole + 0.05)).clamp(max=1).square()
    # A fundamental must itself be there.
    salience = harmonic_sum(partials).square() * partials[..., :CANDIDATES].sqrt()
    classes = partials[..., : NOTES - 24].square().unflatten(-1, (-1, 12)).sum(-2)
    notes = tonality * F.normalize(salience, dim=-1)
    chroma = CHROMA_WEIGHT * tonality * F.normalize(classes, dim=-1)
    rhythm = (2 * (onsets(mels, SUBFRAMES) - 0.05).clamp(min=0)).tanh()
    loudness = (semitones.pow(4).sum(-1, keepdim=True).sqrt() + 0.01).log()
    return torch.cat([notes, chroma, rhythm, 0.25 * (loudness + 1)], -1)


@functools.cache
def _semitone_filters(size: int) -> Tensor:
    hertz = torch.linspace(0, ANALYSIS_RATE / 2, size // 2 + 1, device="cpu")[:, None]
    centres = 440 * 2 ** ((torch.arange(NOTES) + LOWEST_NOTE - 69) / 12)
    widths = (0.05 * centres).clamp(min=ANALYSIS_RATE / size)
    return (1 - (hertz - centres).abs() / widths).clamp(min=0) * 4 / size
