"""The one bias on the LM's logits."""

from collections.abc import Sequence

import torch
from torch import Tensor

from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.models.conditions import Conditions
from melody_hf.prompts.embeddings import Cue
from melody_hf.sampling.conditioning import Conditioning
from melody_hf.sampling.corrections.groove import groove_bias
from melody_hf.sampling.corrections.nearness import nearness
from melody_hf.sampling.corrections.plan import plan_bias
from melody_hf.sampling.corrections.reprise import reprise_bias
from melody_hf.sampling.corrections.texture import texture_bias
from melody_hf.sampling.session import Session
from melody_hf.sampling.windows import Window

NEARNESS = 14.0  # for a variation: half as much loses the notes, and twice as much the prompt


def logit_bias(
    session: Session,
    batch: Sequence[Conditioning],
    cues: Sequence[Cue],
    conditions: Conditions,
    start: float,
    window: Window,
    written: Tensor,
    targets: Tensor | None,
) -> Tensor | None:
    """(B, new tokens, V) for a window that begins at the second `start`. None with no plan.

    `written` (B, T) are the LM's tokens up to the new ones, which keep near `targets` if given.
    """
    if conditions.tracks is None:
        return None
    wanted = conditions.rows(torch.arange(len(batch), device=written.device))
    bias = conditions.tracks.new_zeros(len(batch), window.new, session.models.lm.config.vocab_size)
    # The corrections stand in for a score, and would pull the LM away from one.
    is_open = torch.ones_like(bias[..., :1], dtype=torch.bool)
    if wanted.known_parts is not None:
        is_open = ~wanted.known_parts.narrow(1, window.before, window.new).any(-1, keepdim=True)
    if wanted.known_parts is None or is_open.any():
        bias += is_open * _corrections(session, batch, cues, wanted, start, window, written)
    if targets is not None:
        bias += NEARNESS * nearness(session.models.semantic_tokenizer, targets)
    return bias


def _corrections(
    session: Session,
    batch: Sequence[Conditioning],
    cues: Sequence[Cue],
    wanted: Conditions,
    start: float,
    window: Window,
    written: Tensor,
) -> Tensor:
    lm, tokenizer = session.models.lm, session.models.semantic_tokenizer
    new = slice(window.before, window.before + window.new)
    bias = plan_bias(lm, wanted, session.settings.plan_guidance_scale)[:, new]
    # A stream's reference ends where a text takes over.
    textures = [
        None if cue.prompt.texts else row.texture for row, cue in zip(batch, cues, strict=True)
    ]
    if any(texture is not None for texture in textures):
        bias += texture_bias(lm, wanted, textures)[:, new]
    start += window.before / TOKEN_RATE
    for index, row in enumerate(batch):
        assert row.plans is not None and wanted.tracks is not None
        tracks = wanted.tracks[index, new]
        if row.groove:
            bias[index] += groove_bias(tokenizer, row.groove, start, tracks)
        seconds_back = row.plans.since_last_played(start, window.new)
        if (reprise := reprise_bias(tokenizer, written[index], seconds_back, tracks)) is not None:
            bias[index] += reprise
    return bias
