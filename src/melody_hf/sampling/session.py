"""The models, settings and generators that sampling reads.

None of a call's state lives on the pipeline, so one pipeline can serve many calls at once.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from melody_hf.models.arranger import Arranger
from melody_hf.models.codecs import Codec
from melody_hf.models.dpd import DualPathDiffusionModel
from melody_hf.models.lm import SemanticLM
from melody_hf.models.semantic import SemanticTokenizer
from melody_hf.models.widener import Widener
from melody_hf.prompts.encoding import PromptEncoder
from melody_hf.sampling.settings import Settings
from melody_hf.sampling.windows import Passage
from melody_hf.scheduler import AngleScheduler

# Gets the step's number, its angle and its tensors by name, and returns those that it changed.
StepHook = Callable[[int, Tensor, dict[str, Tensor]], dict[str, Tensor]]


@dataclass(frozen=True)
class Models:
    """The pipeline's, as they were when a call began."""

    name: str | None
    loras: dict[str, float]
    encoder: PromptEncoder
    semantic_tokenizer: SemanticTokenizer
    lm: SemanticLM
    dpd: DualPathDiffusionModel
    codec: Codec
    widener: Widener | None
    scheduler: AngleScheduler
    device: torch.device
    precision: str
    arranger: Arranger | None = None

    def widener_for(self, rate: int, channels: int) -> Widener | None:
        """If a result in this format has room for what it adds."""
        return self.widener if rate > self.codec.sample_rate or channels == 2 else None


@dataclass(frozen=True)
class Session:
    """What stays the same while one batch is sampled."""

    models: Models
    settings: Settings
    generators: list[torch.Generator]  # one for each row, on the CPU
    on_step: StepHook | None = None
    progress: Callable[[float], object] = lambda seconds: None

    def draw(self, distribution: Callable[..., Tensor], *shape: int) -> Tensor:
        """(B, *shape), each row from its own generator."""
        rows = [distribution(shape, generator=g, device="cpu") for g in self.generators]
        return torch.stack(rows).to(self.models.device)

    def empty_passage(self) -> Passage:
        rows, device = len(self.generators), self.models.device
        tokens = torch.zeros(rows, 0, dtype=torch.long, device=device)
        latents = torch.zeros(rows, self.models.dpd.config.latent_channels, 0, device=device)
        return Passage(tokens, latents)
