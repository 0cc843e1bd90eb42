"""A prompt as the models take it: an embedding of MuLan, and its tokens."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor

from melody_hf.analysis.beats import Beat
from melody_hf.models.mulan import MuLanModel, MuLanTokens
from melody_hf.prompts.forms import Blend

# The share of what a prompt has in common with its negative that is taken out of it, so that a
# negative prompt needs no guidance. Even two that are unlike count as having a little in common.
AVOIDANCE, LEAST_SHARED = 0.6, 0.25


@dataclass(frozen=True, eq=False)
class EncodedPrompt:
    """One output's. Its tokens are a batch of one."""

    texts: Blend  # empty if it comes from audio or embeddings alone
    bpm: float | None  # the tempo that was asked for
    embeds: Tensor  # (E,)
    negative_embeds: Tensor  # (E,): all zeros if there is no negative prompt
    target: Tensor  # (E,): `embeds`, moved away from the negative prompt
    tokens: MuLanTokens  # of `target`
    negative_tokens: MuLanTokens | None


class Cue(NamedTuple):
    """A prompt from a second of the output on. Planning gives it a beat."""

    seconds: float
    prompt: EncodedPrompt
    beat: Beat | None = None


def quantize_prompt(
    mulan: MuLanModel,
    texts: Blend,
    bpm: float | None,
    embeds: Tensor,
    negative_embeds: Tensor,
) -> EncodedPrompt:
    target, negative_tokens = embeds, None
    if negative_embeds.any():
        shared = (embeds @ negative_embeds).clamp(min=LEAST_SHARED)
        target = F.normalize(embeds - AVOIDANCE * shared * negative_embeds, dim=0)
        negative_tokens = mulan.quantize(negative_embeds[None])
    tokens = mulan.quantize(target[None])
    return EncodedPrompt(texts, bpm, embeds, negative_embeds, target, tokens, negative_tokens)


def cues_from(cues: Sequence[Cue], seconds: float) -> list[Cue]:
    """The cue that holds at `seconds`, now starting there, and the later ones."""
    begun = [cues[0], *(cue for cue in cues[1:] if cue.seconds <= seconds)]
    return [begun[-1]._replace(seconds=seconds), *cues[len(begun) :]]
