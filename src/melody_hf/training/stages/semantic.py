"""The semantic tokenizer: pre-train the Conformer on masked audio, then cluster its states."""

import itertools
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from melody_hf.audio.rates import TOKEN_HOP, TOKEN_RATE
from melody_hf.models.semantic import SemanticTokenizer, SemanticTokenizerConfig
from melody_hf.training.augment import in_a_room, recolour, transpose
from melody_hf.training.cache import weights_id
from melody_hf.training.kmeans import fit_centres
from melody_hf.training.stage import Batch, Draw, Recipe, Stage
from melody_hf.training.wav2vec2 import ContrastiveHead, draw_contrasts

FRAMES_PER_CENTRE = 8  # in each batch of k-means


class SemanticStage(Stage):
    """Options:
    kmeans_batches: each has eight frames for every centre.
    stock_loss: Wav2Vec2's loss as transformers computes it; see `ContrastiveHead`.
    batch_norm: start an untrained Conformer with its own BatchNorm.
    """

    name = "semantic"
    components = ("semantic_tokenizer",)
    blocks = ("Wav2Vec2ConformerEncoderLayer", "Wav2Vec2ConformerLayerNormConvLayer")
    option_defaults: ClassVar = {"kmeans_batches": 40, "stock_loss": False, "batch_norm": False}
    published: ClassVar = {"stock_loss": True, "batch_norm": True}
    recipes: ClassVar = {
        "paper": Recipe(96, 5e-4, 400_000, 10.0, warmup_steps=32_000),
        "mini": Recipe(12, 3e-3, 1200, 2.56, "muon"),
        "small": Recipe(12, 3e-3, 1500, 2.56, "muon", options={"kmeans_batches": 60}),
        "base": Recipe(12, 3e-3, 1500, 2.56, "muon", options={"kmeans_batches": 60}),
        "tiny": Recipe(4, 5e-3, 20, 1.0, warmup_steps=2),
    }

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        config = self.pipe.semantic_tokenizer.config
        if self.options["batch_norm"] and not config.batch_norm:
            self.check_untrained("--batch_norm")
            config = SemanticTokenizerConfig(**config.to_dict() | {"batch_norm": True})
            self.pipe.register_modules(semantic_tokenizer=SemanticTokenizer(config))
        self.model = model = self.pipe.semantic_tokenizer
        self.count = max(2, round(self.recipe.seconds * TOKEN_RATE))
        self.head = None
        if not model.spectral:
            sizes = model.projection.in_features, model.projection.out_features
            self.head = ContrastiveHead(*sizes, is_stock=self.options["stock_loss"])
        self.loss_weights = {"descriptors": 1.0, "contrastive": 1.0, "diversity": 0.1}

    def _spans(self, draw: Draw, chance: float, length: int) -> Tensor:
        starts = draw.rng.random(self.count) < chance
        starts[draw.start(self.count, length)] = True
        return torch.from_numpy(np.convolve(starts, np.ones(length))[: self.count] > 0)[None]

    def example(self, draw: Draw) -> Batch:
        length = self.count * TOKEN_HOP
        if self.head is None:
            clean = transpose(draw, self.crop(draw, length * 5 // 4), length)
            heard = in_a_room(draw, clean) if draw.chance(0.25) else clean
            return {
                "audio": torch.from_numpy(recolour(draw, heard, 1.4 * draw.rng.random()))[None],
                "clean": torch.from_numpy(clean)[None],
                "masked": self._spans(draw, 0.04, 2),
            }
        masked = self._spans(draw, 0.065, 10)
        contrasts = draw_contrasts(draw, masked[0].numpy(), self.options["stock_loss"])
        audio = torch.from_numpy(self.crop(draw, length))[None]
        return {"audio": audio, "masked": masked, **contrasts}

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        features = self.model.features(batch["audio"])
        states = self.model.contextualize(features, batch["masked"])
        if self.head is not None:
            return self.head(features, states, batch)
        target = self.model.spectral.describe(self.model.spectral.analyse(batch["clean"]))
        return {"descriptors": (states.float() - target).square().sum(-1).mean()}

    def compile_parts(self) -> None:
        self.model.encoder.compile(dynamic=False)

    def finish(self, rng: np.random.Generator) -> None:
        config, length = self.model.config, self.count * TOKEN_HOP
        crops = max(1, FRAMES_PER_CENTRE * config.num_clusters // self.count)

        def next_batch() -> Tensor:
            clips = rng.choice(self.training_clips, crops)
            audio = np.stack([self.crop(Draw(clip, 0, rng), length) for clip in clips])
            batches = torch.from_numpy(audio).split(8)
            return torch.cat([self.model(rows.to(self.device)) for rows in batches]).flatten(0, 1)

        generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
        # Two over a small data set.
        passes = 2 * self.data.lengths[self.training_clips].sum() // (crops * length)
        batches = max(2, min(self.options["kmeans_batches"], passes))
        # Every stream is fitted to the same batches.
        sources = itertools.tee((next_batch() for _ in itertools.count()), config.num_streams)
        for index, centres in enumerate(self.model.centres.chunk(config.num_streams)):
            parts = (states.chunk(config.num_streams, -1)[index] for states in sources[index])
            start = centres if self.is_fine_tuning else None
            centres.copy_(fit_centres(parts.__next__, len(centres), batches, generator, start))
        self.model.config.weights_id = weights_id(self.model)
