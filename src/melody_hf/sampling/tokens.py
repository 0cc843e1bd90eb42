"""Eq. 1: sampling semantic tokens from the LM."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from melody_hf.audio import registers
from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.kernels.lm_runtime import open_decoder
from melody_hf.models.conditions import Conditions
from melody_hf.models.lm import SemanticLM
from melody_hf.models.semantic import SemanticTokenizer
from melody_hf.models.tokens import pack as pack_streams
from melody_hf.music.plan import PARTS
from melody_hf.music.tracks import COLUMNS, NOTE_TRACKS
from melody_hf.sampling.groove import groove_pulls
from melody_hf.sampling.nearness import nearness
from melody_hf.sampling.reprise import REMEMBERED, reprise_pulls
from melody_hf.sampling.settings import Settings
from melody_hf.sampling.state import LM_SHARE, Playhead, Session
from melody_hf.sampling.texture import texture_pulls
from melody_hf.sampling.windows import plan_windows

LARGEST_GAIN = 0.7  # nats: a token becomes about twice as likely
LARGEST_PROMPT_GAIN = 0.4  # the same, for guidance
STROKES = 2.0  # the weight of the pull towards the beat
LIKENESS = 14.0  # half as much loses the notes, and twice as much the prompt


def write_tokens(
    session: Session, playhead: Playhead, count: int, after: Tensor, like: Tensor | None = None
) -> Tensor:
    """The next `count` tokens (B, count), which lead into the known tokens `after`.

    Each keeps near its counterpart in `like` (B, count), if given.
    """
    lm, tokenizer, settings = session.models.lm, session.models.semantic_tokenizer, session.settings
    tokens, known = playhead.recent.tokens, playhead.recent.length
    sizes = lm.config.window_tokens, lm.config.context_tokens
    for window in plan_windows(known, count, after.shape[1], *sizes):
        first = tokens.shape[1] - window.before
        uniform = session.draw(torch.rand, window.new, lm.config.vocab_size)
        guided = settings.lm_guidance_scale != 1
        conditions = playhead.conditions(first - known, sum(window) + 1, guided, lm.config)
        likeness = texture_pulls(lm, conditions, playhead.direction.textures)
        if likeness is not None:
            likeness = likeness.narrow(1, window.before, window.new)
        start = playhead.seconds + (tokens.shape[1] - known) / TOKEN_RATE
        if conditions.tracks is not None:
            tracks = conditions.tracks.narrow(1, window.before, window.new)
            for row, pulls in _pulls_to_earlier_music(tokenizer, playhead, start, tracks):
                likeness = torch.zeros_like(uniform) if likeness is None else likeness
                likeness[row] += pulls
        if like is not None:
            own = like.narrow(1, tokens.shape[1] - known, window.new)
            likeness = LIKENESS * nearness(tokenizer, own)
        fresh = write_window(
            lm,
            conditions,
            before=tokens[:, first:],
            after=after[:, : window.after],
            gumbel=-(-uniform.log()).log(),
            settings=settings,
            is_fast=session.models.precision == "auto",
            likeness=likeness,
        )
        tokens = torch.cat([tokens, fresh], 1)
        so_far = fresh if playhead.written is None else torch.cat([playhead.written, fresh], 1)
        playhead.written = so_far[:, -REMEMBERED:]
        session.progress(LM_SHARE * window.new / TOKEN_RATE)
    return tokens[:, known:]


def _pulls_to_earlier_music(
    tokenizer: SemanticTokenizer, playhead: Playhead, start: float, tracks: Tensor
) -> Iterator[tuple[int, Tensor]]:
    """Rows, with logits (T, V) towards a recording's groove or a returning section's last time."""
    for row, groove in playhead.grooves.items():
        if playhead.direction.plays_on[row]:
            yield row, groove_pulls(tokenizer, groove, start, tracks[row])
    if playhead.scores and playhead.written is not None:
        for row, score in enumerate(playhead.scores):
            back = score.since_last_played(start, tracks.shape[1])
            pulls = reprise_pulls(tokenizer, playhead.written[row], back, tracks[row])
            if pulls is not None:
                yield row, pulls


@torch.inference_mode()  # a step is hundreds of tiny operations, and this makes each one cheaper
def write_window(
    lm: SemanticLM,
    conditions: Conditions,
    before: Tensor,
    after: Tensor,
    gumbel: Tensor,
    settings: Settings,
    is_fast: bool = False,
    likeness: Tensor | None = None,
) -> Tensor:
    """Tokens (B, T) between `before` and `after`, from noise `gumbel` (B, T, V).

    Under guidance `conditions` has 2B rows: the prompts, then what to steer away from.
    `likeness` (B, T, V) is added to the logits.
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

    pulls = _plan_pulls(lm, conditions, batch, settings.plan_guidance_scale)
    streams, vocab_size = lm.config.token_streams, lm.config.vocab_size
    if streams > 1:
        gumbel = gumbel.unflatten(-1, (streams, -1))
        firsts = torch.arange(0, vocab_size, vocab_size // streams, device=gumbel.device)

    decoder = open_decoder(lm, lm.positions(times), is_fast)
    unread = inputs[:, : lm.config.num_quantizers + ahead + known + 1]
    written = []
    for step in range(count):
        logits = decoder.advance(unread)
        if passes == 2:
            logits = _guided(logits[:batch], logits[batch:], settings.lm_guidance_scale, streams)
        if pulls is not None:
            logits = logits + pulls[:, known + step]
        if likeness is not None:
            logits = logits + likeness[:, step]
        if streams == 1:
            written.append(choice := sample(logits, gumbel[:, step], settings))
            embedded = lm.llama.embed_tokens(choice)
        else:
            written.append(
                choice := sample(logits.view(batch, streams, -1), gumbel[:, step], settings)
            )
            embedded = lm.llama.embed_tokens(choice + firsts).sum(1)
        unread = (embedded + slot_offsets[known + step + 1]).view(len(window), 1, -1)
    return pack_streams(torch.stack(written, 1).view(batch, count, streams), vocab_size)


def _guided(wanted: Tensor, avoided: Tensor, scale: float, streams: int) -> Tensor:
    """Classifier-free guidance on logits (B, V).

    A stream's tokens run from faint to extreme, and a style's most telling ones are rare even in
    that style. So there, as with the plan's pull, a token loses without limit but gains little.
    """
    if streams == 1 or scale < 1:
        return torch.lerp(avoided, wanted, scale)
    own, other = (each.unflatten(1, (streams, -1)).log_softmax(-1) for each in (wanted, avoided))
    gains = (own - other).clamp(max=LARGEST_PROMPT_GAIN)
    return own.add(gains, alpha=scale - 1).flatten(1)


def _plan_pulls(lm: SemanticLM, conditions: Conditions, batch: int, scale: float) -> Tensor | None:
    """Logits (B, slots, V): how much likelier the plan's notes make each token, by the expert.

    The tune counts twice as much as the chords. A wrong note loses without limit, but a right one
    gains little: else the plainest tokens win, and the band thins to a bare tune over held chords.
    """
    if conditions.tracks is None or scale == 1:
        return None
    tracks = conditions.tracks[:batch].repeat(3, 1, 1)
    tracks[batch:, :, COLUMNS["tune"]].zero_()
    for name in NOTE_TRACKS:
        tracks[2 * batch :, :, COLUMNS[name]].zero_()
    thrice = conditions.rows(torch.arange(batch, device=tracks.device).repeat(3))
    logits = lm.expert_logits(replace(thrice, tracks=tracks), tracks.shape[1])
    by_stream = logits.unflatten(-1, (lm.config.token_streams, -1)).log_softmax(-1)
    whole, without_tune, without_notes = by_stream.flatten(-2).chunk(3)
    for_notes = (whole - (without_tune + without_notes) / 2).clamp(max=LARGEST_GAIN)
    for_strokes = _stroke_pulls(whole, tracks[:batch], lm.config.token_streams)
    return (scale - 1) * (for_notes + for_strokes)


def _stroke_pulls(log_chances: Tensor, tracks: Tensor, streams: int) -> Tensor:
    """(B, slots, V): how much likelier each rhythm token is at this place in the bar than overall.

    In a loud band no one stroke is likely, so a cooled LM drops them all, and leaves a wall of
    noise. This holds it to the beat while the plan has drums. "Overall" is up to each slot, so
    that no section depends on a later one.
    """
    pulls = torch.zeros_like(log_chances)
    if streams == registers.STREAMS:
        rhythm = log_chances.chunk(streams, -1)[-1]
        counts = torch.arange(1, rhythm.shape[1] + 1, device=rhythm.device)
        overall = rhythm.logcumsumexp(1) - counts.log()[:, None]
        has_drums = tracks[..., COLUMNS["parts"]].narrow(-1, 1 + PARTS.index("drums"), 1)
        pulls.chunk(streams, -1)[-1].copy_(STROKES * has_drums * (rhythm - overall))
    return pulls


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
