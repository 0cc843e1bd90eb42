"""Bringing forward an instrument that was asked for by name.

MuLan embeds "funk with flute" much as it does "funk", and the band then covers the flute. So while
a named instrument plays the tune or the harmony, the prompt's embedding is moved towards its name.
The plan says whether it plays, so "no flute" moves nothing.
"""

from collections.abc import Sequence

import torch.nn.functional as F
from torch import Tensor

from melody_hf.models.mulan import MuLanModel, MuLanTokens
from melody_hf.music.instruments import INSTRUMENTS, nearest_instrument
from melody_hf.prompts.encoding import PromptEncoder
from melody_hf.prompts.forms import Blend
from melody_hf.prompts.instruments import read_wishes

NAME_WEIGHT = 0.5  # where the prompt's is 1


def named_instruments(texts: Blend, listed: Sequence[str], known: Sequence[str]) -> list[str]:
    """Those of `known` that `texts` name, or that are `listed`, and that can be in front."""
    prompted = read_wishes(texts, "", known).wanted
    exact = [wish.names[0] for wish in prompted if wish.favours_first or len(wish.names) == 1]
    names = {nearest_instrument(name, known) for name in (*exact, *listed)}
    in_front = (
        name for name in names if name not in INSTRUMENTS or "lead" in INSTRUMENTS[name].parts
    )
    return sorted(in_front)


def embed_names(texts: Blend, listed: Sequence[str], encoder: PromptEncoder) -> dict[str, Tensor]:
    """The embedding of each of the `named_instruments`."""
    can_embed = encoder.instruments and encoder.text_encoder is not None
    names = named_instruments(texts, listed, encoder.instruments) if can_embed else ()
    return {name: encoder.text(name, is_wanted=False) for name in names}


def featuring(mulan: MuLanModel, target: Tensor, name: Tensor) -> MuLanTokens:
    """The tokens of the prompt `target` (E,), moved towards an instrument's `name` (E,)."""
    return mulan.quantize(F.normalize(target + NAME_WEIGHT * name, dim=0)[None])
