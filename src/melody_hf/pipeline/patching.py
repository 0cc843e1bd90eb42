"""A revision from its take's samples, with new music in the gaps and at the joins."""

import itertools
from typing import NamedTuple

import numpy as np

from melody_hf.audio.blocks import concatenate, overwrite, silence
from melody_hf.audio.read import Audio
from melody_hf.checks import checked_regions
from melody_hf.models.widener import NARROW_RATE, WIDE_RATE
from melody_hf.music.score_changes import SLACK
from melody_hf.music.score_matching import Match
from melody_hf.pipeline.formats import Format, converted, samples_in
from melody_hf.sampling.conditioning import Conditioning
from melody_hf.sampling.decoding import fade_edges
from melody_hf.sampling.gaps import Gap, fill_gap, read_context
from melody_hf.sampling.loops import hand_over, in_loop_time
from melody_hf.sampling.session import Models, Session
from melody_hf.sampling.widening import widen

# In seconds before a bar line.
JOIN = 0.5  # the models lead into a jump
LEAD_IN = 0.12  # new bars begin, since a player may be early
ATTACK = 0.06  # the take resumes, so that it strikes the downbeat itself
RING_FADE = 0.3


class Kept(NamedTuple):
    audio: Audio  # the take's
    loop_start: float | None
    matches: list[Match]
    gain: float  # to the level at which the models work


def patched(
    session: Session,
    conditioning: Conditioning,
    kept: Kept,
    form: Format,
    seconds: float,
    intro: float | None,
) -> np.ndarray:
    """(1, channels, N). A loop, which has an `intro` of 0 s or more, is closed in a second pass."""
    rate, source = form.sample_rate, _in_format(session.models, kept, form)
    runs = [Match(max(0, start), end, at + max(0, -start)) for start, end, at in kept.matches]
    if seconds - runs[-1].end < 2 * SLACK:
        runs[-1] = runs[-1]._replace(end=seconds)
    length = samples_in(seconds, rate)
    if intro is not None:
        first, period = round(intro * rate), round((seconds - intro) * rate)
        start, end, at = next(run for run in runs if run.end > intro + SLACK)
        begins, length = max(start, intro), first + period
        runs.append(Match(begins + period / rate, end + period / rate, at + begins - start))
        conditioning = in_loop_time(conditioning, intro, period / rate, stretch=1.0)
    result = concatenate([silence(form.channels, max(length, round(runs[-1].end * rate)))])[None]
    regions = _lay_out(result[0], source, rate, runs, kept)
    if intro == 0 and runs[0].start > SLACK:  # the second pass plays those bars
        del regions[0]

    total = result.shape[-1] / rate
    regions = checked_regions(regions, total) if regions else []
    for region, (limit, _) in itertools.pairwise([*regions, (total, total)]):
        gap = Gap(*region, limit, origin=intro or 0.0)
        rows = [Audio(result[0], rate)]
        context = read_context(session, rows, gap, None, kept.gain, conditioning.is_scored)
        fill_gap(session, [conditioning], context, result, gap)
    if intro is None:
        _fade_cut_edges(result, rate, runs, kept, conditioning)
        return result
    count = min(round((begins - intro + LEAD_IN) * rate), result.shape[-1] - length)
    overwrite(result[..., first : first + count], result[..., length : length + count])
    if begins > intro + SLACK:
        hand_over(result[..., :first], result[..., first:length], rate)
    return result[..., :length]


def _in_format(models: Models, kept: Kept, form: Format) -> np.ndarray:
    """The take's (channels, N), widened if it is narrow and the format has room."""
    samples, rate = kept.audio.samples[None], kept.audio.sample_rate
    is_narrow = rate <= NARROW_RATE < form.sample_rate or samples.shape[1] < form.channels
    if is_narrow and models.widener_for(*form):
        narrow = converted(samples, rate, Format(NARROW_RATE, 1))
        samples, rate = widen(models, narrow, kept.loop_start == 0), WIDE_RATE
    return converted(samples, rate, form)[0]


def _lay_out(
    result: np.ndarray, source: np.ndarray, rate: int, runs: list[Match], kept: Kept
) -> list[tuple[float, float]]:
    """Copy the `runs` of `source` into `result`, and return the seconds that are left to play."""
    regions = []
    for before, run in itertools.pairwise([None, *runs]):
        assert run
        early = min(ATTACK, run.start, run.source)
        if before is None:
            regions += [(0.0, run.start - early)] * (run.start > SLACK)
        elif run.start - before.end > SLACK:
            regions.append((max(0.0, before.end - LEAD_IN), run.start - early))
        elif _follows(before, run, kept):
            early = 0.0
        else:
            regions.append((max(0.0, before.end - JOIN), run.start - early))
        first, last = round((run.start - early) * rate), round(run.end * rate)
        own = source[:, round((run.source - early) * rate) :][:, : last - first]
        reached = first + own.shape[-1]
        overwrite(result[:, first:reached], own)
        # Rounding may leave a sample or two, where a zero would click.
        result[:, reached:last] = own[:, -1:] if last - reached <= 2 else 0
    if (total := result.shape[-1] / rate) - runs[-1].end > SLACK:
        regions.append((max(0.0, runs[-1].end - LEAD_IN), total))
    return regions


def _follows(before: Match, run: Match, kept: Kept) -> bool:
    """Whether the take itself goes from one to the other, perhaps round its loop."""
    leaves = before.source + before.end - before.start
    if kept.loop_start is not None and abs(leaves - kept.audio.seconds) < SLACK:
        leaves = kept.loop_start
    return abs(leaves - run.source) < 0.002


def _fade_cut_edges(
    result: np.ndarray, rate: int, runs: list[Match], kept: Kept, conditioning: Conditioning
) -> None:
    """In place, where it starts or stops within the take."""
    is_loop, (start, end, source) = kept.loop_start is not None, runs[-1]
    is_cut = source + end - start < kept.audio.seconds - 0.002
    fade_edges(result, start=is_loop or runs[0].source > 0, end=is_loop or is_cut)
    if is_cut and conditioning.plans and conditioning.plans.plan.ending == "final":
        ring = result[..., -round(RING_FADE * rate) :]
        ring *= np.linspace(1, 0, ring.shape[-1], dtype=np.float32)
