"""The sound that DPD is asked to keep, if it has a `timbre_reference`.

In training that is 1 to 8 s from elsewhere in the same recording. Here it is a reference, the music
beside an edit, or what the same players sounded like when they first played.
"""

import numpy as np
import torch
from torch import Tensor

from melody_hf.audio.loudness import SILENCE, gain_to_working_level, rms
from melody_hf.audio.rates import ANALYSIS_RATE, TOKEN_RATE
from melody_hf.audio.resample import resample
from melody_hf.kernels.precision import autocast
from melody_hf.music.tracks import Lineup
from melody_hf.sampling.conditioning import Conditioning
from melody_hf.sampling.session import Models

SHORTEST, LONGEST = 1, 8  # seconds
EXCERPT = 24 * ANALYSIS_RATE  # DPD takes a mean over time, which more only steadies


def timbre_of(models: Models, mono: np.ndarray, gain: float | None = None) -> Tensor | None:
    """The latents (frames, D) of the middle of samples at `ANALYSIS_RATE`, on the CPU.

    None for silence or a scrap. `gain` takes their whole recording to the working level.
    """
    is_heard = len(mono) >= SHORTEST * ANALYSIS_RATE and rms(mono) > SILENCE
    if not (models.dpd.config.timbre_reference and is_heard):
        return None
    codec, mono = models.codec, middle(mono) * np.float32(gain or gain_to_working_level(mono))
    audio = torch.from_numpy(resample(mono, ANALYSIS_RATE, codec.sample_rate)).to(models.device)
    with autocast(models.device, "fp32" if codec.has_phase else models.precision):
        latents = codec.encode(audio.expand(1, codec.channels, -1)).latent_dist.mode()
    return codec.normalize(latents)[0].T.cpu().float()


def middle(mono: np.ndarray) -> np.ndarray:
    return mono[max(0, len(mono) - EXCERPT) // 2 :][:EXCERPT]


class TimbreMemory:
    """One output's. Its context is only 3 s, so without this DPD's sound would wander."""

    def __init__(self, frames_per_token: int) -> None:
        self._frame_rate = frames_per_token * TOKEN_RATE
        self._first_played: dict[Lineup, Tensor] = {}

    def timbre_at(self, row: Conditioning, seconds: float) -> Tensor | None:
        """(frames, D). None for players who have not been heard together."""
        if row.timbre is not None:
            return row.timbre
        lineup = _lineup(row, seconds)
        timbre = row.earlier_timbre(lineup) if row.earlier_timbre else None
        timbre = self._first_played.get(lineup) if timbre is None else timbre
        return timbre if timbre is None or len(timbre) >= SHORTEST * self._frame_rate else None

    def note(self, row: Conditioning, seconds: float, latents: Tensor) -> None:
        """The new `latents` (D, L), whose middle is at `seconds`."""
        lineup, frames = _lineup(row, seconds), latents.T.cpu().float()
        earlier = self._first_played.get(lineup, frames[:0])
        self._first_played[lineup] = torch.cat([earlier, frames])[: LONGEST * self._frame_rate]


def _lineup(row: Conditioning, seconds: float) -> Lineup:
    return row.plans.lineup_at(seconds) if row.plans else frozenset()
