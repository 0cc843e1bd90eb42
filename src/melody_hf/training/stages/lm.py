"""The semantic LM: next-token prediction, some of it across gaps and some without a prompt."""

from typing import Any, ClassVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.models.clock import beat_class
from melody_hf.models.lm import SemanticLM, SemanticLMConfig
from melody_hf.models.tokens import unpack
from melody_hf.sampling.windows import AFTER_TOKENS
from melody_hf.training.stage import Batch, Draw, Recipe, Stage
from melody_hf.training.windows import (
    UNCONDITIONAL,
    Windows,
    added_tracks,
    embed_centres,
    masked_mean,
)

SMALL_WINDOWS = {"text_share": 0.7, "corruption": 0.03}


def surprise(logits: Tensor, choices: Tensor) -> Tensor:
    """(B, T, V) and (B, T, streams) -> (B, T) nats, as the mean over the streams."""
    by_stream = logits.float().view(choices.numel(), -1)
    return F.cross_entropy(by_stream, choices.flatten(), reduction="none").view_as(choices).mean(-1)


class LanguageModelStage(Stage):
    """Options:
    text_share: the share of prompts that come from a clip's texts, and not from its audio.
    window_prompts: embed each window's own audio, and not its whole clip's.
    corruption: the share of input tokens swapped for others, to learn to recover from slips.
    gap_share: the share of examples that lead into known tokens, for inpainting and loops.
    unconditional_share: the share of examples with no prompt, for guidance on the LM.
    estimate_plans: for a model that follows a plan, find the key and chords of clips with none.
    plan_tracks: start an untrained LM that follows a plan, at any size. DPD needs it too.
    note_tracks: likewise, one that also plays a score's notes.
    """

    name = "lm"
    components = ("lm",)
    sources = ("semantic_tokenizer", "mulan")
    blocks = ("LlamaDecoderLayer",)
    recipes: ClassVar = {
        "paper": Recipe(96, 3e-4, 400_000, 10.0, warmup_steps=2000, weight_decay=0.1),
        "large": Recipe(
            128, 4e-4, 25_000, 10.0, warmup_steps=2000, weight_decay=0.1, options=SMALL_WINDOWS
        ),
        "mini": Recipe(16, 3e-3, 3500, 10.0, "muon", weight_decay=0.1, options=SMALL_WINDOWS),
        "small": Recipe(24, 2.5e-3, 30_000, 10.0, "muon", weight_decay=0.1, options=SMALL_WINDOWS),
        "base": Recipe(24, 2.5e-3, 30_000, 10.0, "muon", weight_decay=0.1, options=SMALL_WINDOWS),
        "tiny": Recipe(4, 5e-3, 20, 2.0, warmup_steps=2, options={"text_share": 0.5}),
    }
    option_defaults: ClassVar = {
        "text_share": 0.0,
        "window_prompts": False,
        "corruption": 0.0,
        "gap_share": 0.3,
        "estimate_plans": True,
        "plan_tracks": False,
        "note_tracks": False,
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
        if tracks := added_tracks(self, self.pipe.lm.config):
            config = self.pipe.lm.config.to_dict() | tracks
            self.pipe.register_modules(lm=SemanticLM(SemanticLMConfig(**config)))
        self.lm = self.pipe.lm
        self.windows = Windows(self, self.lm.config)
        self.loss_weights = {"tokens": 1.0, "beat": 0.05, "expert": 0.3}

    def begin(self) -> None:
        if not self.is_fine_tuning:
            for table in (self.lm.llama.embed_tokens.weight, self.lm.head.weight):
                embed_centres(table, self.pipe.semantic_tokenizer.centred_vocabulary(), 0.03)
        self.lm.config.instruments = self.windows.instruments
        self.lm.config.trained_with = self.provenance()

    def example(self, draw: Draw) -> Batch:
        count = max(4, round(self.recipe.seconds * TOKEN_RATE))
        _, window = self.windows.draw(draw, count)
        ahead = 0
        if draw.chance(self.options["gap_share"]):
            ahead = int(draw.rng.integers(1, min(AFTER_TOKENS, count // 2) + 1))
            window["real"][0, -ahead - 1] = False  # the first token after the gap is in sight
        return window | {
            "inputs": self.windows.corrupted(draw, window["tokens"], self.options["corruption"]),
            "ahead": torch.tensor([ahead]),
            "beat": torch.tensor([beat_class(self.data.beat(draw.clip))]),
        }

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        conditions = self.windows.conditions(batch)
        output = self.lm(batch["inputs"], ahead=batch["ahead"], conditions=conditions)
        choices = unpack(batch["tokens"], *self.windows.vocabulary)
        losses = {"tokens": masked_mean(surprise(output.logits, choices), batch["real"])}
        if self.lm.expert is not None:
            logits = self.lm.expert(output.offsets)
            losses["expert"] = masked_mean(surprise(logits, choices), batch["real"])
        if output.beat_logits is not None:
            losses["beat"] = F.cross_entropy(output.beat_logits.float(), batch["beat"])
        return losses

    def compile_parts(self) -> None:
        for layer in self.lm.llama.layers:
            layer.compile(dynamic=False)

    def samples(self, clip: int) -> dict[str, np.ndarray]:
        if not self.pipe.dpd.config.trained_with:
            return {}
        text, generator = self.data.texts(clip)[0], torch.Generator().manual_seed(0)
        rate = self.data.sample_rate
        music = self.pipe(text, 5, generator=generator, sample_rate=rate, channels=1)
        return {"from_text": np.asarray(music[0])[0, 0]}
