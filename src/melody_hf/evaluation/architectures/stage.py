"""DPD's training stage with another network in its place, which is scored and not saved."""

import json
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import torch
import torch.nn.functional as F
from accelerate.utils import send_to_device
from torch import Tensor

from melody_hf.data import PreparedDataset
from melody_hf.evaluation.architectures.baselines import Baseline, UNet1d, UNet2d, count_parameters
from melody_hf.evaluation.intervals import Estimate, bootstrap
from melody_hf.evaluation.results import provenance, stored, write_results
from melody_hf.pipeline.melody import MeLoDyPipeline
from melody_hf.training.cache import FeatureCache
from melody_hf.training.stage import Batch, Draw, Recipe
from melody_hf.training.stages.dpd import SHARES, DiffusionStage, draw_angles, rebuilt

BASELINES: dict[str, type[Baseline]] = {"unet-1d": UNet1d, "unet-2d": UNet2d}
SWITCHED_OFF: dict[str, dict[str, Any]] = {
    "no-near-identity": {"near_identity": False},
    "no-aligned-tokens": {"aligned_tokens": False},
    "no-style": {"style_size": 0},
    "no-beat-clock": {"beat_clock": False},
}
ROWS = ("dpd", *BASELINES, *SWITCHED_OFF, "only-chunks")
SCORES = "scores.json"
SCORED_EXAMPLES = 128
# AdamW throughout, as in the paper: Muon takes only linear layers, and would favour DPD.
ADAMW = {"steps": 1000, "optimizer": "adamw", "learning_rate": 1e-3}
SHORTER: dict[str, dict[str, Any]] = {
    "paper": {"steps": 100_000},
    "base": ADAMW,
    "small": ADAMW,
    "mini": ADAMW,
}


def si_snr(estimate: Tensor, target: Tensor) -> Tensor:
    """Scale-invariant signal-to-noise ratio in dB, along the last axis."""
    estimate, target = ((x - x.mean(-1, keepdim=True)).cpu() for x in (estimate, target))
    cosine = F.cosine_similarity(estimate.double(), target.double(), dim=-1)
    explained = cosine.square().clamp(1e-12, 1 - 1e-12)
    return 10 * (explained / (1 - explained)).log10()


class AblationStage(DiffusionStage):
    """Every row starts untrained, and sees the same clips in the same order."""

    row: ClassVar[str] = "dpd"
    recipes: ClassVar = {
        preset: replace(recipe, **SHORTER.get(preset, {}))
        for preset, recipe in DiffusionStage.recipes.items()
    }

    def __init__(
        self, pipe: MeLoDyPipeline, data: PreparedDataset, recipe: Recipe, cache: FeatureCache
    ) -> None:
        if not len(data.indices("validation")):
            raise ValueError(
                "The data has no held-out clips to score on. Give at least three recordings."
            )
        source = provenance(pipe)
        pipe.dpd = rebuilt(pipe.dpd.config, **SWITCHED_OFF.get(self.row, {}))
        super().__init__(pipe, data, recipe, cache)
        self.source, self.figures = source, dict[str, Estimate]()
        self.options["only_chunks"] |= self.row == "only-chunks"
        if self.row in BASELINES:
            self.dpd = BASELINES[self.row].as_large_as(pipe.dpd)

    def compile_parts(self) -> None:
        if self.row not in BASELINES:
            super().compile_parts()

    def samples(self, clip: int) -> dict[str, np.ndarray]:
        return {}

    def finish(self, rng: np.random.Generator) -> None:
        """Score on held-out examples, whose angles and noise depend on neither row nor seed."""
        clips, values, units = self.data.indices("validation"), defaultdict(list), []
        count = min(SCORED_EXAMPLES, 4 * len(clips))
        for index in range(count):
            clip = int(clips[index * len(clips) // count])
            example = self.example(Draw(clip, 0, np.random.default_rng([3, index])))
            example["conditioned"] = torch.ones(1, dtype=torch.bool)
            draw = Draw(clip, 0, np.random.default_rng([4, index]))
            error, improvement = self._denoise(example, draw, "chunks")
            values["velocity_mse"].append(error)
            values["si_snri"].append(improvement)
            kind = draw.rng.choice([kind for kind in SHARES if kind != "chunks"])
            values["sampling_velocity_mse"].append(self._denoise(example, draw, kind)[0])
            units.append(self.data.recording(clip))
        self.figures = {name: bootstrap(own, units) for name, own in values.items()}

    def _denoise(self, example: Batch, draw: Draw, kind: str) -> tuple[float, float]:
        """The velocity's squared error, and the gain in SI-SNR that one prediction brings."""
        scheduler, frames = self.pipe.scheduler, self.dpd.config.frames_per_token
        # A short clip is repeated to fill a window, which would make it easier. It is scored at its
        # own length.
        count = int(example["real"].sum())
        tokens, latents = example["tokens"][:, :count], example["latents"][..., : count * frames]
        own = {"tokens": tokens, "latents": latents}
        if "tracks" in example:
            by_token = example.keys() & {"tracks", "clock", "known_parts"}
            own |= {name: example[name][:, :count] for name in by_token}
        own["angles"] = draw_angles(draw, count, frames, kind)
        own["noise"] = draw.normal(*latents.shape)
        batch = send_to_device(example | own, self.device)
        angles, clean = batch["angles"], self.pipe.vae.normalize(batch["latents"])
        noisy = scheduler.add_noise(clean, batch["noise"], angles)
        conditions = self.windows.conditions(batch)
        velocity = self.dpd(noisy, angles, batch["tokens"], conditions=conditions).sample.float()
        error = velocity - scheduler.get_velocity(clean, batch["noise"], angles)
        estimate = angles.cos() * noisy - angles.sin() * velocity
        error, estimate, noisy, clean = (
            x[..., angles[0] > 0].flatten() for x in (error, estimate, noisy, clean)
        )
        return float(error.square().mean()), float(si_snr(estimate, clean) - si_snr(noisy, clean))

    def save(self, folder: Path, repo_id: str | None) -> None:
        log = (folder / "logs" / self.name / "losses.jsonl").read_text().splitlines()
        counts = {"parameters": count_parameters(self.dpd), "steps": json.loads(log[-1])["step"]}
        figures = {name: Estimate(count, 1, np.empty(0)) for name, count in counts.items()}
        figures |= self.figures
        system = {"name": self.row, "figures": stored(figures), "recipe": vars(self.recipe)}
        results = self.source | {"data": self.data.fingerprint, "systems": [system]}
        write_results(folder / SCORES, results)
