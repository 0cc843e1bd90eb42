"""How the LM and DPD read a score's notes. Not in the paper.

A piano roll for each instrument would be nearly all zeros. So a window's roll has only the lanes in
which something sounds: a lane is one key of one instrument in one part.
"""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.music.note_tracks import KEYS, RELEASE
from melody_hf.music.plan import PARTS
from melody_hf.music.tracks import LOOK_AHEAD, MAX_INSTRUMENTS

TOKEN_SECONDS = 1 / TOKEN_RATE
# Triangles a token apart, which peak so long before an onset. Two neighbours' heights place the
# onset within its token.
ONSET_PEAKS = (LOOK_AHEAD, LOOK_AHEAD - TOKEN_SECONDS, 0.0)
WARNING = ONSET_PEAKS[0] + TOKEN_SECONDS  # seconds before its onset from which a note is read
HELD_DECAYS, RELEASE_DECAYS = (0.06, 0.3, 1.5), (0.12, 1.0)  # seconds
FEATURES = len(ONSET_PEAKS) + 1 + len(HELD_DECAYS) + len(RELEASE_DECAYS)
USUAL_VELOCITY = 100
LANE_SIZES = (1 + MAX_INSTRUMENTS, len(PARTS), 2 * KEYS)


class PlayerEmbedding(nn.Embedding):
    def reset_parameters(self) -> None:
        # Players must differ from the first step, or all that they play is summed as one.
        nn.init.normal_(self.weight, std=0.5)


class NoteEncoder(nn.Module):
    """A lane's features are embedded by its key, and multiplied by an embedding of who plays."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.keys = nn.Embedding(2 * KEYS, FEATURES * size)
        # Added to each other, so that an instrument can play a part that it never had in training.
        self.instruments = PlayerEmbedding(1 + MAX_INSTRUMENTS, size)
        self.parts = PlayerEmbedding(len(PARTS), size)
        self.known = nn.Linear(len(PARTS), size, bias=False)  # tells silence from the unknown
        nn.init.normal_(self.keys.weight, std=0.02)

    def forward(self, notes: Tensor, known_parts: Tensor, frames_per_token: int = 1) -> Tensor:
        """Notes (B, notes, NOTE_SIZE) and `known_parts` (B, T, parts) -> (B, L, size)."""
        known = known_parts.repeat_interleave(frames_per_token, 1)
        roll, lanes = piano_roll(notes, known, frames_per_token * TOKEN_RATE)
        windows, instruments, parts, keys = lanes
        players = 1 + self.instruments(instruments) + self.parts(parts)
        vectors = self.keys(keys).unflatten(1, (FEATURES, -1)) * players[:, None]
        sounds = self.known(known.to(vectors.dtype))
        # One product for the batch: each window's lanes are padded with silent ones.
        slots = torch.arange(len(windows), device=windows.device)
        slots = slots - torch.searchsorted(windows, windows)
        width = int(slots.max()) + 1 if len(slots) else 1

        def by_window(lanes: Tensor) -> Tensor:
            padded = sounds.new_zeros(len(notes) * width, *lanes.shape[1:])
            padded = padded.index_copy_(0, windows * width + slots, lanes.to(sounds.dtype))
            return padded.view(len(notes), width * FEATURES, -1)

        return torch.baddbmm(sounds, by_window(roll).mT, by_window(vectors))


def piano_roll(notes: Tensor, known: Tensor, rate: int) -> tuple[Tensor, list[Tensor]]:
    """(lanes, FEATURES, L) at `rate`; and each lane's window, instrument, part and key, in order.

    A note shows only in the frames where its part is `known` (B, L, parts).
    """
    length = known.shape[1]
    windows, places = notes.any(-1).nonzero().T
    starts, ends, keys, velocities, instruments, parts = notes[windows, places].long().T
    starts, ends = starts / 1000, ends / 1000
    first = ((starts - WARNING) * rate).floor().clamp(0, length).long()
    last = ((ends + RELEASE) * rate).ceil().clamp(0, length).long()
    counts = (last - first) * known.any(1)[windows, parts]

    names = _flat_index([windows, instruments, parts, keys])
    names, lanes = names.where(counts > 0, -1).unique(return_inverse=True)
    lanes, names = lanes - (names < 0).sum(), names[names >= 0]

    # One entry for each frame of each note.
    note = torch.repeat_interleave(counts)
    frames = torch.arange(len(note), device=note.device) + (last - counts.cumsum(0))[note]
    seconds = (frames + 0.5) / rate
    is_known = known.mT.flatten()[((windows * len(PARTS) + parts) * length)[note] + frames]
    gains = (velocities / USUAL_VELOCITY)[note] * is_known
    features = _features(seconds - starts[note], seconds - ends[note]).mul_(gains)
    # A key that is struck again replaces its own sound, and does not add to it.
    cells = ((lanes * length)[note] + frames).expand_as(features)
    roll = features.new_zeros(FEATURES, len(names) * length)
    roll.scatter_reduce_(1, cells, features, "amax")
    return roll.view(FEATURES, len(names), length).transpose(0, 1), _unflat_index(names)


def _features(since_onset: Tensor, since_release: Tensor) -> Tensor:
    """(FEATURES, entries), each from 0 to 1."""
    onsets = [1 - (since_onset + peak).abs() / TOKEN_SECONDS for peak in ONSET_PEAKS]
    # The share of a token that lies after the onset, and after the release.
    begun = (since_onset / TOKEN_SECONDS + 0.5).clamp(0, 1)
    released = (since_release / TOKEN_SECONDS + 0.5).clamp(0, 1)
    held = begun - released
    decays = [held * _decay(since_onset, seconds) for seconds in HELD_DECAYS]
    ringing = released * (1 - since_release / RELEASE).clamp(max=1)  # reaches zero with no step
    tails = [ringing * _decay(since_release, seconds) for seconds in RELEASE_DECAYS]
    return torch.stack([*onsets, held, *decays, *tails]).clamp_(min=0)


def _decay(since: Tensor, seconds: float) -> Tensor:
    # It stops short of denormal numbers, which make a CPU's products very slow.
    return (since / -seconds).clamp_(-20, 0).exp_()


def _flat_index(indices: Sequence[Tensor]) -> Tensor:
    flat = indices[0]
    for index, size in zip(indices[1:], LANE_SIZES, strict=True):
        flat = flat * size + index
    return flat


def _unflat_index(flat: Tensor) -> list[Tensor]:
    indices = []
    for size in reversed(LANE_SIZES):
        indices.append(flat % size)
        flat = flat // size
    return [flat, *reversed(indices)]
