"""Eq. 1: sampling semantic tokens from the LM."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from melody_hf.kernels.lm_decoder import Decoder
from melody_hf.kernels.lm_runtime import open_decoder
from melody_hf.models import capture
from melody_hf.models.conditions import Conditions
from melody_hf.models.lm import SemanticLM
from melody_hf.models.tokens import pack as pack_streams
from melody_hf.music.tracks import COLUMNS, PITCH_TRACKS
from melody_hf.sampling.settings import Settings


@torch.inference_mode()  # a step is hundreds of tiny operations, and this makes each one cheaper
def write_window(
    lm: SemanticLM,
    conditions: Conditions,
    before: Tensor,
    after: Tensor,
    gumbel: Tensor,
    settings: Settings,
    bias: Tensor | None = None,
    is_fast: bool = False,
) -> Tensor:
    """Tokens (B, T) between `before` and `after`, from noise `gumbel` (B, T, V).

    Under guidance `conditions` has 2B rows: the prompts, then what to steer away from.
    `bias` (B, T, V) is added to the logits.
    """
    batch, count, _ = gumbel.shape
    known, ahead = before.shape[1], after.shape[1]
    copies = len(conditions.prompt.codes) // batch
    blank = before.new_zeros(batch, count)
    # A slot holds the token before its own, so the last of `after` needs one more slot.
    window = torch.cat([before, blank, after, blank[:, :1]], 1).repeat(copies, 1)
    prefix, offsets = lm.embed(conditions, window.shape[1])
    device = offsets.device  # a small LM may be on the CPU, and the other models on a GPU
    window = window.to(device)
    inputs, times = lm.arrange(window, prefix, offsets, window.new_full((len(window),), ahead))
    next_offsets = offsets.unflatten(0, (copies, batch))[:, :, known + 1 :]

    streams, vocab_size = lm.config.token_streams, lm.config.vocab_size
    choose = _chooser(lm, gumbel, settings, bias)
    firsts = torch.arange(0, vocab_size, vocab_size // streams, device=device)
    written = window.new_zeros(batch, count, streams)

    def write(logits: Tensor, step: slice | Tensor) -> Tensor:
        """Sample one step's tokens into `written`, and return the next slot's input."""
        written[:, step] = choice = choose(logits[:, None], step)
        embedded = lm.llama.embed_tokens(choice + firsts).sum(2)
        return (embedded + next_offsets[:, :, step]).flatten(0, 1)

    unread = inputs[:, : lm.config.num_quantizers + ahead + known + 1]
    if capture.is_capturing(device) and count > 1:
        _write_captured(Decoder(lm, lm.positions(times)), write, unread, count)
    else:
        decoder = open_decoder(lm, lm.positions(times), is_fast)
        for step in range(count):
            unread = write(decoder.advance(unread), slice(step, step + 1))
    return pack_streams(written, vocab_size).to(before.device)


@torch.inference_mode()
def write_in_passes(
    lm: SemanticLM,
    conditions: Conditions,
    before: Tensor,
    after: Tensor,
    gumbel: Tensor,
    settings: Settings,
    bias: Tensor | None = None,
) -> Tensor:
    """Like `write_window`, by Jacobi iteration. Not in the paper.

    The expert drafts all tokens at once. In each pass the LM reads the draft, and draws every token
    again with the same noise. As many passes as tokens give `write_window`'s result. With the notes
    known, one measures as well.
    """
    assert lm.expert is not None
    known, count, ahead = before.shape[1], gumbel.shape[1], after.shape[1]
    prefix, offsets = lm.embed(conditions, known + count + ahead + 1)
    choose, new = _chooser(lm, gumbel, settings, bias), slice(known, known + count)

    def drawn(logits: Tensor) -> Tensor:
        choices = choose(logits[:, new].float(), slice(None))
        return pack_streams(choices, lm.config.vocab_size).to(before.device)

    tokens = drawn(lm.expert(offsets))
    for _ in range(settings.lm_passes):
        window = torch.cat([before, tokens, after, tokens[:, :1]], 1).to(offsets.device)
        window = window.repeat(len(offsets) // len(window), 1)
        gaps = window.new_full((len(window),), ahead)
        tokens = drawn(lm.predict(window, prefix, offsets, gaps).logits)
    return tokens


def _chooser(
    lm: SemanticLM, gumbel: Tensor, settings: Settings, bias: Tensor | None
) -> Callable[[Tensor, slice | Tensor], Tensor]:
    """From the logits (B or 2B, T, V) of some steps to their choices (B, T, streams)."""
    batch, by_stream = len(gumbel), (lm.config.token_streams, -1)
    gumbel = gumbel.to(lm.device).unflatten(-1, by_stream)
    bias = None if bias is None else bias.to(lm.device)

    def choose(logits: Tensor, steps: slice | Tensor) -> Tensor:
        if len(logits) > batch:
            logits = torch.lerp(logits[batch:], logits[:batch], settings.lm_guidance_scale)
        if bias is not None:
            logits = logits + bias[:, steps]
        return sample(logits.unflatten(-1, by_stream), gumbel[:, steps], settings)

    return choose


def _write_captured(
    decoder: Decoder, write: Callable[[Tensor, slice | Tensor], Tensor], first: Tensor, count: int
) -> None:
    """All but the first of `count` steps are one graph, which counts them on the device."""
    unread = write(decoder.advance(first), slice(0, 1))
    step = torch.ones(1, dtype=torch.long, device=unread.device)

    def write_next() -> None:
        unread.copy_(write(decoder.advance_at(unread, step + (decoder.filled - 1)), step))
        step.add_(1)

    replay = capture.run_and_capture(write_next, unread.device)
    for _ in range(2, count):
        replay()


def plan_gains(lm: SemanticLM, conditions: Conditions) -> Tensor:
    """(B, slots, V): how much likelier the expert finds each token for the plan's notes."""
    assert conditions.tracks is not None
    tracks = conditions.tracks.clone()
    for name in PITCH_TRACKS:
        tracks[..., COLUMNS[name]].zero_()
    unpitched = replace(conditions, tracks=tracks, notes=None, known_parts=None)
    logits = (lm.expert_logits(each, tracks.shape[1]) for each in (conditions, unpitched))
    own, other = (x.unflatten(-1, (lm.config.token_streams, -1)).log_softmax(-1) for x in logits)
    return (own - other).flatten(-2)


def sample(logits: Tensor, gumbel: Tensor, settings: Settings) -> Tensor:
    """(..., V) -> (...) by the Gumbel-max trick: with noise drawn beforehand, a GPU never waits."""
    if settings.temperature == 0:
        return logits.argmax(-1)
    logits = logits / settings.temperature
    if settings.top_k or settings.top_p < 1:
        size = logits.shape[-1]
        best = logits.topk(min(settings.top_k or size, size)).values
        chances = best.softmax(-1)
        kept = (chances.cumsum(-1) - chances < settings.top_p).sum(-1, keepdim=True)
        lowest = best.gather(-1, (kept - 1).clamp(min=0))
        logits = logits.masked_fill(logits < lowest, -torch.inf)
    return (logits + gumbel).argmax(-1)
