"""Letting a user's callback see and change the tensors of each step of DPD."""

import torch
from torch import Tensor

from melody_hf.prompts.embeddings import Cue, quantize_prompt
from melody_hf.sampling.session import Session

STEP_TENSORS = ("latents", "prompt_embeds", "negative_prompt_embeds")


def call_step_hook(
    session: Session, step: int, angle: Tensor, latents: Tensor, cues: list[Cue]
) -> tuple[Tensor, list[Cue]]:
    """The latents, and each row's cue with the embeddings that the callback has left it."""
    if session.on_step is None:
        return latents, cues
    embeds = torch.stack([cue.prompt.embeds for cue in cues])
    negatives = torch.stack([cue.prompt.negative_embeds for cue in cues])
    tensors = dict(zip(STEP_TENSORS, (latents, embeds, negatives), strict=True))
    tensors |= session.on_step(step, angle, tensors)
    latents, embeds, negatives = (tensors[name] for name in STEP_TENSORS)
    rows = zip(cues, embeds.expand(len(cues), -1), negatives.expand(len(cues), -1), strict=True)
    return latents, [_with_embeds(session, *row) for row in rows]


def _with_embeds(session: Session, cue: Cue, embeds: Tensor, negative: Tensor) -> Cue:
    old = cue.prompt
    if embeds.equal(old.embeds) and negative.equal(old.negative_embeds):
        return cue
    mulan = session.models.encoder.mulan
    new = quantize_prompt(mulan, old.texts, old.bpm, embeds, negative)
    return cue._replace(prompt=new)
