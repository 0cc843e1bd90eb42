"""Wav2Vec2's pre-training task (Baevski et al. 2020), for the semantic tokenizer's Conformer."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from melody_hf.training.stage import Batch, Draw

GROUPS, ENTRIES, TARGET_SIZE, DISTRACTORS, TEMPERATURE = 2, 320, 256, 100, 0.1  # Wav2Vec2's own


def draw_contrasts(draw: Draw, masked: np.ndarray, is_stock: bool) -> Batch:
    """The task's random choices. transformers draws its own, which a resumed run cannot repeat.

    `distractors` (1, T, T) counts how often each frame is offered in place of each other frame.
    """
    count = len(masked)
    if is_stock:
        others = masked & ~np.eye(count, dtype=bool)
        offered = draw.rng.multinomial(DISTRACTORS, others / others.sum(1, keepdims=True))
    else:
        offered = masked & (draw.rng.random((count, count)) < DISTRACTORS / int(masked.sum()))
    return {
        "distractors": torch.from_numpy(offered)[None],
        "gumbel": torch.from_numpy(draw.rng.gumbel(size=(1, count, GROUPS, ENTRIES))).float(),
        "softness": torch.tensor([max(0.5, 2 * 0.999995**draw.step)]),
    }


class ContrastiveHead(nn.Module):
    """Tell a masked frame's quantised features from those of other masked frames.

    Unless it `is_stock`, it differs from transformers' in three ways. Each example's mean is taken
    out of the features, or a short run gives all frames one code. Distractors that share the
    target's code count, or such a collapsed codebook has no loss at all. And the codes' diversity
    is measured within each example, so that a batch may be split between processes.
    """

    def __init__(self, feature_size: int, hidden_size: int, is_stock: bool = False) -> None:
        super().__init__()
        self.is_stock = is_stock
        self.choose = nn.Linear(feature_size, GROUPS * ENTRIES)
        nn.init.normal_(self.choose.weight)  # sharp from the start, or noise would pick the targets
        self.entries = nn.Parameter(torch.randn(GROUPS, ENTRIES, TARGET_SIZE // GROUPS))
        self.project_target = nn.Linear(TARGET_SIZE, TARGET_SIZE)
        self.project_state = nn.Linear(hidden_size, TARGET_SIZE)

    def forward(self, features: Tensor, states: Tensor, batch: Batch) -> dict[str, Tensor]:
        logits, codes, targets = self.quantize(features, batch)
        predictions = F.normalize(self.project_state(states).float(), dim=-1)
        similarity = predictions @ F.normalize(targets.float(), dim=-1).mT  # (B, T, T)
        offered, masked = batch["distractors"].float(), batch["masked"]
        if self.is_stock:
            offered = offered * (codes[:, :, None] != codes[:, None]).any(-1)
        own = torch.eye(codes.shape[1], dtype=torch.bool, device=codes.device)
        scores = similarity.float() / TEMPERATURE + offered.masked_fill(own, 1).log()
        errors = -scores.log_softmax(-1).diagonal(dim1=1, dim2=2) * masked

        chances = logits.softmax(-1)
        if self.is_stock:
            contrastive = errors.sum() / masked.sum()
            usage = (chances * masked[..., None, None]).sum((0, 1)) / masked.sum()
        else:
            contrastive = (errors.sum(1) / masked.sum(1)).mean()
            usage = chances.mean(1)
        perplexity = (-(usage * (usage + 1e-7).log()).sum(-1)).exp()
        return {"contrastive": contrastive, "diversity": 1 - perplexity.mean() / ENTRIES}

    def quantize(self, features: Tensor, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """Logits (B, T, groups, entries), codes (B, T, groups), and targets (B, T, size)."""
        if not self.is_stock:  # with the usual eps, flat features would pass for diverse
            features = F.instance_norm(features.float().mT, eps=1e-10).mT
        logits = self.choose(features).float().unflatten(-1, (GROUPS, ENTRIES))
        soft = ((logits + batch["gumbel"]) / batch["softness"][:, None, None, None]).softmax(-1)
        codes = soft.argmax(-1)
        hard = F.one_hot(codes, ENTRIES) + soft - soft.detach()
        targets = torch.einsum("btge,ged->btgd", hard, self.entries).flatten(2)
        return logits, codes, self.project_target(targets)
