"""How the LM and DPD read a plan's tracks. Not in the paper."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.models.clock import PERIODS_IN_BARS
from melody_hf.music.tracks import TRACKS_SIZE, Tracks


class TrackEncoder(nn.Module):
    """(B, T, TRACKS_SIZE) -> (B, T, size). The second layer can join a note to its instrument."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.first = nn.Linear(TRACKS_SIZE, size, bias=False)
        self.inner, self.outer = nn.Linear(size, size), nn.Linear(size, size, bias=False)

    def forward(self, tracks: Tensor) -> Tensor:
        hidden = self.first(tracks.to(self.first.weight.dtype))
        normalised = F.rms_norm(hidden, hidden.shape[-1:], eps=1e-3)
        return hidden + self.outer(F.gelu(self.inner(normalised)))


def token_times(start: float, count: int) -> np.ndarray:
    """The middle of each token of a window, in seconds."""
    return start + (np.arange(count) + 0.5) / TOKEN_RATE


def plan_clock(tracks: Tracks, times: np.ndarray) -> Tensor:
    """(T, 3): a clock for each token of a window at `times`, since a section may restart it."""
    speed, metre = tracks.speeds_at(times), tracks.plan.beats_per_bar or 4
    at_start = tracks.beats_at(times) - speed * token_times(0, len(times))
    position = at_start % (PERIODS_IN_BARS[0] * metre)
    return torch.tensor(np.stack(np.broadcast_arrays(position, speed, metre), -1)).float()
