"""All that sampling reads, in a `Session`, and all that it changes, in a `Playhead`.

Neither lives on the pipeline, so one pipeline can serve many calls at once.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from melody_hf.audio.beats import Beat
from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.models.clock import clock_at
from melody_hf.models.codecs import Codec
from melody_hf.models.conditions import Conditions
from melody_hf.models.dpd import DualPathDiffusionModel
from melody_hf.models.lm import SemanticLM
from melody_hf.models.mulan import MuLanModel
from melody_hf.models.semantic import SemanticTokenizer
from melody_hf.prompts.direction import Direction
from melody_hf.sampling.settings import Settings
from melody_hf.sampling.windows import Passage
from melody_hf.scheduler import AngleScheduler

# Gets the step's number, its angle and its tensors by name, and returns those that it changed.
StepHook = Callable[[int, Tensor, dict[str, Tensor]], dict[str, Tensor]]
LM_SHARE = 0.3  # of the progress bar


@dataclass(frozen=True)
class Models:
    mulan: MuLanModel
    semantic_tokenizer: SemanticTokenizer
    lm: SemanticLM
    dpd: DualPathDiffusionModel
    codec: Codec
    scheduler: AngleScheduler
    device: torch.device
    precision: str


@dataclass(frozen=True)
class Session:
    """What stays the same while one batch is played."""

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


@dataclass
class Playhead:
    """How far a batch has come."""

    direction: Direction
    coming: list[Direction]  # the later cues of a timeline
    recent: Passage  # the last window's worth of music
    beats: list[Beat | None]
    seconds: float = 0.0
    steps_taken: int = 0
    token_bias: Tensor | None = None  # (B, V), added to the LM's logits
    noise: Tensor | None = None  # (B, D, L): the user's starting noise for the next frames

    @classmethod
    def at_start(cls, session: Session, directions: list[Direction]) -> "Playhead":
        beats: list[Beat | None] = [None] * len(session.generators)
        return cls(directions[0], directions[1:], session.empty_passage(), beats)

    def conditions(self, tokens_from_now: int, guided: bool) -> Conditions:
        """Of a window that starts there. Guidance adds a second batch: what to steer away from."""
        seconds = self.seconds + tokens_from_now / TOKEN_RATE
        clock = torch.stack([clock_at(beat, seconds) for beat in self.beats])
        clock = clock.to(self.recent.tokens.device)
        wanted = replace(self.direction.wanted, clock=clock)
        if not guided:
            return wanted
        return wanted.followed_by(replace(self.direction.avoided, clock=clock))


def select_rows(session: Session, playhead: Playhead, rows: list[int]) -> tuple[Session, Playhead]:
    """Some rows of a batch that has played nothing yet, as a batch of their own."""
    session = replace(session, generators=[session.generators[row] for row in rows])
    directions = [direction.rows(rows) for direction in (playhead.direction, *playhead.coming)]
    selected = Playhead.at_start(session, directions)
    selected.beats = [playhead.beats[row] for row in rows]
    return session, selected
