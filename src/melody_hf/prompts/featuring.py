"""Bringing forward an instrument that the prompt names.

MuLan embeds "funk with flute" much as it does "funk", and the band then covers the flute. So while
a named instrument plays the tune or the harmony, the prompt's embedding is moved towards its name.
The plan says whether it plays, so "no flute" moves nothing.
"""

import re
from collections.abc import Sequence

import torch.nn.functional as F
from torch import Tensor

from melody_hf.models.mulan import MuLanModel, MuLanTokens
from melody_hf.prompts.encoding import PromptEncoder
from melody_hf.prompts.forms import Blend

NAME_WEIGHT = 0.5  # where the prompt's is 1
SHORTEST_STEM = 3  # letters, as in "sax"


def named_instruments(texts: Blend, known: Sequence[str]) -> list[str]:
    """Those whose every word is in one text: as it is, shortened, or with an ending."""

    def is_said(word: str, said: list[str]) -> bool:
        return any(
            each.startswith(word) or (len(each) >= SHORTEST_STEM and word.startswith(each))
            for each in said
        )

    wanted = [re.findall(r"\w+", text.lower()) for text, weight in texts.items() if weight > 0]
    return [
        name
        for name in known
        if any(all(is_said(word, said) for word in name.lower().split()) for said in wanted)
    ]


def embed_names(texts: Blend, encoder: PromptEncoder) -> dict[str, Tensor]:
    """The embedding of each instrument that `texts` name."""
    known = (encoder.planner and encoder.planner.config.instruments) or ()
    return {name: encoder.text(name, is_wanted=False) for name in named_instruments(texts, known)}


def featuring(mulan: MuLanModel, target: Tensor, name: Tensor) -> MuLanTokens:
    """The tokens of the prompt `target` (E,), moved towards an instrument's `name` (E,)."""
    return mulan.quantize(F.normalize(target + NAME_WEIGHT * name, dim=0)[None])
