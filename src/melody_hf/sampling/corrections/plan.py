"""Holding the LM to the plan's notes and to its beat."""

from dataclasses import replace

import torch
from torch import Tensor

from melody_hf.audio import registers
from melody_hf.models.conditions import Conditions
from melody_hf.models.lm import SemanticLM
from melody_hf.music.plan import PARTS
from melody_hf.music.tracks import COLUMNS, PITCH_TRACKS

LARGEST_GAIN = 0.7  # nats: a token becomes about twice as likely
STROKES = 2.0  # the weight of the bias towards the beat


def plan_bias(lm: SemanticLM, conditions: Conditions, scale: float) -> Tensor:
    """Logits (B, slots, V): how much likelier the plan's notes make each token, by the expert.

    The tune counts twice as much as the chords. A wrong note loses without limit, but a right one
    gains little: else the plainest tokens win, and the band thins to a bare tune over held chords.
    """
    assert conditions.tracks is not None
    batch, slots, _ = conditions.tracks.shape
    if scale == 1:
        return conditions.tracks.new_zeros(batch, slots, lm.config.vocab_size)
    tracks = conditions.tracks.repeat(3, 1, 1)
    tracks[batch:, :, COLUMNS["tune"]].zero_()
    for name in PITCH_TRACKS:
        tracks[2 * batch :, :, COLUMNS[name]].zero_()
    thrice = conditions.rows(torch.arange(batch, device=tracks.device).repeat(3))
    logits = lm.expert_logits(replace(thrice, tracks=tracks), slots)
    by_stream = logits.unflatten(-1, (lm.config.token_streams, -1)).log_softmax(-1)
    whole, without_tune, without_notes = by_stream.flatten(-2).chunk(3)
    for_notes = (whole - (without_tune + without_notes) / 2).clamp(max=LARGEST_GAIN)
    for_strokes = stroke_bias(whole, conditions.tracks, lm.config.token_streams)
    return (scale - 1) * (for_notes + for_strokes)


def stroke_bias(log_chances: Tensor, tracks: Tensor, streams: int) -> Tensor:
    """(B, slots, V): how much likelier each rhythm token is at this place in the bar than overall.

    In a loud band no one stroke is likely, so a cooled LM drops them all, and leaves a wall of
    noise. This holds it to the beat while the plan has drums. "Overall" is up to each slot, so
    that no section depends on a later one.
    """
    bias = torch.zeros_like(log_chances)
    if streams == registers.STREAMS:
        rhythm = log_chances.chunk(streams, -1)[-1]
        counts = torch.arange(1, rhythm.shape[1] + 1, device=rhythm.device)
        overall = rhythm.logcumsumexp(1) - counts.log()[:, None]
        has_drums = tracks[..., COLUMNS["parts"]].narrow(-1, 1 + PARTS.index("drums"), 1)
        bias.chunk(streams, -1)[-1].copy_(STROKES * has_drums * (rhythm - overall))
    return bias
