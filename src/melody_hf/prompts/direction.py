"""What a batch is asked to play from a given time on."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from melody_hf.models.conditions import Conditions
from melody_hf.models.mulan import MuLanModel, MuLanTokens
from melody_hf.prompts.featuring import features_of
from melody_hf.prompts.forms import Blend

# The share of what a prompt has in common with its negative that is taken out of it.
# Guidance alone barely moves the music away from a negative prompt.
AVOIDANCE = 0.6


class Direction(NamedTuple):
    seconds: float
    prompt_embeds: Tensor  # (B, E)
    negative_prompt_embeds: Tensor  # (B, E), zero in rows that have no negative prompt
    target: Tensor  # (B, E): the prompt, moved away from the negative
    wanted: Conditions
    avoided: Conditions  # for guidance: the negative prompt, or else no prompt
    bpms: list[float | None]
    texts: list[Blend]  # for the planner; empty in a row that has none
    names: list[dict[str, Tensor]]  # the embeddings of the instruments that each row names
    features: list[dict[str, MuLanTokens]]  # the prompts that bring those forward
    textures: list[Tensor | None]  # in rows that follow a reference alone; see `texture.py`
    plays_on: list[bool]  # rows that ask only for more of a recording; see `groove.py`, `timbre.py`

    def rows(self, rows: list[int]) -> "Direction":
        index = torch.tensor(rows)
        return Direction(
            self.seconds,
            self.prompt_embeds[index],
            self.negative_prompt_embeds[index],
            self.target[index],
            self.wanted.rows(index),
            self.avoided.rows(index),
            [self.bpms[row] for row in rows],
            [self.texts[row] for row in rows],
            [self.names[row] for row in rows],
            [self.features[row] for row in rows],
            [self.textures[row] for row in rows],
            [self.plays_on[row] for row in rows],
        )

    def featuring(self, players: Sequence[Sequence[str]]) -> Conditions:
        """`wanted`, with the first of each row's `players` that its prompt names brought out."""
        codes, vectors = (each.clone() for each in self.wanted.prompt)
        for row, (names, features) in enumerate(zip(players, self.features, strict=True)):
            if named := [features[name] for name in names if name in features]:
                codes[row], vectors[row] = named[0].codes[0], named[0].vectors[0]
        return self.wanted.with_prompt(MuLanTokens(codes, vectors))


def make_direction(
    mulan: MuLanModel,
    seconds: float,
    prompts: Tensor,
    negatives: Tensor,
    bpms: list[float | None],
    texts: list[Blend],
    names: list[dict[str, Tensor]],
) -> Direction:
    """Quantise the embeddings (B, E) of the prompts and the negative prompts."""
    shared = (prompts * negatives).sum(-1, keepdim=True).clamp(min=0)
    moved = F.normalize(prompts - AVOIDANCE * shared * negatives)
    target = torch.where(shared > 0, moved, prompts)
    has_negative = (negatives != 0).any(-1)
    tokens = mulan.quantize(target)
    wanted = Conditions(conditioned=torch.ones_like(has_negative)).with_prompt(tokens)
    if has_negative.any():
        tokens = mulan.quantize(negatives)
    avoided = Conditions(conditioned=has_negative).with_prompt(tokens)
    features = [features_of(mulan, *row) for row in zip(target, names, strict=True)]
    return Direction(
        seconds,
        prompts,
        negatives,
        target,
        wanted,
        avoided,
        bpms,
        texts,
        names,
        features,
        textures=[None] * len(prompts),
        plays_on=[False] * len(prompts),
    )
