"""Decoding the planner's sentences token by token, with some of the tokens given."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from melody_hf.kernels.lm_runtime import open_decoder
from melody_hf.models.planner import Planner
from melody_hf.models.planner.notation import IDS, VALUES, Token

Values = Sequence[Any] | None  # None stands for all of their kind
Favour = Callable[[Any], float] | None  # a factor for each value's chance


class PlannerDecoder:
    """`prompt` is (1, hidden), and `capacity` the most tokens of a sentence."""

    def __init__(
        self, planner: Planner, prompt: Tensor, capacity: int, rng: np.random.Generator
    ) -> None:
        self.planner, self.prompt, self.rng = planner, prompt, rng
        self._runtime = open_decoder(planner, planner.positions(capacity, prompt.device), True)
        self._logits = np.zeros(0)
        self.tokens: list[Token] = []

    def append(self, *tokens: Token) -> None:
        self.tokens += tokens

    def rewind(self, count: int) -> None:
        """Keep the first `count` tokens."""
        del self.tokens[count:]
        self._runtime.filled = min(self._runtime.filled, max(0, count - 1))

    def chances(self, options: Iterable[tuple[str, Any]]) -> np.ndarray:
        """Of each (kind, value) being next, given that one of them is."""
        if unread := self.tokens[self._runtime.filled :]:
            ids = torch.tensor([[token.ids for token in unread]]).to(self.prompt.device)
            with torch.inference_mode():
                latest = self._runtime.advance(self.planner.embed(ids, self.prompt))
            self._logits = latest[0].cpu().numpy()
        logits = self._logits[[IDS[option] for option in options]].astype(float)
        if not np.isfinite(logits).all():
            raise FloatingPointError(
                "The planner produced non-finite values. Check that its weights are intact."
            )
        weights = np.exp(logits - logits.max())
        return weights / weights.sum()

    def draw(self, kind: str, floor: float, allowed: Values = None, favour: Favour = None) -> Any:
        """A value whose chance is at least `floor` times that of the likeliest."""
        values = VALUES[kind] if allowed is None else allowed
        chances = self.chances((kind, value) for value in values)
        if favour:
            chances *= [favour(value) for value in values]
        totals = (chances * (chances >= floor * chances.max())).cumsum()
        return values[int(totals.searchsorted(self.rng.random() * totals[-1], "right"))]

    def choose(
        self, kind: str, floor: float, allowed: Values = None, place: int = 0, favour: Favour = None
    ) -> Any:
        """Draw a value, and append its token."""
        value = self.draw(kind, floor, allowed, favour)
        self.append(Token(kind, value, place))
        return value
