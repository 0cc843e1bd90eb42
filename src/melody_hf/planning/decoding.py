"""Decoding sentences token by token, with some of the tokens given."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from melody_hf.kernels.lm_runtime import open_decoder
from melody_hf.models.planner import Planner
from melody_hf.models.planner.notation import IDS, VALUES, Token
from melody_hf.models.sentences import SentenceModel

Values = Sequence[Any] | None  # None stands for all of their kind
Favour = Callable[[Any], float] | None  # a factor for each value's chance


class SentenceDecoder:
    """`prompt` is (1, hidden), and `capacity` the most tokens of a sentence."""

    def __init__(self, model: SentenceModel, prompt: Tensor, capacity: int) -> None:
        self.model = model
        self.runtime = open_decoder(model, model.positions(capacity, prompt.device), True)
        with torch.no_grad():
            rows, firsts = model.table()
        self._rows, self._firsts = _as_array(rows), np.array(firsts)
        self._format, self._logits = (rows.device, rows.dtype), np.zeros(0)
        self.restart(prompt)

    def restart(self, prompt: Tensor) -> None:
        """For another sentence. Opening a decoder takes as long as ten tokens."""
        self._prompt, self.runtime.filled = _as_array(prompt), 0

    def chances_after(self, unread: Sequence[Sequence[int]], options: Sequence[int]) -> np.ndarray:
        """Of each of the token ids `options` being next, given that one of them is.

        `unread` has the ids of each token that was written since the model last read.
        """
        if len(options) == 1:
            return np.ones(1)
        if unread:
            # The model's `embed`, which in torch would take half as long as all its layers.
            embedded = self._rows[np.add([unread], self._firsts)].sum(-2) + self._prompt
            inputs = torch.from_numpy(embedded).to(*self._format)
            with torch.inference_mode():
                latest = self.runtime.advance(inputs)
            self._logits = latest[0].cpu().numpy()
        logits = self._logits[options].astype(float)
        if not np.isfinite(logits).all():
            raise FloatingPointError(
                f"The {type(self.model).__name__.lower()} produced non-finite values. Check that "
                "its weights are intact."
            )
        weights = np.exp(logits - logits.max())
        return weights / weights.sum()


def _as_array(values: Tensor) -> np.ndarray:
    return values.detach().float().cpu().numpy()


def draw_likely(chances: np.ndarray, floor: float, rng: np.random.Generator) -> int:
    """The index of one whose chance is at least `floor` times that of the likeliest."""
    totals = (chances * (chances >= floor * chances.max())).cumsum()
    return int(totals.searchsorted(rng.random() * totals[-1], "right"))


class PlannerDecoder(SentenceDecoder):
    def __init__(
        self, planner: Planner, prompt: Tensor, capacity: int, rng: np.random.Generator
    ) -> None:
        super().__init__(planner, prompt, capacity)
        self.planner, self.rng = planner, rng
        self.tokens: list[Token] = []

    def append(self, *tokens: Token) -> None:
        self.tokens += tokens

    def rewind(self, count: int) -> None:
        """Keep the first `count` tokens."""
        del self.tokens[count:]
        self.runtime.filled = min(self.runtime.filled, max(0, count - 1))

    def chances(self, options: Iterable[tuple[str, Any]]) -> np.ndarray:
        """Of each (kind, value) being next, given that one of them is."""
        unread = [token.ids for token in self.tokens[self.runtime.filled :]]
        return self.chances_after(unread, [IDS[option] for option in options])

    def draw(self, kind: str, floor: float, allowed: Values = None, favour: Favour = None) -> Any:
        """A value whose chance is at least `floor` times that of the likeliest."""
        values = VALUES[kind] if allowed is None else allowed
        chances = self.chances((kind, value) for value in values)
        if favour:
            chances *= [favour(value) for value in values]
        return values[draw_likely(chances, floor, self.rng)]

    def choose(
        self, kind: str, floor: float, allowed: Values = None, place: int = 0, favour: Favour = None
    ) -> Any:
        """Draw a value, and append its token."""
        value = self.draw(kind, floor, allowed, favour)
        self.append(Token(kind, value, place))
        return value
