"""The listener: a small network that reads a spectrogram for its beats, chords and tune.

Convolutions that are the same for every key find the notes. A transformer reads those over half a
minute, and tells the keys what it found. `examples/train_listener.py` trains it.
"""

import functools
import math
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
import torch.nn.functional as F
from safetensors.torch import load_file
from torch import Tensor, nn

from melody_hf.analysis.spectrogram import BANDS, BINS, LOWEST_PITCH, Spectrogram, tiles
from melody_hf.attention import attend, rotate, rotation
from melody_hf.threads import side_by_side

WEIGHTS = Path(__file__).with_name("listener.safetensors")
LOWEST_KEY, KEYS = 45, 56  # that a tune may use
LEVEL_FRAMES = 125  # over which the level is evened out
QUIETEST = 1.0  # about 35 dB under the working level; anything softer is not raised to it
HARMONICS = (1 / 2, 2 / 3, 1, 3 / 2, 2, 3, 4, 5, 6, 8)
WINDOW, MARGIN = 750, 75  # frames that it reads at once, and those at each end that are context
HEAD_SIZE, DROPOUT = 32, 0.1
Array = TypeVar("Array", Tensor, np.ndarray)


class Logits(NamedTuple, Generic[Array]):
    """For T frames of 40 ms."""

    beats: Array  # (2 T, 3): a beat; if so, that it starts a bar; if so, that it starts a section
    chords: Array  # (T, 2, 12): the root, among the pitch classes; and that each is in the chord
    tune: Array  # (T, KEYS, 2): each key against a rest; and if so, that its note starts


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
        hidden = self.convolution(self.norm(x)[:, :, None]).relu()[:, :, 0]
        return x + self.output(F.dropout(hidden, DROPOUT, self.training))


class AttentionBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = nn.LayerNorm(width)
        self.input, self.output = nn.Linear(width, 3 * width), nn.Linear(width, width)

    def forward(self, x: Tensor) -> Tensor:
        heads = self.input(self.norm(x)).unflatten(2, (3, -1, HEAD_SIZE))
        query, key, value = heads.permute(2, 0, 3, 1, 4)
        positions = rotation(torch.arange(x.shape[1], device=x.device), HEAD_SIZE, base=2000)
        attended = attend(rotate(query, positions), rotate(key, positions), value)
        return x + self.output(
            F.dropout(attended.transpose(1, 2).flatten(2), DROPOUT, self.training)
        )


class KeyBlock(nn.Module):
    """Each key looks at its neighbours, and at the most that any key has."""

    def __init__(self, width: int, dilation: tuple[int, int]) -> None:
        super().__init__()
        self.convolution = Convolution(width, dilation, keys=3)
        self.rivals = nn.Sequential(TemporalBlock(width, 3 * dilation[0]), nn.Linear(width, width))

    def forward(self, x: Tensor) -> Tensor:
        return x + self.convolution((x + self.rivals(_strongest(x))[:, :, None]).relu())


class Listener(nn.Module):
    def __init__(self, width: int = 192, key_width: int = 48, depth: int = 6) -> None:
        super().__init__()
        self.harmonics = nn.Linear(4 * len(HARMONICS), key_width)
        self.strokes, self.register = nn.Linear(2 * BANDS, key_width), nn.Linear(2, key_width)
        self.notes = nn.Sequential(*(KeyBlock(key_width, d) for d in ((1, 1), (2, 12), (1, 7))))
        self.summary = nn.Linear(key_width, 4)
        self.input = nn.Linear(4 * BANDS + BINS + 4 * KEYS + key_width, width)
        self.transformer = nn.Sequential()
        for layer in range(depth):
            self.transformer.extend([TemporalBlock(width, 2 ** (layer % 4)), AttentionBlock(width)])
        self.transformer.append(nn.LayerNorm(width))
        self.beats, self.chords = nn.Linear(width, 6), nn.Linear(width, 24)
        self.advice = nn.Linear(width, 2 * key_width)
        self.line = nn.Sequential(*(KeyBlock(key_width, d) for d in ((4, 2), (8, 3), (1, 12))))
        self.tune = nn.Linear(key_width, 2)

    def forward(self, heard: Spectrogram, with_tune: bool = True) -> Logits[Tensor]:
        """Of a batch. Without the tune, which takes a third of the time, it has no keys."""
        bands, pitches = _levels(heard.bands, 400), _levels(heard.pitches, 100) / 2
        strokes = 2 * _change(bands.reshape(len(bands), -1, BANDS)).relu().reshape(bands.shape)
        height = torch.linspace(-1, 1, KEYS, device=bands.device)
        keys = self.harmonics(_by_key(pitches)) + self.strokes(strokes)[:, :, None]
        keys = self.notes(keys + self.register(torch.stack([height, height**2], 1)))
        cues = bands / 4, strokes, pitches, self.summary(keys).flatten(2), _strongest(keys)
        frames = self.transformer(self.input(torch.cat(cues, 2)).float())
        gain, offset = self.advice(frames)[:, :, None].chunk(2, 3)
        line = (
            self.line(torch.addcmul(offset, keys, 1 + gain.tanh())) if with_tune else keys[:, :, :0]
        )
        return Logits(
            self.beats(frames).reshape(len(frames), -1, 3),
            self.chords(frames).unflatten(2, (2, 12)),
            self.tune(line),
        )


@functools.cache
def load_listener() -> Listener:
    with torch.device("meta"):  # which draws no random numbers
        listener = Listener()
    listener.load_state_dict(load_file(WEIGHTS), assign=True)
    return listener.float().eval()


@torch.no_grad()
def listen(heard: Spectrogram, with_tune: bool = True) -> Logits[np.ndarray]:
    """To one whole recording, in windows of equal length."""
    frames, listener = len(heard.bands), load_listener()
    # Gathering the windows in a list would fragment the heap, by 0.6 GB in an hour.
    whole = [torch.empty(frames, *shape) for shape in ((2, 3), (2, 12), (KEYS * with_tune, 2))]

    def listen_to(tile: tuple[slice, slice, slice]) -> None:
        read, kept, written = tile
        window = Spectrogram(heard.bands[None, read], heard.pitches[None, read])
        for output, logits in zip(whole, listener(window, with_tune), strict=True):
            output[written] = logits.reshape(read.stop - read.start, *output.shape[1:])[kept]

    count = max(1, math.ceil((frames - 2 * MARGIN) / (WINDOW - 2 * MARGIN)))
    side_by_side(listen_to, list(tiles(frames, MARGIN, math.ceil(frames / count))))
    beats, chords, tune = (each.numpy() for each in whole)
    return Logits(beats.reshape(-1, 3), chords, tune)


def _levels(magnitudes: Tensor, gain: float) -> Tensor:
    """Logarithms that do not depend on how loud the passage is."""
    energy = magnitudes.square().sum(2)[:, None]
    mean = F.avg_pool1d(energy, LEVEL_FRAMES, 1, LEVEL_FRAMES // 2, count_include_pad=False)
    return (magnitudes * (gain * (mean.mT + QUIETEST**2).rsqrt()) + 1).log()


def _strongest(keys: Tensor) -> Tensor:
    """(B, T, KEYS, D) -> (B, T, D). With `amax`, compiled training in bf16 gave NaN."""
    return keys.max(2).values if keys.requires_grad else keys.amax(2)


def _change(levels: Tensor) -> Tensor:
    return levels - F.pad(levels, (0, 0, 1, -1))


def _by_key(pitches: Tensor) -> Tensor:
    """(B, T, KEYS, 4 HARMONICS): the levels at and beside each one, and its change."""
    pitches = F.pad(pitches, (0, 2 * KEYS))
    change, columns = 2 * _change(pitches), []
    for harmonic in HARMONICS:
        first = 2 * (LOWEST_KEY - LOWEST_PITCH) + round(24 * math.log2(harmonic))
        reads = (pitches, first - 1), (pitches, first), (pitches, first + 1), (change, first)
        columns += [levels[..., at : at + 2 * KEYS : 2] for levels, at in reads]
    return torch.stack(columns, 3)
