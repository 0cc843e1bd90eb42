"""Passages of tokens and latents, and how they are cut into the models' windows."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

AFTER_TOKENS = 50  # how much of the passage after a gap the models see


class Passage(NamedTuple):
    tokens: Tensor  # (B, T)
    latents: Tensor  # (B, D, L), normalised

    @property
    def length(self) -> int:
        return self.tokens.shape[1]

    def part(self, start: int, stop: int) -> "Passage":
        frames = self.latents.shape[-1] // max(1, self.length)
        latents = self.latents[..., start * frames : stop * frames]
        return Passage(self.tokens[:, start:stop], latents)

    def tail(self, count: int) -> "Passage":
        return self.part(max(0, self.length - count), self.length)


def join(*passages: Passage) -> Passage:
    tokens, latents = zip(*passages, strict=True)
    return Passage(torch.cat(tokens, -1), torch.cat(latents, -1))


class Window(NamedTuple):
    """Counted in tokens."""

    before: int  # known
    new: int
    after: int  # known


def plan_windows(
    before: int, count: int, after: int, size: int, context: int, step: int = 1
) -> Iterator[Window]:
    """The windows that `count` new tokens need between `before` and `after` known ones.

    A window has at most `size` tokens, of which at most `context` are earlier ones. Only the last
    window sees the tokens after the gap. More earlier ones round its length up to whole `step`s.
    """
    after = min(after, AFTER_TOKENS, size // 4)
    while count:
        kept = min(before, context)
        room = size - max(kept, after + min(kept, after))
        new = min(count, room)
        if after and room < count < 2 * room:
            new = math.ceil(count / 2)  # leaves the last window enough to lead into what follows
        ahead = after if new == count else 0
        kept = min(before, kept + -(kept + new + ahead) % step)
        yield Window(min(kept, size - new - ahead), new, ahead)
        before += new
        count -= new
