"""The semantic LM: next-token prediction, some of it across gaps and some without a prompt."""

from typing import Any, ClassVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.models.clock import beat_class
from melody_hf.sampling.windows import AFTER_TOKENS
from melody_hf.training.stage import Batch, Draw, Recipe, Stage
from melody_hf.training.windows import UNCONDITIONAL, Windows, embed_centres, masked_mean


class LanguageModelStage(Stage):
    """Options:
    text_share: the share of prompts that come from a clip's texts, and not from its audio.
    window_prompts: embed each window's own audio, and not its whole clip's.
    corruption: the share of input tokens swapped for others, to learn to recover from slips.
    gap_share: the share of examples that lead into known tokens, for inpainting and loops.
    unconditional_share: the share of examples with no prompt, for guidance on the LM.
    """

    name = "lm"
    components = ("lm",)
    sources = ("semantic_tokenizer", "mulan")
    blocks = ("LlamaDecoderLayer",)
    recipes: ClassVar = {
        "paper": Recipe(96, 3e-4, 400_000, 10.0, warmup_steps=2000, weight_decay=0.1),
        "mini": Recipe(
            16,
            3e-3,
            3500,
            10.0,
            "muon",
            weight_decay=0.1,
            options={"text_share": 0.7, "corruption": 0.03},
        ),
        "tiny": Recipe(4, 5e-3, 20, 2.0, warmup_steps=2, options={"text_share": 0.5}),
    }
    option_defaults: ClassVar = {
        "text_share": 0.0,
        "window_prompts": False,
        "corruption": 0.0,
        "gap_share": 0.3,
        "unconditional_share": UNCONDITIONAL,
    }
    published: ClassVar = {
        "text_share": 0.0,
        "window_prompts": True,
        "corruption": 0.0,
        "gap_share": 0.0,
        "unconditional_share": 0.0,
    }

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.lm, self.windows = self.pipe.lm, Windows(self, self.options["text_share"])
        self.loss_weights = {"tokens": 1.0, "beat": 0.05}

    def begin(self) -> None:
        if not self.is_fine_tuning:
            for table in (self.lm.llama.embed_tokens.weight, self.lm.head.weight):
                embed_centres(table, self.pipe.semantic_tokenizer.centres, 0.03)
        self.lm.config.trained_with = self.provenance()

    def example(self, draw: Draw) -> Batch:
        count = max(4, round(self.recipe.seconds * TOKEN_RATE))
        _, window = self.windows.draw(draw, count)
        ahead = 0
        if draw.chance(self.options["gap_share"]):
            ahead = int(draw.rng.integers(1, min(AFTER_TOKENS, count // 2) + 1))
            window["real"][0, -ahead - 1] = False  # the first token after the gap is in sight
        swapped = torch.from_numpy(draw.rng.random(count) < self.options["corruption"])
        return window | {
            "inputs": torch.where(
                swapped, window["tokens"][:, draw.rng.permutation(count)], window["tokens"]
            ),
            "ahead": torch.tensor([ahead]),
            "beat": torch.tensor([beat_class(self.data.beat(draw.clip))]),
        }

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        conditions = self.windows.conditions(batch)
        output = self.lm(batch["inputs"], ahead=batch["ahead"], conditions=conditions)
        errors = F.cross_entropy(
            output.logits.flatten(0, 1).float(), batch["tokens"].flatten(), reduction="none"
        )
        losses = {"tokens": masked_mean(errors.view_as(batch["tokens"]), batch["real"])}
        if output.beat_logits is not None:
            losses["beat"] = F.cross_entropy(output.beat_logits.float(), batch["beat"])
        return losses

    def compile_parts(self) -> None:
        for layer in self.lm.llama.layers:
            layer.compile(dynamic=False)

    def samples(self, clip: int) -> dict[str, np.ndarray]:
        if not self.pipe.dpd.config.trained_with:
            return {}
        music = self.pipe(self.data.texts(clip)[0], 5, generator=torch.Generator().manual_seed(0))
        return {"from_text": np.asarray(music[0])[0, 0]}
