"""All that steers an output, and the `Conditions` that it gives for each window."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from melody_hf.models.clock import clock_at
from melody_hf.models.conditions import Conditions, joined_rows
from melody_hf.models.mulan import MuLanTokens
from melody_hf.models.plan_sequence import PlanSequence
from melody_hf.music.tracks import foreground
from melody_hf.prompts.embeddings import Cue
from melody_hf.sampling.corrections.groove import Groove
from melody_hf.sampling.corrections.timbre import Timbre


@dataclass(frozen=True)
class Conditioning:
    """One output's. Those of a batch share the times of their cues and their stops."""

    cues: list[Cue]  # the first also holds before its time
    plans: PlanSequence | None = None  # if the models follow a plan
    stops: Sequence[float] = ()  # seconds that no window may cross
    # Of a recording that the output imitates.
    texture: Tensor | None = None
    groove: Groove | None = None
    timbre: Timbre | None = None


def window_conditions(
    batch: Sequence[Conditioning],
    cues: Sequence[Cue],
    start: float,
    count: int,
    config: Any,
    guided: bool,
) -> Conditions:
    """Of `count` tokens from the second `start`, for the model with `config`.

    `cues` has the one that holds in each row. Guidance adds as many rows again, with what to steer
    away from: no plan or notes, and the negative prompt or else none.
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
    if getattr(config, "timbre_reference", False):  # DPD's alone
        timbres = _timbres(batch, config.latent_channels).repeat(1 + guided, 1, 1)
        conditions = replace(conditions, timbre=timbres.to(device))
    if not (config.note_tracks and batch[0].plans):
        return conditions
    notes, known_parts = _notes(batch, start, count, config.instruments or (), guided)
    return replace(conditions, notes=notes.to(device), known_parts=known_parts.to(device))


def _timbres(batch: Sequence[Conditioning], channels: int) -> Tensor:
    none = torch.zeros(1, channels)
    rows = [row.timbre.latents.T if row.timbre else none for row in batch]
    return joined_rows("timbre", [row[None] for row in rows])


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
    # The window's end says who plays, since its start may lie in the section before.
    players = foreground(tracks[-1].numpy(), instruments)
    has_tempo = planned_clock[:, 1:2] > 0
    return cue.prompt.tokens_featuring(players), planned_clock.where(has_tempo, clock), tracks
