"""The listener: two small networks that read a spectrogram, for the beats and for the tune.

`examples/train_listener.py` trains them on the corpus.
"""

import functools
import math
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from safetensors.torch import load_file
from torch import Tensor, nn

from melody_hf.analysis.spectrogram import BANDS, BINS, LOWEST_PITCH, Spectrogram, tiles

WEIGHTS = Path(__file__).with_name("listener.safetensors")
LOWEST_KEY, KEYS = 45, 56  # that a tune may use
LEVEL_FRAMES = 125  # over which the level is evened out
QUIETEST = 1.0  # about 35 dB under the working level; anything softer is not raised to it
CHANGE_SPANS = (3, 6, 12, 25, 50)  # frames on each side, over which the harmony is compared
HARMONICS = (1 / 2, 2 / 3, 1, 3 / 2, 2, 3, 4, 5, 6)
MARGIN = 150  # frames that a network sees on each side of one


class Convolution(nn.Linear):
    """Of (B, T, keys, D), over three frames and `keys` keys. Its weight is a matrix, for Muon."""

    def __init__(self, width: int, dilation: tuple[int, int], keys: int) -> None:
        super().__init__(3 * keys * width, width)
        self.dilation, self.keys = dilation, keys

    def forward(self, x: Tensor) -> Tensor:
        kernel = self.weight.unflatten(1, (3, self.keys, -1)).permute(0, 3, 1, 2)
        padding = self.dilation[0], self.dilation[1] * (self.keys // 2)
        mixed = F.conv2d(x.permute(0, 3, 1, 2), kernel, self.bias, 1, padding, self.dilation)
        return mixed.permute(0, 2, 3, 1)


class TemporalBlock(nn.Module):
    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.convolution = Convolution(width, (dilation, 1), keys=1)
        self.output = nn.Linear(width, width)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.output(self.convolution(self.norm(x)).relu())


class BeatNetwork(nn.Module):
    """A temporal convolutional network, on cues that do not depend on the key."""

    def __init__(self, width: int = 96) -> None:
        super().__init__()
        self.input = nn.Linear(3 * BANDS + BINS // 23 + 2 * len(CHANGE_SPANS), width)
        dilations = (1, 2, 4, 8, 16, 32, 1, 3, 6, 12, 24)
        self.blocks = nn.Sequential(*(TemporalBlock(width, each) for each in dilations))
        self.output = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, 4))

    def forward(self, heard: Spectrogram) -> Tensor:
        """(B, 2 T, 2): the logits of a beat in each 20 ms, and of its being a downbeat if so."""
        with torch.autocast("cpu", enabled=False):
            bands, pitches = _levels(heard.bands, 400), _levels(heard.pitches, 30)
            new_notes = _rise(pitches, 2).unflatten(2, (-1, 23)).mean(3)
            bass, chroma = pitches[..., :54], pitches[..., 40:160].unflatten(2, (-1, 24)).sum(2)
            changes = torch.cat([_changes(bass), _changes(chroma)], 2)
            cues = torch.cat([bands[..., :BANDS] / 4, _strokes(bands), 6 * new_notes, changes], 2)
        hidden = self.blocks(self.input(cues)[:, :, None])
        return self.output(hidden).reshape(len(cues), -1, 2)


class TuneBlock(nn.Module):
    """Each key looks at its neighbours, and at the most that any key has."""

    def __init__(self, width: int, dilation: tuple[int, int]) -> None:
        super().__init__()
        self.convolution = Convolution(width, dilation, keys=3)
        self.rivals = nn.Sequential(TemporalBlock(width, 3 * dilation[0]), nn.Linear(width, width))

    def forward(self, x: Tensor) -> Tensor:
        strongest = F.max_pool2d(x.permute(0, 3, 1, 2), (1, KEYS)).permute(0, 2, 3, 1)
        return x + self.convolution((x + self.rivals(strongest)).relu())


class TuneNetwork(nn.Module):
    """The same convolutions for every key, on the levels of its harmonics."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.input = nn.Linear(4 * len(HARMONICS), width)
        self.strokes = nn.Linear(2 * BANDS, width)
        self.register = nn.Linear(2, width)
        dilations = ((1, 1), (2, 2), (4, 5), (8, 3), (1, 12))
        self.blocks = nn.Sequential(*(TuneBlock(width, each) for each in dilations))
        self.output = nn.Linear(width, 2)

    def forward(self, heard: Spectrogram) -> Tensor:
        """(B, T, KEYS, 2): the logits of each key against a rest, and of its starting if so."""
        pitches = F.pad(_levels(heard.pitches, 100) / 2, (0, 2 * KEYS))
        rise, columns = 2 * (pitches - F.pad(pitches, (0, 0, 1, -1))), []
        for harmonic in HARMONICS:
            first = 2 * (LOWEST_KEY - LOWEST_PITCH) + round(24 * math.log2(harmonic))
            reads = (pitches, first - 1), (pitches, first), (pitches, first + 1), (rise, first)
            columns += [levels[..., at : at + 2 * KEYS : 2] for levels, at in reads]
        height = torch.linspace(-1, 1, KEYS)[:, None] ** torch.tensor([1, 2])
        strokes = self.strokes(_strokes(_levels(heard.bands, 400)))[:, :, None]
        hidden = self.input(torch.stack(columns, 3)) + strokes + self.register(height)
        return self.output(self.blocks(hidden))


class Listener(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.beats, self.tune = BeatNetwork(), TuneNetwork()


@functools.cache
def load_listener() -> Listener:
    with torch.device("meta"):  # which draws no random numbers
        listener = Listener()
    listener.load_state_dict(load_file(WEIGHTS), assign=True)
    return listener.float()


@torch.no_grad()
def logits_of(network: nn.Module, heard: Spectrogram) -> np.ndarray:
    """Its output for one whole recording, which it reads tile by tile."""
    outputs = []
    for read, kept, _ in tiles(len(heard.bands), MARGIN, size=1500):
        [logits] = network(Spectrogram(heard.bands[None, read], heard.pitches[None, read]))
        outputs.append(logits.unflatten(0, (read.stop - read.start, -1))[kept].flatten(0, 1))
    return torch.cat(outputs).float().numpy()


def _levels(magnitudes: Tensor, gain: float) -> Tensor:
    """Logarithms that do not depend on how loud the passage is."""
    energy = magnitudes.square().sum(2)[:, None]
    mean = F.avg_pool1d(energy, LEVEL_FRAMES, 1, LEVEL_FRAMES // 2, count_include_pad=False)
    return (magnitudes * (gain * (mean.mT + QUIETEST**2).rsqrt()) + 1).log()


def _rise(levels: Tensor, frames: int) -> Tensor:
    return (levels - F.pad(levels, (0, 0, frames, 0))[:, :-frames]).relu()


def _strokes(bands: Tensor) -> Tensor:
    """How much each band rises, in each half of the frame."""
    return 2 * _rise(bands.reshape(len(bands), -1, BANDS), 1).reshape(bands.shape)


def _changes(notes: Tensor) -> Tensor:
    """(B, T, spans): how far the notes after each frame are from those before it."""
    frames, reach = notes.shape[1], max(CHANGE_SPANS)
    totals = F.pad(notes - notes.mean(2, keepdim=True), (0, 0, reach + 1, reach)).cumsum(1)
    distances = []
    for span in CHANGE_SPANS:
        sums = totals[:, span:] - totals[:, :-span]
        sums = sums * (sums.square().sum(2, keepdim=True) + 0.1 * span**2).rsqrt()
        before, after = sums[:, reach - span :][:, :frames], sums[:, reach:][:, :frames]
        distances.append(4 * (after - before).norm(dim=2))
    return torch.stack(distances, 2)
