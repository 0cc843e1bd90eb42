"""The paper's Algorithms 1 and 2 as one sampler.

Every task writes new tokens and latents between a known passage before and a known passage after;
either may be empty. The work goes window by window, and in each window only the new frames have an
angle other than zero.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from melody_hf.analysis.beats import Beat
from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.sampling.beats import choose_beat, likeliest_octave
from melody_hf.sampling.denoising import denoise
from melody_hf.sampling.state import LM_SHARE, Playhead, Session
from melody_hf.sampling.tokens import write_tokens
from melody_hf.sampling.windows import Passage, join, plan_windows

# All that the models see of the past when the prompt changes. With more, they follow the past.
TOKENS_AT_CHANGE = 4
SHORTEST_SPAN = 25  # tokens


def seek(
    session: Session,
    playhead: Playhead,
    seconds: float,
    before: Passage | None = None,
    beat: Beat | None = None,
) -> None:
    """Move to `seconds` of the result.

    If there is music `before`, its `beat` goes on unless a tempo was asked for.
    """
    while playhead.coming and playhead.coming[0].seconds <= seconds:
        playhead.direction = playhead.coming.pop(0)
    playhead.seconds, playhead.written = seconds, None
    playhead.recent = session.empty_passage() if before is None else before
    playhead.beats = [beat] * len(session.generators)
    if playhead.scores is None:
        _choose_beats(session, playhead, keep_unless_asked=before is not None)
    else:
        playhead.beats = [score.beat or beat for score in playhead.scores]


def play(
    session: Session,
    playhead: Playhead,
    count: int,
    after: Passage | None = None,
    source: Passage | None = None,
    angle: float = math.pi / 2,
    keep_beat: bool = False,
    rewrite: bool = False,
) -> Iterator[Passage]:
    """The next `count` tokens and their latents, a window at a time.

    With a `source`, its tokens replace the LM's, and its latents, noised to `angle`, replace pure
    noise. With `rewrite` as well, the LM writes tokens near the source's. With `keep_beat`, a new
    prompt does not change the tempo.
    """
    config = session.models.dpd.config
    sizes = config.window_tokens, config.context_tokens
    done = 0
    while done < count:
        span = _follow_timeline(session, playhead, count - done, keep_beat or bool(playhead.scores))
        span = _until_stop(playhead, span)
        is_last = done + span == count
        following = after if after is not None and is_last else session.empty_passage()
        if source is None:
            tokens = write_tokens(session, playhead, span, following.tokens)
        else:
            tokens = source.tokens[:, done : done + span]
        if rewrite:
            tokens = write_tokens(session, playhead, span, following.tokens, like=tokens)
        for window in plan_windows(playhead.recent.length, span, following.length, *sizes):
            latents = _starting_noise(session, playhead, window.new * config.frames_per_token)
            if source is not None:
                clean = source.part(done, done + window.new).latents
                latents = session.models.scheduler.add_noise(clean, latents, angle)
                if not rewrite:
                    session.progress(LM_SHARE * window.new / TOKEN_RATE)
            fresh = denoise(
                session,
                playhead,
                before=playhead.recent.tail(window.before),
                noisy=Passage(tokens[:, : window.new], latents),
                after=following.part(0, window.after),
                start_angle=angle,
            )
            playhead.recent = join(playhead.recent, fresh).tail(config.window_tokens)
            fresh = _with_timbres(playhead, fresh)  # after that: DPD goes on from its own sound
            playhead.seconds += window.new / TOKEN_RATE
            tokens = tokens[:, window.new :]
            done += window.new
            yield fresh


def beat_logits(session: Session, playhead: Playhead) -> Tensor:
    return session.models.lm.beat_logits(playhead.direction.wanted.prompt).cpu()


def _with_timbres(playhead: Playhead, fresh: Passage) -> Passage:
    if not playhead.timbres or playhead.scores is None:
        return fresh
    latents = fresh.latents.clone()
    for row, timbre in playhead.timbres.items():
        if playhead.direction.plays_on[row]:
            tracks = playhead.scores[row].window(playhead.seconds, fresh.length, ())[0]
            latents[row] = timbre.lend(latents[row], tracks)
    return Passage(fresh.tokens, latents)


def _choose_beats(session: Session, playhead: Playhead, keep_unless_asked: bool) -> None:
    if not session.models.lm.config.beat_clock:
        return
    beats = []
    for row, logits in enumerate(beat_logits(session, playhead)):
        bpm, beat = playhead.direction.bpms[row], playhead.beats[row]
        if keep_unless_asked and bpm is None:
            beats.append(likeliest_octave(logits, beat))
        else:
            beats.append(choose_beat(logits, session.generators[row], playhead.seconds, bpm, beat))
    playhead.beats = beats


def _follow_timeline(session: Session, playhead: Playhead, limit: int, keep_beat: bool) -> int:
    """Change to the direction that is due, and return how many tokens it holds for."""
    while playhead.coming:
        until = round((playhead.coming[0].seconds - playhead.seconds) * TOKEN_RATE)
        if until > 0:
            return min(limit, until)
        playhead.direction = playhead.coming.pop(0)
        playhead.recent, playhead.written = playhead.recent.tail(TOKENS_AT_CHANGE), None
        if not keep_beat:
            _choose_beats(session, playhead, keep_unless_asked=False)
    return limit


def _until_stop(playhead: Playhead, limit: int) -> int:
    """Stops that would leave a very short window are passed."""
    for seconds in playhead.stops:
        if (until := round((seconds - playhead.seconds) * TOKEN_RATE)) >= SHORTEST_SPAN:
            return until if until <= limit - SHORTEST_SPAN // 2 else limit
    return limit


def _starting_noise(session: Session, playhead: Playhead, frames: int) -> Tensor:
    """It is drawn even where the user gave it, so that the later draws stay the same."""
    noise = session.draw(torch.randn, session.models.dpd.config.latent_channels, frames)
    if playhead.noise is not None:
        given, playhead.noise = playhead.noise[..., :frames], playhead.noise[..., frames:]
        noise[..., : given.shape[-1]] = given
    return noise
