"""Continuation and inpainting: new music in a gap of a user's recording."""

import math
from typing import NamedTuple

import numpy as np

from melody_hf.analysis.beats import Beat
from melody_hf.audio.blocks import overwrite, release, scaled
from melody_hf.audio.channels import find_downmix
from melody_hf.audio.loudness import SILENCE, gain_to_working_level, rms
from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.audio.read import Audio
from melody_hf.checks import Region
from melody_hf.sampling.decoding import EncodedAudio, decode_passages, fade_edges
from melody_hf.sampling.listening import encode_recording, for_analysis
from melody_hf.sampling.matching import InputFormat, ending_seconds, fitted, match_level, narrowed
from melody_hf.sampling.sampler import SCORED_CONTEXT, Batch, Sampler
from melody_hf.sampling.session import Session
from melody_hf.sampling.windows import AFTER_TOKENS

CONTEXT_SECONDS = 16.0  # on each side of a gap, for its beat and style
BEFORE_TOKENS = 200
SHORTEST_CROSSFADE = 0.008
LEVEL_SECONDS, TONE_SECONDS = 4.0, 10.0
LEVEL_RAMP_SECONDS = 0.25


class Gap(NamedTuple):
    """In seconds of the result."""

    start: float
    end: float
    kept_until: float  # where the next gap starts, or the clip ends
    origin: float = 0.0  # from which the conditions count their time

    @property
    def is_at_end(self) -> bool:
        return self.kept_until <= self.end + 0.01

    @property
    def first(self) -> float:
        """Where the new tokens begin.

        The token beside a cut holds a trace of it, so it is replaced too.
        """
        return self.start - 1 / TOKEN_RATE

    @property
    def tokens(self) -> int:
        return math.ceil((self.end + SHORTEST_CROSSFADE - self.first) * TOKEN_RATE)

    @property
    def last(self) -> float:
        """Where the new tokens end, 8 to 48 ms after the gap."""
        return self.first + self.tokens / TOKEN_RATE


class GapContext(NamedTuple):
    """The music on both sides of a gap."""

    format: InputFormat
    gain: float  # to the level at which the models work
    before: EncodedAudio | None  # rows differ after an earlier gap; None for silence or a scrap
    after: EncodedAudio | None
    mono_before: np.ndarray  # at `ANALYSIS_RATE`, of the first row
    mono_after: np.ndarray
    nearest: Audio  # the seconds whose level the new music takes
    wider: Audio  # those whose tone and width it takes; none in a take
    adjoins: bool  # false if `before` is followed by a fade-out, which is skipped
    takes_level: bool  # false if the plan says how loud the new music is


def fill_gap(
    session: Session, batch: Batch, context: GapContext, result: np.ndarray, gap: Gap
) -> np.ndarray:
    """Replace `gap` of `result` (B, channels, N) in place.

    Returns the new music in the codec's format.
    """
    form, before, after = context.format, context.before, context.after
    sampler = Sampler(session, gap.first - gap.origin, before.passage if before else None)
    passages = sampler.generate(batch, gap.tokens, after.passage if after else None)
    joined = before if context.adjoins else None
    count, widens = gap.tokens * form.codec.token_length, form.is_widened_by(session.models)
    new = decode_passages(session, passages, count, joined, after, widens=widens)

    length = round(gap.last * form.rate) - round(gap.first * form.rate)
    ramp = LEVEL_RAMP_SECONDS * form.rate
    ramps = ramp if joined else 0, ramp if after else 0
    tone_ramps = None if batch[0].cues[0].prompt.texts else ramps
    patch = fitted(session.models, form, new, length, context.wider, tone_ramps)
    patch = scaled(patch, 1 / context.gain)
    level = form.level(context.nearest)
    if (
        context.takes_level
        and (before or after or context.nearest.seconds >= 1)
        and level > SILENCE
    ):
        patch = match_level(patch, level, *ramps)
    _splice(result, form.spread(patch, context.nearest), form.rate, gap)
    return narrowed(session.models, form, new)


def music_at_end(audio: Audio) -> Audio:
    """The context for an extension: the last music before any fade-out."""
    end = audio.seconds - ending_seconds(audio)
    return audio.excerpt(end - CONTEXT_SECONDS, end)


def music_around(audio: Audio, regions: list[Region]) -> Audio:
    """The kept music beside all the regions; or the clip's opening, if none is kept."""
    reach = CONTEXT_SECONDS / len(regions)
    earlier_ends = [0.0, *(end for _, end in regions)]
    later_starts = [*(start for start, _ in regions[1:]), math.inf]
    parts = []
    for (start, end), earlier, later in zip(regions, earlier_ends, later_starts, strict=False):
        parts.append(audio.excerpt(max(earlier, start - reach), start))
        parts.append(audio.excerpt(end, min(later, end + reach)))
    kept = _joined(*parts)
    release(audio.samples)
    return kept if kept.samples.size else audio.excerpt(0, CONTEXT_SECONDS)


def read_context(
    session: Session,
    rows: list[Audio],
    gap: Gap,
    beat: Beat | None,
    own_gain: float | None = None,
    is_scored: bool = False,
) -> GapContext:
    """What the gap holds is never read. `beat` is the recording's, if it is known.

    A take has its `own_gain` to the working level, so that its quiet bars stay quiet. Its new bars
    keep their own tone and width too, as the old ones did. If its every note is known, the models
    read less of the past.
    """
    audio, codec = rows[0], session.models.codec
    kept_after = audio.excerpt(gap.end, gap.kept_until)
    after = kept_after.excerpt(0, CONTEXT_SECONDS)
    # With music on one side only, a fade and silence there would set the level far too low.
    end = gap.start
    if _is_silent(after) and own_gain is None:
        skipped = ending_seconds(audio.excerpt(0, gap.start))
        bar = beat.beats_per_bar * 60 / beat.bpm if beat else math.inf
        if skipped + 2 * bar < gap.start:  # whole bars keep the music on its beat
            skipped = math.ceil(skipped / bar) * bar
        end -= skipped
    befores = [row.excerpt(end - CONTEXT_SECONDS, end) for row in rows]
    fade_in = 0.0
    if _is_silent(befores[0]):
        fade_in = ending_seconds(kept_after._replace(samples=kept_after.samples[:, ::-1]))

    def beside(seconds: float) -> Audio:
        sides = [audio.excerpt(end - seconds, end), kept_after.excerpt(fade_in, fade_in + seconds)]
        return _joined(*([side for side in sides if not _is_silent(side)] or sides))

    downmix = find_downmix(_joined(befores[0], after).samples)
    form = InputFormat(audio.sample_rate, downmix, codec)
    earlier, later = np.stack([form.to_codec(row) for row in befores]), form.to_codec(after)
    hop = codec.token_length
    past = earlier[..., -(2 * SCORED_CONTEXT if is_scored else BEFORE_TOKENS) * hop :]
    encoded = [past[0], later[:, : AFTER_TOKENS * hop]]
    gain = own_gain or gain_to_working_level(np.concatenate(encoded, -1).mean(0))
    return GapContext(
        form,
        gain,
        before=_encode_before(session, gain * past),
        after=_encode_after(session, gain * later, gap),
        mono_before=for_analysis(earlier[0], codec),
        mono_after=for_analysis(later, codec),
        nearest=beside(LEVEL_SECONDS),
        wider=beside(TONE_SECONDS if own_gain is None else 0),
        adjoins=end == gap.start,
        takes_level=own_gain is None,
    )


def _encode_before(session: Session, samples: np.ndarray) -> EncodedAudio | None:
    """Without the last token, which is replaced."""
    hop = session.models.codec.token_length
    count = samples.shape[-1] // hop
    samples = samples[..., samples.shape[-1] - count * hop :]
    if not _is_usable(samples, count):
        return None
    return encode_recording(session, samples).part(0, count - 1)


def _encode_after(session: Session, samples: np.ndarray, gap: Gap) -> EncodedAudio | None:
    """From `gap.last` on. One token before that is encoded too, and dropped."""
    codec = session.models.codec
    hop = codec.token_length
    samples = np.pad(samples, ((0, 0), (hop, 0)))
    samples = samples[:, round((gap.last - gap.end) * codec.sample_rate) :]
    count = min(samples.shape[-1] // hop, AFTER_TOKENS + 1)
    samples = samples[None, :, : count * hop]
    if not _is_usable(samples, count):
        return None
    return encode_recording(session, samples).part(1, count)


def _is_usable(samples: np.ndarray, tokens: int) -> bool:
    """One token is dropped at the cut, and the models would carry silence on."""
    return tokens >= 2 and rms(samples) > SILENCE


def _is_silent(audio: Audio) -> bool:
    return not audio.samples.size or bool(audio.samples.std(-1).max() < 10 * SILENCE)


def _splice(result: np.ndarray, patch: np.ndarray, rate: int, gap: Gap) -> None:
    """Crossfade `patch`, which runs from `gap.first` to `gap.last`, into `result`."""
    first = round(gap.first * rate)
    span = slice(max(0, first), min(round(gap.last * rate), result.shape[-1]))
    patch = patch[..., span.start - first : span.stop - first]
    fade_in = round(gap.start * rate) - span.start
    fade_out = max(0, span.stop - round(gap.end * rate))
    fade_edges(patch, start=not fade_in, end=not fade_out)
    old = result[..., span]
    rising = slice(fade_in), np.linspace(0, 1, fade_in, endpoint=False)
    falling = slice(patch.shape[-1] - fade_out, None), np.linspace(1, 0, fade_out, endpoint=False)
    for edge, weight in (rising, falling):
        patch[..., edge] = weight * patch[..., edge] + (1 - weight) * old[..., edge]
    overwrite(old, patch)


def _joined(*parts: Audio) -> Audio:
    return Audio(np.concatenate([part.samples for part in parts], -1), parts[0].sample_rate)
