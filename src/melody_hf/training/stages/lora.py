"""A LoRA: the LM's and DPD's own losses, with only low-rank additions trained."""

from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from melody_hf.storage.hub import push_lora
from melody_hf.storage.lora import TARGETS, WEIGHT_NAME, add_adapter
from melody_hf.storage.previous import keep_file
from melody_hf.training.stage import Batch, Draw, Recipe, Stage
from melody_hf.training.stages.dpd import DiffusionStage
from melody_hf.training.stages.lm import LanguageModelStage

ADAPTER = "default"


class _Diffusion(DiffusionStage):
    outdates_student: ClassVar = False  # a LoRA leaves the weights, and applies to both modes


class LoraStage(Stage):
    """Options:
    rank: of the low-rank additions.
    text_share: the share of prompts that come from a clip's texts, and not from its audio.
    estimate_plans: for a model that follows a plan, find the key and chords of clips with none.
    """

    name = "lora"
    sources = DiffusionStage.sources
    blocks = LanguageModelStage.blocks + DiffusionStage.blocks
    recipes: ClassVar = {
        "paper": Recipe(8, 2e-4, 2000, 10.0, options={"text_share": 0.0}),
        "mini": Recipe(6, 2e-3, 600, 5.0, warmup_steps=10),
        "small": Recipe(6, 1.5e-3, 600, 5.0, warmup_steps=10),
        "base": Recipe(6, 1.5e-3, 600, 5.0, warmup_steps=10),
        "tiny": Recipe(4, 1e-2, 20, 2.0, warmup_steps=2),
    }
    option_defaults: ClassVar = {"rank": 16, "text_share": 0.6, "estimate_plans": True}

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.pipe.check_components()
        shared = {name: self.options[name] for name in ("text_share", "estimate_plans")}
        recipe = replace(self.recipe, options=shared)
        self.lm = LanguageModelStage(self.pipe, self.data, recipe, self.cache)
        self.dpd = _Diffusion(self.pipe, self.data, recipe, self.cache)
        self.parts = (self.lm, self.dpd)
        for component, targets in TARGETS.items():
            rank = self.options["rank"]
            add_adapter(getattr(self.pipe, component), ADAPTER, rank, rank, targets)
        self.loss_weights = {"tokens": 0.2, "beat": 0.01, "velocity": 1.0}

    def example(self, draw: Draw) -> Batch:
        return {
            f"{part.name}/{key}": value
            for part in self.parts
            for key, value in part.example(draw).items()
        }

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        losses: dict[str, Tensor] = {}
        for part in self.parts:
            prefix = f"{part.name}/"
            own = {key.removeprefix(prefix): batch[key] for key in batch if key.startswith(prefix)}
            losses |= part(own)
        return losses

    def compile_parts(self) -> None:
        for part in self.parts:
            part.compile_parts()

    def samples(self, clip: int) -> dict[str, np.ndarray]:
        return self.lm.samples(clip)

    def save(self, folder: Path, repo_id: str | None) -> None:
        keep_file(folder / WEIGHT_NAME)
        self.pipe.save_lora_weights(folder, ADAPTER)
        if repo_id:
            push_lora(folder, repo_id)
