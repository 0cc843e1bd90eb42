"""Keeping the key of music that exists already: a small LM drifts from it within a few bars."""

import torch
from torch import Tensor

KEY_PULL = 6.0  # the logits that a token loses if all its pitch is foreign
SCALE = (1, 0, 1, 0, 1, 1, 0, 1, 0, 1, 0, 1)


def key_bias(pitch_classes: Tensor, heard: Tensor) -> Tensor:
    """Logits (B, V) against the tokens whose `pitch_classes` (V, 12) leave the scale that best fits
    `heard` (B, T).

    A note outside that scale is foreign only as far as it is rare in what was heard.
    """
    scales = torch.stack([pitch_classes.new_tensor(SCALE).roll(root) for root in range(12)])
    power = pitch_classes[heard].sum(1)
    scale = scales[(power @ scales.T).argmax(-1)]
    usual = (power * scale).sum(-1, keepdim=True) / sum(SCALE)
    foreign = (1 - scale) * (1 - power / usual.clamp(min=1e-6)).clamp(min=0)
    return -KEY_PULL * foreign @ pitch_classes.T
