"""The semantic tokenizer: pre-train the Conformer on masked audio, then cluster its states."""

from typing import Any, ClassVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from melody_hf.audio import descriptors
from melody_hf.models.clock import TOKEN_RATE
from melody_hf.models.semantic import TOKEN_HOP
from melody_hf.training.augment import in_a_room, recolour, transpose
from melody_hf.training.cache import weights_id
from melody_hf.training.kmeans import fit_centres
from melody_hf.training.stage import Batch, Draw, Recipe, Stage

GROUPS, ENTRIES, TARGET_SIZE, DISTRACTORS, TEMPERATURE = 2, 320, 256, 100, 0.1  # Wav2Vec2's own
FRAMES_PER_CENTRE = 8  # in each batch of k-means


class ContrastiveHead(nn.Module):
    """Wav2Vec2's task (Baevski et al. 2020): tell a masked frame's quantised features from other masked frames'.

    transformers' version draws its own noise, which a resumed or distributed run could not repeat. It also
    drops distractors that share the target's code, so that a codebook which collapses to one entry has no loss at all.
    """

    def __init__(self, feature_size: int, hidden_size: int) -> None:
        super().__init__()
        self.choose = nn.Linear(feature_size, GROUPS * ENTRIES)
        nn.init.normal_(
            self.choose.weight
        )  # sharp from the start, or the noise would pick the targets
        self.entries = nn.Parameter(torch.randn(GROUPS, ENTRIES, TARGET_SIZE // GROUPS))
        self.project_target, self.project_state = (
            nn.Linear(TARGET_SIZE, TARGET_SIZE),
            nn.Linear(hidden_size, TARGET_SIZE),
        )

    def forward(self, features: Tensor, states: Tensor, batch: Batch) -> dict[str, Tensor]:
        # What all frames share would give them all one code. With the usual eps, flat features would pass for diverse.
        changes = F.instance_norm(features.float().mT, eps=1e-10).mT
        logits = (
            self.choose(changes).float().unflatten(-1, (GROUPS, ENTRIES))
        )  # (B, T, groups, entries)
        soft = ((logits + batch["gumbel"]) / batch["softness"][:, None, None, None]).softmax(-1)
        codes = soft.argmax(-1)
        hard = F.one_hot(codes, ENTRIES) + soft - soft.detach()
        targets = self.project_target(torch.einsum("btge,ged->btgd", hard, self.entries).flatten(2))
        similarity = (
            F.normalize(self.project_state(states).float(), dim=-1)
            @ F.normalize(targets.float(), dim=-1).mT
        )
        own = torch.eye(codes.shape[1], dtype=torch.bool, device=codes.device)
        scores = (similarity.float() / TEMPERATURE).masked_fill(
            ~(own | batch["distractors"]), -torch.inf
        )
        errors = -scores.log_softmax(-1).diagonal(dim1=1, dim2=2)
        usage = logits.softmax(-1).mean(
            1
        )  # within each example, so that a batch may be split between processes
        perplexity = (-(usage * (usage + 1e-7).log()).sum(-1)).exp()
        masked = batch["masked"]
        return {
            "contrastive": ((errors * masked).sum(1) / masked.sum(1)).mean(),
            "diversity": 1 - perplexity.mean() / ENTRIES,
        }


class SemanticStage(Stage):
    """Option: `kmeans_batches`, each of eight frames for every centre."""

    name = "semantic"
    components = ("semantic_tokenizer",)
    blocks = ("Wav2Vec2ConformerEncoderLayer", "Wav2Vec2ConformerLayerNormConvLayer")
    option_defaults: ClassVar = {"kmeans_batches": 40}
    recipes: ClassVar = {
        "paper": Recipe(96, 5e-4, 400_000, 10.0, warmup_steps=32_000),
        "mini": Recipe(12, 3e-3, 1200, 2.56, "muon"),
        "tiny": Recipe(4, 5e-3, 20, 1.0, warmup_steps=2),
    }

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.model = model = self.pipe.semantic_tokenizer
        self.count = max(2, round(self.recipe.seconds * TOKEN_RATE))
        is_spectral = model.config.front_end == "spectral"
        self.head = (
            None
            if is_spectral
            else ContrastiveHead(model.projection.in_features, model.projection.out_features)
        )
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
        offered = torch.from_numpy(
            draw.rng.random((1, self.count, self.count)) < DISTRACTORS / int(masked.sum())
        )
        return {
            "audio": torch.from_numpy(self.crop(draw, length))[None],
            "masked": masked,
            "distractors": offered & masked[:, None],
            "gumbel": torch.from_numpy(
                draw.rng.gumbel(size=(1, self.count, GROUPS, ENTRIES))
            ).float(),
            "softness": torch.tensor([max(0.5, 2 * 0.999995**draw.step)]),
        }

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        features = self.model.features(batch["audio"])
        states = self.model.contextualize(features, batch["masked"])
        if self.head is not None:
            return self.head(features, states, batch)
        target = descriptors.describe(descriptors.analyse(batch["clean"]))
        return {"descriptors": (states.float() - target).square().sum(-1).mean()}

    def compile_parts(self) -> None:
        self.model.encoder.compile(dynamic=False)

    def finish(self, rng: np.random.Generator) -> None:
        clusters, length = self.model.config.num_clusters, self.count * TOKEN_HOP
        crops = max(1, FRAMES_PER_CENTRE * clusters // self.count)

        def next_batch() -> Tensor:
            audio = np.stack(
                [
                    self.crop(Draw(clip, 0, rng), length)
                    for clip in rng.choice(self.training_clips, crops)
                ]
            )
            return torch.cat(
                [self.model(rows.to(self.device)) for rows in torch.from_numpy(audio).split(8)]
            ).flatten(0, 1)

        generator = torch.Generator().manual_seed(int(rng.integers(2**62)))
        passes = (
            2 * self.data.lengths[self.training_clips].sum() // (crops * length)
        )  # two over a small data set
        batches = max(2, min(self.options["kmeans_batches"], passes))
        start = self.model.centres if self.is_fine_tuning else None
        self.model.centres.copy_(fit_centres(next_batch, clusters, batches, generator, start))
        self.model.config.weights_id = weights_id(self.model)
