"""Keeping the LM near some given tokens."""

from torch import Tensor

from melody_hf.models.semantic import SemanticTokenizer
from melody_hf.models.tokens import table_rows


def nearness(tokenizer: SemanticTokenizer, tokens: Tensor) -> Tensor:
    """(..., V): minus each centre's squared distance from the token's own, but for a constant.

    The unit is the mean of that distance in the centre's stream.
    """
    centres = tokenizer.centred_vocabulary().float().to(tokens.device)
    streams, powers = tokenizer.config.num_streams, centres.square().sum(1)
    own = centres[table_rows(tokens, len(centres), streams)].sum(-2)
    by_stream = (2 * own @ centres.T - powers).unflatten(-1, (streams, -1))
    return (by_stream / (2 * powers.view(streams, -1).mean(1, keepdim=True))).flatten(-2)
