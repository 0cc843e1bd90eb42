"""From a recording to its fitted samples, with their tags and the report."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from melody_hf import checks
from melody_hf.audio.blocks import concatenate, release, silence
from melody_hf.audio.channels import to_mono
from melody_hf.audio.loudness import SILENCE, rms
from melody_hf.audio.markup import Markup
from melody_hf.audio.read import Audio
from melody_hf.files import PathLike
from melody_hf.fitting.cutting import LOOP_TOLERANCE, Cuts, cuts_for_length, cuts_for_loop
from melody_hf.fitting.features import MONO_RATE, find_features
from melody_hf.fitting.joins import crossfaded, in_format_of
from melody_hf.fitting.report import Fit, Join, clock
from melody_hf.fitting.routes import PHRASE_SECONDS
from melody_hf.notices import warn

SHORTEST_SECONDS = 4  # for an opening, a join and an ending
LAST_FADE_SECONDS = 0.05  # where the quiet at the end is cut short
# With its own fades, either is whole tokens, and so ends before the next attack.
BRIDGE_SECONDS, SHORT_BRIDGE_SECONDS = 0.95, 0.47
BRIDGE_CONTEXT = 16.0  # seconds on each side of the join

Bridge = Callable[[Audio, checks.Region], np.ndarray]  # the samples, with that region made anew


class Run(NamedTuple):
    """Samples of the recording that play on without a join."""

    start: int
    end: int
    at: int  # in the result


def check_fit(seconds: float | None, loop: bool, name: str = "seconds") -> None:
    """Errors call the length `name`."""
    if seconds is None and not loop:
        raise ValueError(f"Give the length to fit as {name}, or ask for a loop.")
    if seconds is not None:
        shortest = checks.SHORTEST_LOOP if loop else SHORTEST_SECONDS
        checks.check_number(name, seconds, shortest, checks.MAX_SECONDS)


def fit_recording(
    audio: Audio,
    seconds: float | None,
    loop: bool,
    bridge: Bridge | None,
    name: PathLike = "the audio",
) -> tuple[Audio, Fit]:
    """Without a `bridge`, a join that is not clean stays as it is, with a warning."""
    rate = audio.sample_rate
    checks.check_output_size(1, (seconds or audio.seconds) * rate * len(audio.samples))
    length = round((seconds or 0) * rate)
    route = _find_cuts(audio, seconds and length / rate, loop, name)
    runs = _runs_of(route)
    played = sum(run.end - run.start for run in runs)
    if loop:
        length = played
    samples = _spliced(audio, route, runs, length)
    joins = []
    for cut, run in zip(route.cuts, runs[1:], strict=True):
        changed, kind = (run.at - cut.fade, run.at), "rough" if cut.is_rough else "clean"
        if cut.is_rough and bridge:
            start, end = _bridge(bridge, Audio(samples, rate), run.at, loop)
            changed, kind = (min(start, changed[0]), end), "bridged"
        span = changed[0] / rate, changed[1] / rate
        joins.append(Join(run.at / rate, cut.leaves / rate, cut.resumes / rate, span, kind))
    _warn_of_flaws(name, joins, seconds, length / rate)
    markup = _moved(audio.markup, runs, rate)
    if loop:
        markup = replace(markup, loop=(0.0, length / rate))
    return Audio(samples, rate, markup), Fit(joins, (length - played) / rate)


def _find_cuts(audio: Audio, seconds: float | None, loop: bool, name: PathLike) -> Cuts:
    mono = to_mono(audio, MONO_RATE)
    if rms(mono) < SILENCE:
        raise ValueError(f"Cannot fit {name}: it is silent.")
    if seconds == audio.seconds and not loop:
        return Cuts(0, [], audio.samples.shape[1])
    too_short = (
        f"Cannot fit {name}: it has too little music to repeat. Use `extend` to make more of it."
    )
    if audio.seconds < checks.SHORTEST_LOOP:
        raise ValueError(too_short)
    features = find_features(mono)
    if loop or seconds is None:
        route = cuts_for_loop(audio, features, seconds)
    else:
        route = cuts_for_length(audio, features, seconds)
        if route is None and seconds < audio.seconds:
            raise ValueError(
                f"Cannot fit {name} to {seconds:g} s: no join keeps both its opening, which starts "
                f"at {features.sound[0]:.1f} s, and its ending. Ask for a longer result."
            )
    if route is None:
        raise ValueError(too_short)
    return route


def _runs_of(route: Cuts) -> list[Run]:
    firsts = [route.start, *(cut.resumes for cut in route.cuts)]
    lasts = [*(cut.leaves for cut in route.cuts), route.end]
    runs, at = [], 0
    for start, end in zip(firsts, lasts, strict=True):
        runs.append(Run(start, end, at))
        at += end - start
    return runs


def _spliced(audio: Audio, route: Cuts, runs: list[Run], length: int) -> np.ndarray:
    """(channels, length). Runs that are too long in all are cut short, and else silence follows."""
    parts = [audio.samples[:, run.start : run.end][:, : length - run.at] for run in runs]
    missing = length - sum(run.end - run.start for run in runs)
    samples = concatenate([*parts, silence(len(audio.samples), max(missing, 0))])
    for cut, run in zip(route.cuts, runs[1:], strict=True):
        if cut.fade:
            fading = samples[:, run.at - cut.fade : run.at]
            fading[:] = crossfaded(fading, audio.samples[:, cut.resumes - cut.fade : cut.resumes])
            release(samples)
    if missing < 0:
        fading = samples[:, -round(LAST_FADE_SECONDS * audio.sample_rate) :]
        fading[:] = in_format_of(fading, fading * np.linspace(1, 0, fading.shape[1]))
    return samples


def _bridge(bridge: Bridge, result: Audio, at: int, loop: bool) -> tuple[int, int]:
    """Replace the music before sample `at` in place, and return the samples that changed.

    The bridge leads into the next note, which stays real: it may be the final chord.
    """
    samples, rate, _ = result
    length, context = samples.shape[1], round(BRIDGE_CONTEXT * rate)
    first = at - context if loop else max(0, at - context)
    last = at + context if loop else min(length, at + context)
    excerpt, join = samples.take(np.arange(first, last), 1, mode="wrap"), (at - first) / rate
    seconds = BRIDGE_SECONDS if at / rate > 2 * BRIDGE_SECONDS else SHORT_BRIDGE_SECONDS
    new = bridge(Audio(excerpt, rate), (max(0.0, join - seconds), join))
    changed = np.flatnonzero((new != excerpt).any(0))
    start, end = int(changed[0]), int(changed[-1]) + 1
    samples[:, (first + np.arange(start, end)) % length] = in_format_of(excerpt, new[:, start:end])
    release(samples)
    return first + start, first + end


def _moved(markup: Markup, runs: list[Run], rate: int) -> Markup:
    """Markers go where their music goes. A loop stays if it is whole, and a recipe is now false."""
    markers = tuple(
        ((run.at - run.start) / rate + seconds, name)
        for run in runs
        for seconds, name in markup.markers
        if run.start <= round(seconds * rate) < run.end
    )
    own = markup.loop_samples(rate)
    shifts = [run.at - run.start for run in runs if run.start <= own.start < own.stop <= run.end]
    loop = ((own.start + shifts[-1]) / rate, (own.stop + shifts[-1]) / rate) if shifts else None
    return replace(markup, markers=markers, loop=loop, recipe=None, score=None)


def _warn_of_flaws(name: PathLike, joins: list[Join], asked: float | None, seconds: float) -> None:
    for kind, outcome in (("rough", "it may be heard"), ("bridged", "the model made a bridge")):
        if times := [clock(join.at) for join in joins if join.kind == kind]:
            others = f" and {len(times) - 1} more" * (len(times) > 1)
            warn(f"There is no clean join in {name} at {times[0]}{others}, so {outcome}.")
    for (leaves, resumes), count in Counter((join.leaves, join.resumes) for join in joins).items():
        if count > 2 and leaves - resumes < PHRASE_SECONDS:
            warn(
                f"The same {leaves - resumes:.1f} s of {name} are repeated {count} times. "
                "Use `extend` for new music."
            )
    if asked and abs(seconds / asked - 1) > LOOP_TOLERANCE:
        warn(f"The best loop in {name} lasts {seconds:.2f} s, and not {asked:g}.")
