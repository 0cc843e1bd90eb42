"""A prompt as the models take it: an embedding of MuLan, and its tokens."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch.nn.functional as F
from torch import Tensor

from melody_hf.analysis.beats import Beat
from melody_hf.models.mulan import MuLanModel, MuLanTokens
from melody_hf.prompts.featuring import featuring
from melody_hf.prompts.forms import Blend

# The share of what a prompt has in common with its negative that is taken out of it.
# Guidance alone barely moves the music away from a negative prompt.
AVOIDANCE = 0.6


@dataclass(frozen=True, eq=False)
class EncodedPrompt:
    """One output's. Its tokens are a batch of one."""

    texts: Blend  # empty if it comes from audio or embeddings alone
    bpm: float | None  # the tempo that was asked for
    embeds: Tensor  # (E,)
    negative_embeds: Tensor  # (E,): all zeros if there is no negative prompt
    instruments: dict[str, Tensor]  # the embedding of each that the texts name
    target: Tensor  # (E,): `embeds`, moved away from the negative prompt
    tokens: MuLanTokens  # of `target`
    negative_tokens: MuLanTokens | None
    featured: dict[str, MuLanTokens]  # the tokens that bring each of `instruments` forward

    def tokens_featuring(self, players: Sequence[str]) -> MuLanTokens:
        """Those that bring forward the first of `players` that the prompt names."""
        return next((self.featured[name] for name in players if name in self.featured), self.tokens)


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
    instruments: dict[str, Tensor],
) -> EncodedPrompt:
    target = embeds
    if (shared := embeds @ negative_embeds) > 0:
        target = F.normalize(embeds - AVOIDANCE * shared * negative_embeds, dim=0)
    tokens = mulan.quantize(target[None])
    negative_tokens = mulan.quantize(negative_embeds[None]) if negative_embeds.any() else None
    featured = {name: featuring(mulan, target, own) for name, own in instruments.items()}
    return EncodedPrompt(
        texts, bpm, embeds, negative_embeds, instruments, target, tokens, negative_tokens, featured
    )


def cues_from(cues: Sequence[Cue], seconds: float) -> list[Cue]:
    """The cue that holds at `seconds`, now starting there, and the later ones."""
    begun = [cues[0], *(cue for cue in cues[1:] if cue.seconds <= seconds)]
    return [begun[-1]._replace(seconds=seconds), *cues[len(begun) :]]
