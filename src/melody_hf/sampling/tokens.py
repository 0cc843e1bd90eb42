"""Eq. 1: sampling semantic tokens from the LM."""

import torch
from torch import Tensor

from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.kernels.lm_decoder import Decoder
from melody_hf.models.conditions import Conditions
from melody_hf.models.lm import SemanticLM
from melody_hf.sampling.settings import Settings
from melody_hf.sampling.state import LM_SHARE, Playhead, Session
from melody_hf.sampling.windows import plan_windows


def write_tokens(session: Session, playhead: Playhead, count: int, after: Tensor) -> Tensor:
    """The next `count` tokens (B, count), which lead into the known tokens `after`."""
    lm, settings = session.models.lm, session.settings
    tokens, known = playhead.recent.tokens, playhead.recent.length
    sizes = lm.config.window_tokens, lm.config.context_tokens
    for window in plan_windows(known, count, after.shape[1], *sizes):
        first = tokens.shape[1] - window.before
        uniform = session.draw(torch.rand, window.new, lm.config.vocab_size)
        fresh = write_window(
            lm,
            playhead.conditions(first - known, guided=settings.lm_guidance_scale != 1),
            before=tokens[:, first:],
            after=after[:, : window.after],
            gumbel=-(-uniform.log()).log(),
            settings=settings,
            bias=playhead.token_bias,
            pack=session.models.precision == "auto",
        )
        tokens = torch.cat([tokens, fresh], 1)
        session.progress(LM_SHARE * window.new / TOKEN_RATE)
    return tokens[:, known:]


@torch.inference_mode()  # a step is hundreds of tiny operations, and this makes each one cheaper
def write_window(
    lm: SemanticLM,
    conditions: Conditions,
    before: Tensor,
    after: Tensor,
    gumbel: Tensor,
    settings: Settings,
    bias: Tensor | None = None,
    pack: bool = False,
) -> Tensor:
    """Tokens (B, T) between `before` and `after`, from noise `gumbel` (B, T, V).

    Under guidance `conditions` has 2B rows: the prompts, then what to steer away from.
    """
    batch, count, _ = gumbel.shape
    known, ahead = before.shape[1], after.shape[1]
    passes = len(conditions.prompt.codes) // batch
    blank = before.new_zeros(batch, count)
    # A slot holds the token before its own, so the last of `after` needs one more slot.
    window = torch.cat([before, blank, after, blank[:, :1]], 1).repeat(passes, 1)
    prefix, offsets = lm.embed(conditions, window.shape[1])
    inputs, times = lm.arrange(window, prefix, offsets, window.new_full((len(window),), ahead))
    slot_offsets = offsets.unflatten(0, (passes, batch)).unbind(2)

    decoder = Decoder(lm, lm.positions(times), pack)
    unread = inputs[:, : lm.config.num_quantizers + ahead + known + 1]
    written = []
    for step in range(count):
        logits = decoder.advance(unread)
        if passes == 2:
            logits = torch.lerp(logits[batch:], logits[:batch], settings.lm_guidance_scale)
        token = sample(logits, gumbel[:, step], settings, bias)
        written.append(token)
        unread = lm.llama.embed_tokens(token) + slot_offsets[known + step + 1]
        unread = unread.view(len(window), 1, -1)
    return torch.stack(written, 1)


def sample(
    logits: Tensor, gumbel: Tensor, settings: Settings, bias: Tensor | None = None
) -> Tensor:
    """(B, V) -> (B,) by the Gumbel-max trick: with noise drawn beforehand, a GPU never waits.

    `bias` comes before top-k and top-p, or it could not favour a token that they had dropped.
    """
    if settings.temperature == 0:
        return logits.argmax(-1)
    logits = logits / settings.temperature
    if bias is not None:
        logits = logits + bias
    if settings.top_k or settings.top_p < 1:
        size = logits.shape[-1]
        best = logits.topk(min(settings.top_k or size, size)).values
        chances = best.softmax(-1)
        kept = (chances.cumsum(-1) - chances < settings.top_p).sum(-1, keepdim=True)
        lowest = best.gather(-1, (kept - 1).clamp(min=0))
        logits = logits.masked_fill(logits < lowest, -torch.inf)
    return (logits + gumbel).argmax(-1)
