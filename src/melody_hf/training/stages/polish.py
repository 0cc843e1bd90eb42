"""Polishing: a one-step student goes on learning from the music itself. Not in the paper.

Distillation can only bring the student level with its teacher. A plain error against the music
would teach it the blurred mean of all that might have been played. So it plays each window twice,
from two noises, and is rewarded for lying near the music and for differing from itself. That is the
energy score (Gneiting and Raftery 2007), which Gritsenko et al. (2020) applied to spectrograms.
"""

import copy
import math
from dataclasses import replace
from typing import ClassVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from melody_hf.data import PreparedDataset
from melody_hf.pipeline.melody import MeLoDyPipeline
from melody_hf.training.cache import FeatureCache
from melody_hf.training.stage import Batch, Draw, Recipe
from melody_hf.training.stages.distill import LOWEST_START, VARIATIONS, WINDOW_OPTIONS
from melody_hf.training.stages.dpd import (
    BASE_STUDENT,
    MINI_WINDOWS,
    SMALL_WINDOWS,
    DiffusionStage,
    compile_blocks,
)
from melody_hf.training.stages.vae import log_mel_of
from melody_hf.training.windows import masked_mean

HELD_EVERY = 4  # one example in so many also holds the other modes where they were
UNPROMPTED = 0.25  # the share of those that are guidance's second pass
LAGS = (2, 8)  # in the spectrogram's frames of 10 ms
TEXTURE_FRAMES = 32


def energy_score(real: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """It is least where the two draws are distributed as `real` is."""
    near = F.l1_loss(first, real) + F.l1_loss(second, real)
    return (near - F.l1_loss(first, second)) / 2


def heard_features(spectra: Tensor) -> dict[str, Tensor]:
    """What is scored of compressed magnitudes (B, frames, bins).

    Each number is scored alone. Without the changes and the means, mere flicker would pass for the
    variety between one performance and another.
    """
    mels = log_mel_of(spectra)
    changes = [mels - F.pad(mels.mT, (lag, 0), "replicate").mT[:, :-lag] for lag in LAGS]
    roughness = [mels.diff(dim=-1).abs(), *(change.abs() for change in changes)]
    qualities = torch.cat([mels, *(2 * each for each in roughness)], -1)
    return {
        "partials": spectra.clamp(min=1e-3),
        "log_mel": mels,
        "changes": torch.cat(changes, -1),
        "texture": F.avg_pool1d(qualities.mT, TEXTURE_FRAMES, ceil_mode=True),
        "timbre": qualities.mean(1),
    }


def _check_can_polish(pipe: MeLoDyPipeline) -> None:
    if pipe.vae.has_phase:
        raise ValueError(
            "Polishing needs a codec of magnitudes, as `mini` and `small` have. This one writes "
            "samples: use its student as examples/train_distill.py leaves it."
        )
    student = pipe.dpd.config.student
    if not student or student["num_inference_steps"] != 1:
        raise ValueError(
            "Polishing needs a DPD that is distilled to one step. First run "
            "examples/train_distill.py on it, with --student_steps 1."
        )


class PolishingStage(DiffusionStage):
    """Options:
    guidance: what the student is to have built in, beyond playing as the music does; 1 for none.
    The others are those of train_dpd.py.
    """

    name = "polish"
    outdates_student: ClassVar = False
    kinds: ClassVar = {"whole": 0.6, "continuation": 0.3, "inpainting": 0.1}
    recipes: ClassVar = {
        "paper": Recipe(96, 2e-4, 20_000, 10.0),
        "mini": Recipe(8, 5e-3, 1000, 10.0, "muon", options=MINI_WINDOWS),
        "small": Recipe(8, 5e-3, 1000, 10.0, "muon", options=SMALL_WINDOWS),
        "base": Recipe(8, 3e-3, 1500, 10.0, "muon", options=BASE_STUDENT),
        "tiny": Recipe(4, 2e-2, 20, 2.0, warmup_steps=2, options={"text_share": 0.5}),
    }
    option_defaults: ClassVar = {"guidance": 1.0, **WINDOW_OPTIONS}
    fixed_options: ClassVar = DiffusionStage.option_defaults | {"unconditional_share": 0.0}
    published: ClassVar = {}

    def __init__(
        self, pipe: MeLoDyPipeline, data: PreparedDataset, recipe: Recipe, cache: FeatureCache
    ) -> None:
        _check_can_polish(pipe)
        if (guidance := recipe.options.get("guidance", 1)) < 1:
            raise ValueError(f"--guidance must be at least 1, which is none, not {guidance}.")
        super().__init__(pipe, data, recipe, cache)
        # In lists, so that they are no submodules, and are neither trained nor saved.
        self._earlier = [copy.deepcopy(self.dpd).eval().requires_grad_(False)]
        self._decoder = [copy.deepcopy(pipe.vae.decoder).requires_grad_(False)]
        self.features = heard_features
        self.loss_weights = {
            "latents": 0.3,
            "partials": 3.0,
            "log_mel": 1.0,
            "changes": 0.5,
            "texture": 1.0,
            "timbre": 0.5,
            "ordinary": 2.0,
        }

    def example(self, draw: Draw) -> Batch:
        batch = super().example(draw)
        rows = len(batch["latents"])
        starts = draw.rng.uniform(LOWEST_START, math.pi / 2, rows)
        starts = np.where(draw.rng.random(rows) < VARIATIONS, starts, math.pi / 2)
        return batch | {
            "start": torch.from_numpy(starts).float()[:, None],
            "other_noise": draw.normal(*batch["noise"].shape),
            "coins": torch.from_numpy(draw.rng.random((rows, 2))).float(),
        }

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        real = self.pipe.vae.normalize(batch["latents"])
        for frozen in (*self._earlier, *self._decoder):
            frozen.to(real.device)
        played = self._played_twice(real, batch).chunk(2)
        heard = [self._heard(latents) for latents in (real, *played)]
        losses = {name: energy_score(*(each[name] for each in heard)) for name in heard[0]}
        few = {name: tensor[::HELD_EVERY] for name, tensor in batch.items()}
        return losses | {"ordinary": self._drift(few)}

    def _played_twice(self, real: Tensor, batch: Batch) -> Tensor:
        """(2B, D, L): the student's one step, as `denoise` takes it, less the `guidance`.

        To match the music after that is taken out, the student must learn to put it in.
        """
        conditions = replace(self.windows.conditions(batch), as_student=batch["conditioned"])
        angles = ((batch["angles"] > 0) * batch["start"]).repeat(2, 1)
        noise = torch.cat([batch["noise"], batch["other_noise"]])
        noisy = self.pipe.scheduler.add_noise(real.repeat(2, 1, 1), noise, angles)
        tokens, both = batch["tokens"].repeat(2, 1), conditions.followed_by(conditions)
        velocity = self.dpd(noisy, angles, tokens, conditions=both).sample.float()
        if (guidance := self.options["guidance"]) > 1:
            unprompted = replace(both, conditioned=~batch["conditioned"].repeat(2))
            without = self._earlier[0](noisy, angles, tokens, conditions=unprompted).sample
            velocity = torch.lerp(without.float(), velocity, 1 / guidance)
        clean = angles.cos()[:, None] * noisy - angles.sin()[:, None] * velocity
        return self.pipe.vae.confine(clean)

    def _heard(self, latents: Tensor) -> dict[str, Tensor]:
        spectra = self._decoder[0](self.pipe.vae.denormalize(latents))
        return {"latents": latents} | self.features(spectra.float())

    def _drift(self, batch: Batch) -> Tensor:
        """How far the ordinary mode, and the student with no prompt, are from where they began."""
        unprompted = batch["coins"][:, 0] < UNPROMPTED
        as_student = unprompted & (batch["coins"][:, 1] < 0.5)
        conditions = replace(
            self.windows.conditions(batch), conditioned=~unprompted, as_student=as_student
        )
        is_new = batch["angles"] > 0
        angles = torch.where(as_student[:, None], is_new * batch["start"], batch["angles"])
        latents = self.pipe.vae.normalize(batch["latents"])
        noisy = self.pipe.scheduler.add_noise(latents, batch["noise"], angles)
        target, predicted = (
            dpd(noisy, angles, batch["tokens"], conditions=conditions).sample.float()
            for dpd in (*self._earlier, self.dpd)
        )
        return masked_mean((predicted - target).square().mean(1), is_new)

    def compile_parts(self) -> None:
        compile_blocks(self.dpd)
        self.features = torch.compile(heard_features, dynamic=False)
