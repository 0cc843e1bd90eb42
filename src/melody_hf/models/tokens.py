"""Tokens of several streams.

A tokenizer may cut its state into streams, and give each an equal share of the vocabulary. A token
is still one integer, whose digits are the streams' choices. With one stream, as in the paper, all
of this does nothing.
"""

import torch
from torch import Tensor


def pack(choices: Tensor, vocab_size: int) -> Tensor:
    """(..., streams) choices, each within its stream's share -> (...) tokens."""
    streams = choices.shape[-1]
    if streams == 1:
        return choices[..., 0]
    return (choices * _place_values(vocab_size, streams, choices.device)).sum(-1)


def unpack(tokens: Tensor, vocab_size: int, streams: int) -> Tensor:
    """The inverse of `pack`."""
    digits = tokens[..., None] // _place_values(vocab_size, streams, tokens.device)
    return digits % (vocab_size // streams)


def table_rows(tokens: Tensor, vocab_size: int, streams: int) -> Tensor:
    """(...) tokens -> (..., streams) rows of a table that holds the whole vocabulary."""
    firsts = torch.arange(streams, device=tokens.device) * (vocab_size // streams)
    return unpack(tokens, vocab_size, streams) + firsts


def _place_values(vocab_size: int, streams: int, device: torch.device) -> Tensor:
    return (vocab_size // streams) ** torch.arange(streams, device=device)
