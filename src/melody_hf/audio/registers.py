"""What is played, in four streams at 25 Hz: the bass, the middle, the top, and the rhythm.

`descriptors.py` describes a frame as a whole, and one token cannot hold a bass note, a chord, a
tune and a drum stroke at once. Here each gets a token of its own.
"""

import itertools

import torch
import torch.nn.functional as F
from torch import Tensor

from melody_hf.audio import descriptors
from melody_hf.audio.descriptors import CROSSOVER_NOTE, LOWEST_NOTE, NOTES, SUBFRAMES, Spectra
from melody_hf.audio.rates import ANALYSIS_RATE, TOKEN_HOP
from melody_hf.audio.spectra import power, stft

EDGES = (28, 51, 67, 96)  # MIDI numbers at which the registers begin, and the last one ends
STREAMS, STREAM_SIZE = 4, 29  # each stream is padded to the widest
DESCRIPTOR_SIZE = STREAMS * STREAM_SIZE
LOUD_NOTES = (0.5, 0.3, 0.15)  # the salience of a full note in each register, at the working level
FAINTEST = 0.08  # of a full note's strength; anything under it is noise


def analyse(audio: Tensor) -> Spectra:
    """`audio` is (B, T * TOKEN_HOP)."""
    return Spectra(partials(audio), descriptors.subframe_mels(audio))


def partials(audio: Tensor, tuning: float = 0.0) -> Tensor:
    """(B, T, NOTES): the square root of the spectral peaks in each semitone, `tuning` cents up."""
    low = _peaks(audio, 4096, LOWEST_NOTE, CROSSOVER_NOTE, tuning)
    high = _peaks(audio, 2048, CROSSOVER_NOTE, LOWEST_NOTE + NOTES, tuning)
    return torch.cat([low, high], -1).sqrt()


def salience(partials: Tensor) -> Tensor:
    """(..., notes from `LOWEST_NOTE`): how well each one explains the partials as a fundamental."""
    return descriptors.harmonic_sum(partials).square() * partials[..., : descriptors.CANDIDATES]


def describe(spectra: Spectra) -> Tensor:
    """(B, T, DESCRIPTOR_SIZE): the streams side by side."""
    sizes = [high - low for low, high in itertools.pairwise(EDGES)]
    streams = []
    for notes, loud in zip(salience(spectra.semitones).split(sizes, -1), LOUD_NOTES, strict=True):
        strength = (notes.norm(dim=-1, keepdim=True) / loud).pow(1 / 3) - FAINTEST
        streams.append(F.normalize(notes, dim=-1) * (2.5 * strength.clamp(min=0)).tanh())
    streams.append(_rhythm(spectra.mels))
    return torch.cat([F.pad(each, (0, STREAM_SIZE - each.shape[-1])) for each in streams], -1)


def _rhythm(mels: Tensor) -> Tensor:
    """The onsets in five bands for each half of the frame, and the level of the lows and highs."""
    onsets = descriptors.onsets(mels, SUBFRAMES // 2).unflatten(1, (-1, 2)).flatten(2)
    strokes = (1.5 * (onsets - 0.1).clamp(min=0)).tanh()
    levels = mels.unflatten(1, (-1, SUBFRAMES)).mean(2)
    lows, highs = (band.logsumexp(-1, keepdim=True) for band in levels.split(28, -1))
    return torch.cat([strokes, 0.2 * (lows - 4), 0.1 * highs], -1)


def _peaks(audio: Tensor, size: int, lowest: int, end: int, tuning: float) -> Tensor:
    """How far the peaks stand above their surroundings, for the notes from `lowest` up to `end`."""
    bins = int(440 * 2 ** ((end - 69) / 12) * size / ANALYSIS_RATE) + 4
    spectrum = stft(audio, size, TOKEN_HOP)[..., :bins]
    magnitude = (power(spectrum) + 1e-12).sqrt() * (4 / size)
    far_below, _, below, centre, above, _, far_above = magnitude.unfold(-1, 7, 1).unbind(-1)
    height = (centre - (far_below + far_above)).clamp(min=0) * (centre > below) * (centre >= above)
    offset = 2 * (above - below) / (below + 2 * centre + above)  # exact for a Hann window
    place = torch.arange(3, bins - 3, device=audio.device) + offset
    note = (69 - tuning / 100 + 12 * (place * (ANALYSIS_RATE / size / 440)).log2()).round().long()
    # Notes outside the range land in an extra column on either side.
    columns = height.new_zeros(*height.shape[:-1], end - lowest + 2)
    columns.scatter_add_(-1, note.clamp(lowest - 1, end) - (lowest - 1), height)
    return columns[..., 1:-1]
