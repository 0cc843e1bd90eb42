"""All that steers an output, and the `Conditions` that it gives for each window."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from melody_hf.models.clock import clock_at
from melody_hf.models.conditions import Conditions, joined_rows
from melody_hf.models.mulan import MuLanTokens
from melody_hf.models.plan_sequence import PlanSequence
from melody_hf.music.tracks import Lineup
from melody_hf.prompts.embeddings import Cue


@dataclass(frozen=True)
class Conditioning:
    """One output's. Those of a batch share the times of their cues and their stops."""

    cues: list[Cue]  # the first also holds before its time
    plans: PlanSequence | None = None  # if the models follow a plan
    stops: Sequence[float] = ()  # seconds that no window may cross
    # Latents (frames, D) whose sound to keep: a recording's, or each line-up's in an earlier take.
    timbre: Tensor | None = None
    earlier_timbre: Callable[[Lineup], Tensor | None] | None = None

    @property
    def is_scored(self) -> bool:
        """Whether every note is known. A batch's outputs agree in this."""
        return bool(self.plans and all(tracks.score for _, tracks in self.plans.entries))


def window_conditions(
    batch: Sequence[Conditioning],
    cues: Sequence[Cue],
    start: float,
    count: int,
    config: Any,
    guided: bool,
    timbres: Sequence[Tensor | None] = (),
) -> Conditions:
    """Of `count` tokens from the second `start`, for the model with `config`.

    `cues` and DPD's `timbres` have the one that holds in each row. Guidance adds as many rows
    again, with what to steer away from: no plan or notes, and the negative prompt or else none.
    """
    device = cues[0].prompt.target.device
    rows = [
        _row(conditioning.plans, cue, start, count, config.instruments or ())
        for conditioning, cue in zip(batch, cues, strict=True)
    ]
    prompts, clocks, tracks = map(list, zip(*rows, strict=True))
    conditioned = [True] * len(batch)
    if guided:
        negatives = [cue.prompt.negative_tokens for cue in cues]
        prompts += [each or cue.prompt.tokens for each, cue in zip(negatives, cues, strict=True)]
        conditioned += [each is not None for each in negatives]
        clocks += clocks
        tracks += [torch.zeros_like(each) for each in tracks if each is not None]
    conditions = Conditions(
        codes=torch.cat([prompt.codes for prompt in prompts]),
        vectors=torch.cat([prompt.vectors for prompt in prompts]),
        conditioned=torch.tensor(conditioned, device=device),
        clock=torch.stack(clocks).to(device),
        tracks=torch.stack(tracks).to(device) if batch[0].plans else None,
    )
    if timbres:
        heard = [torch.zeros(1, config.latent_channels) if x is None else x for x in timbres]
        timbre = joined_rows("timbre", [each[None] for each in heard] * (1 + guided))
        conditions = replace(conditions, timbre=timbre.to(device))
    if not (config.note_tracks and batch[0].plans):
        return conditions
    notes, known_parts = _notes(batch, start, count, config.instruments or (), guided)
    return replace(conditions, notes=notes.to(device), known_parts=known_parts.to(device))


def _notes(
    batch: Sequence[Conditioning],
    start: float,
    count: int,
    instruments: Sequence[str],
    guided: bool,
) -> tuple[Tensor, Tensor]:
    """Each output's notes, and where its parts are known."""
    rows = [row.plans.notes(start, count, instruments) for row in batch if row.plans]
    if guided:
        rows += [(notes[:0], torch.zeros_like(known)) for notes, known in rows]
    tables, known_parts = zip(*rows, strict=True)
    return joined_rows("notes", [table[None] for table in tables]), torch.stack(known_parts)


def _row(
    plans: PlanSequence | None, cue: Cue, start: float, count: int, instruments: Sequence[str]
) -> tuple[MuLanTokens, Tensor, Tensor | None]:
    """One output's prompt, clock and tracks."""
    clock = clock_at(cue.beat, start)
    if plans is None:
        return cue.prompt.tokens, clock, None
    tracks, planned_clock = plans.window(start, count, instruments)
    has_tempo = planned_clock[:, 1:2] > 0
    return cue.prompt.tokens, planned_clock.where(has_tempo, clock), tracks
