"""All that sampling reads, in a `Session`, and all that it changes, in a `Playhead`.

Neither lives on the pipeline, so one pipeline can serve many calls at once.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from melody_hf.analysis.beats import Beat
from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.models.clock import clock_at
from melody_hf.models.codecs import Codec
from melody_hf.models.conditions import Conditions
from melody_hf.models.dpd import DualPathDiffusionModel
from melody_hf.models.lm import SemanticLM
from melody_hf.models.mulan import MuLanModel
from melody_hf.models.semantic import SemanticTokenizer
from melody_hf.models.widener import Widener
from melody_hf.music.plan import Plan
from melody_hf.music.tracks import foreground
from melody_hf.planning.composer import Arrangement, Composer
from melody_hf.planning.score import Score
from melody_hf.prompts.direction import Direction
from melody_hf.sampling.groove import Groove
from melody_hf.sampling.settings import Settings
from melody_hf.sampling.timbre import Timbre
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
    widener: Widener | None
    scheduler: AngleScheduler
    device: torch.device
    precision: str

    def widener_for(self, rate: int, channels: int) -> Widener | None:
        """If a result in this format has room for what it adds."""
        return self.widener if rate > self.codec.sample_rate or channels == 2 else None


@dataclass(frozen=True)
class Session:
    """What stays the same while one batch is played."""

    models: Models
    settings: Settings
    generators: list[torch.Generator]  # one for each row, on the CPU
    on_step: StepHook | None = None
    progress: Callable[[float], object] = lambda seconds: None
    composer: Composer | None = None  # for a batch of one, whose plan is written as it plays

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
    written: Tensor | None = None  # (B, N): the LM's tokens up to now, under the present prompt
    grooves: dict[int, Groove] = field(default_factory=dict)  # by row
    timbres: dict[int, Timbre] = field(default_factory=dict)  # by row
    noise: Tensor | None = None  # (B, D, L): the user's starting noise for the next frames
    scores: list[Score] | None = None  # one for each row, if the models follow a plan
    stops: list[float] = field(default_factory=list)  # seconds that no window may cross
    plans: list[Plan] = field(default_factory=list)  # those that it has played

    @classmethod
    def at_start(cls, session: Session, directions: list[Direction]) -> "Playhead":
        beats: list[Beat | None] = [None] * len(session.generators)
        return cls(directions[0], directions[1:], session.empty_passage(), beats)

    def follow(self, arrangements: list[Arrangement]) -> None:
        """One for each row. They share the times of their prompts."""
        self.scores = [each.score for each in arrangements]
        self.beats = [
            score.beat or beat for score, beat in zip(self.scores, self.beats, strict=True)
        ]
        self.plans = self.plans or [each.plan for each in arrangements]
        times = arrangements[0].cue_seconds[1:]
        self.coming = [cue._replace(seconds=at) for cue, at in zip(self.coming, times, strict=True)]

    def conditions(self, tokens_from_now: int, count: int, guided: bool, config: Any) -> Conditions:
        """Of `count` tokens that start there, for the model with `config`.

        Guidance adds a second batch: what to steer away from.
        """
        seconds, device = self.seconds + tokens_from_now / TOKEN_RATE, self.recent.tokens.device
        clock, tracks = torch.stack([clock_at(beat, seconds) for beat in self.beats]), None
        wanted = self.direction.wanted
        if self.scores:
            known = config.instruments or ()
            windows = [score.window(seconds, count, known) for score in self.scores]
            # A window's start may lie in the section before.
            ends = [rows[-1].numpy() for rows, _ in windows]
            wanted = self.direction.featuring([foreground(end, known) for end in ends])
            tracks, planned = (torch.stack(each) for each in zip(*windows, strict=True))
            clock, tracks = (
                torch.where(planned[..., 1:2] > 0, planned, clock[:, None]),
                tracks.to(device),
            )
        wanted = replace(wanted, clock=clock.to(device), tracks=tracks)
        if not guided:
            return wanted
        unknown = None if tracks is None else torch.zeros_like(tracks)
        return wanted.followed_by(
            replace(self.direction.avoided, clock=wanted.clock, tracks=unknown)
        )


def select_rows(session: Session, playhead: Playhead, rows: list[int]) -> tuple[Session, Playhead]:
    """Some rows of a batch that has played nothing yet, as a batch of their own."""
    session = replace(session, generators=[session.generators[row] for row in rows])
    directions = [direction.rows(rows) for direction in (playhead.direction, *playhead.coming)]
    selected = Playhead.at_start(session, directions)
    selected.beats = [playhead.beats[row] for row in rows]
    return session, selected
