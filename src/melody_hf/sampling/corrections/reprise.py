"""Playing a section again as it was played before. Not in the paper.

The LM remembers ten seconds, so a returning chorus would share only its chords and tune with the
first. So it keeps near the tokens that it wrote then, which hold the accompaniment and the drums.
"""

import numpy as np
import torch
from torch import Tensor

from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.models.semantic import SemanticTokenizer
from melody_hf.music.tracks import COLUMNS
from melody_hf.sampling.corrections.nearness import nearness
from melody_hf.sampling.corrections.texture import NEAR_THE_END

STRENGTH = 10.0  # of the bias; `vary` keeps its notes with 14
REMEMBERED = 10 * 60 * TOKEN_RATE  # tokens


def reprise_bias(
    tokenizer: SemanticTokenizer, written: Tensor, seconds_back: np.ndarray, tracks: Tensor
) -> Tensor | None:
    """Logits (T, V) for the tokens that follow `written` (N,), or None if none of them returns.

    `tracks` (T, TRACKS_SIZE) is their plan, and `seconds_back` (T,) its `since_last_played`.
    """
    earlier = len(written) + np.arange(len(tracks)) - np.round(seconds_back * TOKEN_RATE)
    returns = (earlier >= 0) & (earlier < len(written))
    if not returns.any():
        return None
    places = torch.from_numpy(np.where(returns, earlier, 0)).long().to(written.device)
    goes_on = tracks[:, COLUMNS["ending"]].amax(-1) < NEAR_THE_END
    holds = goes_on & torch.from_numpy(returns).to(written.device)
    return STRENGTH * holds[:, None] * nearness(tokenizer, written[places])
