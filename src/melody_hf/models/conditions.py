"""Everything that steers a window, as one value for the LM, DPD, the sampler and training.

To add a condition, add a field here and embed it in `SemanticLM.embed` or
`DualPathDiffusionModel.condition`. Guidance and batching handle every field alike, and training
takes it from the batch entry of the same name.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
import torch.nn.functional as F
from torch import Tensor

from melody_hf.models.mulan import MuLanTokens


@dataclass(frozen=True)
class Conditions:
    """Each field has a row for each of B windows, or is None where it is unknown."""

    codes: Tensor | None = None  # (B, 12): the prompt's MuLan tokens
    vectors: Tensor | None = None  # (B, 12, E): their codebook rows
    conditioned: Tensor | None = None  # (B,): false for the unconditional pass of guidance
    clock: Tensor | None = None  # (B, 3): see `clock.py`
    tracks: Tensor | None = None  # (B, T, TRACKS_SIZE): the plan; see `music/tracks.py`
    notes: Tensor | None = None  # (B, notes, NOTE_SIZE): the score; see `music/note_tracks.py`
    known_parts: Tensor | None = None  # (B, T, parts): where `notes` has all that a part plays
    timbre: Tensor | None = None  # (B, frames, D): normalised latents whose sound DPD keeps
    as_student: Tensor | None = None  # (B,): a distilled DPD takes one of its long steps

    @classmethod
    def from_batch(cls, batch: Mapping[str, Tensor], prompt: MuLanTokens) -> Self:
        fields = {name: batch[name] for name in cls.__dataclass_fields__ if name in batch}
        return cls(**fields).with_prompt(prompt)

    @property
    def prompt(self) -> MuLanTokens:
        if self.codes is None or self.vectors is None:
            raise ValueError("The LM needs a prompt. Give it the tokens of `mulan.quantize`.")
        return MuLanTokens(self.codes, self.vectors)

    @property
    def style(self) -> Tensor | None:
        """(B, E): the quantised MuLan embedding."""
        return None if self.vectors is None else self.vectors.sum(1)

    def with_prompt(self, prompt: MuLanTokens) -> Self:
        return replace(self, codes=prompt.codes, vectors=prompt.vectors)

    def rows(self, index: Tensor) -> Self:
        return replace(self, **{name: value[index] for name, value in self._known().items()})

    def to(self, device: torch.device) -> Self:
        return replace(self, **{name: value.to(device) for name, value in self._known().items()})

    def followed_by(self, other: Self) -> Self:
        """The rows of both, in one batch."""
        known = self._known()
        joined = {name: joined_rows(name, [known[name], getattr(other, name)]) for name in known}
        return replace(self, **joined)

    def _known(self) -> dict[str, Tensor]:
        return {name: value for name, value in vars(self).items() if value is not None}


def joined_rows(name: str, batches: Sequence[Tensor]) -> Tensor:
    """Batches of the field `name` as one. Notes and a timbre's frames are padded with zeros."""
    if name.endswith(("notes", "timbre")):
        longest = max(batch.shape[1] for batch in batches)
        batches = [F.pad(batch, (0, 0, 0, longest - batch.shape[1])) for batch in batches]
    return torch.cat(list(batches))
