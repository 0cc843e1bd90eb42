"""Lending a recording's timbre to new music.

A small DPD plays even a recording's own tokens on the instruments of its corpus. So the new latents
are moved to the mean and covariance of the recording's, by the linear map that moves them least.
It knows nothing of when the recording played what, and it blurs the new notes a little.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from melody_hf.audio.loudness import SILENCE, gain_to_working_level, rms
from melody_hf.audio.rates import ANALYSIS_RATE, TOKEN_HOP, TOKEN_RATE
from melody_hf.audio.resample import resample
from melody_hf.models.codecs import Codec
from melody_hf.models.plan_sequence import PlanSequence
from melody_hf.music.plan import PARTS
from melody_hf.music.tracks import COLUMNS
from melody_hf.sampling.corrections.texture import NEAR_THE_END
from melody_hf.sampling.session import Models
from melody_hf.sampling.windows import Passage

STRENGTH = 0.75  # at 1 the likeness is greater, but the new notes blur far more
FLOOR = 0.3  # added to each variance, so that a direction with little in it is not blown up
ENOUGH, REMEMBERED = 125, 750  # frames; with fewer than enough, the map counts for less
CROSSFADE = 12  # frames, from one window's map to the next one's


class Map(NamedTuple):
    """What is added to latents (D, L)."""

    matrix: Tensor
    offset: Tensor

    def __call__(self, latents: Tensor) -> Tensor:
        return self.matrix @ latents + self.offset


class Timbre(NamedTuple):
    latents: Tensor  # (D, L): the recording's, on the CPU
    plans: PlanSequence  # of the new music
    parts: tuple[str, ...] = ()  # it holds only while all these play


def with_timbres(
    models: Models, passages: Iterable[Passage], timbres: Sequence[Timbre | None], start: float
) -> Iterator[Passage]:
    """Passages from the second `start` on. DPD never sees the change: it follows its own sound."""
    transfers = {
        row: (timbre.plans, TimbreTransfer(timbre.latents, timbre.parts))
        for row, timbre in enumerate(timbres)
        if timbre and not models.dpd.config.timbre_reference  # or else DPD has kept it
    }
    for passage in passages:
        latents = passage.latents.clone()
        for row, (plans, transfer) in transfers.items():
            latents[row] = transfer.apply(latents[row], plans.window(start, passage.length, ())[0])
        start += passage.length / TOKEN_RATE
        yield Passage(passage.tokens, latents)


class TimbreTransfer:
    """Moves one output's windows, in turn, towards the latents `target`."""

    def __init__(self, target: Tensor, parts: tuple[str, ...] = ()) -> None:
        self.target, self.parts = target, parts
        self.played: list[Tensor] = []  # the last frames where it held, unchanged
        self.last_map: Map | None = None

    def apply(self, latents: Tensor, tracks: Tensor) -> Tensor:
        """The next window (D, L), whose plan is `tracks` (T, TRACKS_SIZE)."""
        own = latents.cpu().float()
        weights = self._weights(tracks).repeat_interleave(own.shape[1] // len(tracks))
        self.played = [*self.played, *own.T[weights > 0.5]][-REMEMBERED:]
        if len(self.played) < 2:
            return latents
        new_map = transport(torch.stack(self.played, 1), self.target)
        change = new_map(own)
        if self.last_map is not None:
            share = (torch.arange(own.shape[1], device="cpu") / CROSSFADE).clamp(max=1)
            change = torch.lerp(self.last_map(own), change, share)
        self.last_map = new_map
        return (own + STRENGTH * weights * change).to(latents)

    def _weights(self, tracks: Tensor) -> Tensor:
        """(T,). A thin section must stay thin, and an ending must die away."""
        weights = (1 - tracks[:, COLUMNS["ending"]].amax(1) / NEAR_THE_END).clamp(min=0)
        for part in self.parts:
            weights = weights * tracks[:, COLUMNS["parts"].start + 1 + PARTS.index(part)]
        return weights


def timbre_latents(codec: Codec, mono: np.ndarray, device: torch.device) -> Tensor | None:
    """The latents (D, N) of samples at `ANALYSIS_RATE`.

    None for silence, and for a codec whose latents carry phase, which the map would distort.
    """
    if codec.has_phase or len(mono) < 2 * TOKEN_HOP or rms(mono) <= SILENCE:
        return None
    mono = mono * np.float32(gain_to_working_level(mono))
    mono = resample(mono, ANALYSIS_RATE, codec.sample_rate)
    audio = torch.from_numpy(mono).to(device).expand(1, codec.channels, -1)
    return codec.normalize(codec.encode(audio).latent_dist.mode())[0].cpu().float()


def transport(source: Tensor, target: Tensor) -> Map:
    """The optimal transport between Gaussians fitted to the frames of each, (D, frames)."""
    identity = torch.eye(len(source), device="cpu")
    own, wanted = (frames.cov() + FLOOR * identity for frames in (source, target))
    root, inverse_root = _power(own, 0.5), _power(own, -0.5)
    matrix = inverse_root @ _power(root @ wanted @ root, 0.5) @ inverse_root
    offset = target.mean(1, keepdim=True) - matrix @ source.mean(1, keepdim=True)
    trust = min(1, source.shape[1] / ENOUGH, target.shape[1] / ENOUGH)
    return Map(trust * (matrix - identity), trust * offset)


def _power(symmetric: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(symmetric)
    return vectors * values**exponent @ vectors.T
