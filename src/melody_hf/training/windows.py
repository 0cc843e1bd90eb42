"""What the LM and DPD both train on: windows of a clip's tokens, with its prompt and its beat."""

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from melody_hf.models.clock import TOKEN_RATE, clock_at
from melody_hf.models.mulan import MuLanTokens
from melody_hf.training.stage import Batch, Draw, Stage

UNCONDITIONAL = 0.1
NO_CLOCK, SHIFTED_BARS, SHIFTED_BEATS = (
    0.1,
    0.25,
    0.05,
)  # a user's clip may have no beat, or a misjudged downbeat
FROM_THE_TOP = 0.1  # generation starts on a downbeat, with nothing before it
PROMPT_NOISE = 0.15  # so that no embedding names one clip, and blends are not new


class Windows:
    """`text_share` of the prompts come from a clip's texts. The paper uses only its audio, but a small MuLan's two
    kinds of embedding lie apart."""

    def __init__(self, stage: Stage, text_share: float) -> None:
        self.data, self.mulan, self.text_share = stage.data, stage.pipe.mulan, text_share
        self.tokens, self.audio_embeddings = stage.cache.tokens(), stage.cache.audio_embeddings()
        self.text_states = stage.cache.text_states() if text_share else None

    def draw(self, draw: Draw, count: int) -> tuple[int, Batch]:
        """Where the window starts, and its tensors. A short clip is repeated, and `real` marks its first pass."""
        tokens, beat = self.tokens[draw.clip], self.data.beat(draw.clip)
        start = 0 if draw.chance(FROM_THE_TOP) else draw.start(len(tokens), count)
        clock = clock_at(None if draw.chance(NO_CLOCK) else beat, start / TOKEN_RATE)
        clock[0] += draw.chance(SHIFTED_BARS) * int(draw.rng.integers(4)) * clock[2]
        clock[0] += draw.chance(SHIFTED_BEATS) * int(draw.rng.integers(4))
        window = {
            "tokens": torch.from_numpy(np.resize(tokens[start : start + count], count)).long(),
            "real": torch.arange(count) < len(tokens) - start,
            "clock": clock,
            "conditioned": torch.tensor(not draw.chance(UNCONDITIONAL)),
            "embedding": torch.tensor(self.audio_embeddings[draw.clip][0]).float(),
        }
        if self.text_states is not None:
            states, size = self.text_states[draw.clip], len(window["embedding"])
            window["text_state"] = torch.tensor(states[draw.rng.integers(len(states))]).float()
            window["from_text"] = torch.tensor([draw.chance(self.text_share)])
            window["jitter"] = draw.normal(size) * 2 * PROMPT_NOISE * draw.rng.random() / size**0.5
        return start, {name: tensor[None] for name, tensor in window.items()}

    @torch.no_grad()
    def prompt(self, batch: Batch) -> MuLanTokens:
        embeddings = batch["embedding"]
        mulan = (
            self.mulan
            if self.mulan.device == embeddings.device
            else self.mulan.to(embeddings.device)
        )
        if self.text_states is not None:
            embeddings = torch.where(
                batch["from_text"], mulan.embed_text(batch["text_state"]), embeddings
            )
            embeddings = F.normalize(embeddings + batch["jitter"], dim=-1)
        return mulan.quantize(embeddings)


@torch.no_grad()
def embed_centres(table: nn.Parameter | Tensor, centres: Tensor, std: float) -> None:
    """Start a token table as a random projection of the k-means centres, so that like tokens begin alike."""
    projected = (centres - centres.mean(0)).float() @ torch.randn(centres.shape[1], table.shape[1])
    table[: len(centres)] = std * (projected / projected.std() + 0.2 * torch.randn_like(projected))


def masked_mean(errors: Tensor, mask: Tensor) -> Tensor:
    """The mean of each row's own mean, which does not depend on how rows are shared between processes."""
    return ((errors * mask).sum(-1) / mask.sum(-1).clamp(min=1)).mean()
