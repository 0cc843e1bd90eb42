"""The tempo, key and plan of a recording that is edited: as its file states them, or as found."""

import contextlib
import json
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from melody_hf.analysis.beats import Beat, estimate_beat
from melody_hf.audio.channels import to_mono
from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.audio.read import Audio
from melody_hf.checks import Region
from melody_hf.music.plan import Plan, plan_from_text
from melody_hf.music.splicing import SLACK, bar_seconds

STEADY_SECONDS = 32  # a longer performance drifts away from any one tempo
BRIDGED_SECONDS = 4  # over a longer gap, the two sides may have drifted apart
TEMPO_CONFUSIONS = (1, 2, 1 / 2, 3 / 2, 2 / 3, 4 / 3, 3 / 4)


def known_plan(audio: Audio) -> Plan:
    """The plan in its recipe, if that spans the audio; or else what its tags say, with no sections.

    Whatever cannot be read there is left to analysis, as for a file with no tags.
    """
    markup = audio.markup
    with contextlib.suppress(ValueError, TypeError, KeyError, OSError, RecursionError):
        plan = plan_from_text(str(json.loads(markup.recipe or "")["plan"]))
        if plan.bpm and plan.beats_per_bar and plan.duration:
            starts_in_first_bar = plan.first_beat < bar_seconds(plan) + SLACK
            if starts_in_first_bar and abs(plan.duration - audio.seconds) < SLACK:
                return plan
    signature = markup.metre and "{}/{}".format(*markup.metre)
    tags: dict[str, Any] = {"bpm": markup.bpm, "key": markup.key, "time_signature": signature}
    known = Plan()
    for name, value in tags.items():
        with contextlib.suppress(ValueError):
            known = replace(known, **{name: value})
    return known


def known_beat(known: Plan, seconds: float) -> Beat | None:
    """At that second, if the plan has sections. Each may restart the bar."""
    if not (known.sections and known.bpm):
        return None
    starts = [section.start or 0.0 for section in known.sections]
    start = max([starts[0], *(each for each in starts if each <= seconds)])
    return Beat(known.bpm, known.beats_per_bar or 4, start)


def steady_beat(audio: Audio, known: Plan) -> Beat | None:
    return _find_beat(to_mono(audio), known) if audio.seconds <= STEADY_SECONDS else None


def beat_around(before: np.ndarray, after: np.ndarray, gap: Region, known: Plan) -> Beat | None:
    """The beat of the mono music on both sides of `gap`, in the recording's time."""
    start, end = gap
    origin = start - len(before) / ANALYSIS_RATE
    if len(after) and end - start < BRIDGED_SECONDS:
        silence = np.zeros(round((end - start) * ANALYSIS_RATE), np.float32)
        music = np.concatenate([before, silence, after])
    elif len(before) >= len(after):
        music = before
    else:
        music, origin = after, end
    beat = _find_beat(music, known)
    return beat and Beat(beat.bpm, beat.beats_per_bar, beat.first_beat + origin)


def _find_beat(mono: np.ndarray, known: Plan) -> Beat | None:
    """A stated tempo may be rounded, or wrong. So it only says which pulse is the beat."""
    estimate = partial(estimate_beat, mono, ANALYSIS_RATE, beats_per_bar=known.beats_per_bar)
    beat = estimate()
    if known.bpm is None:
        return beat
    tempi = [beat.bpm * ratio for ratio in TEMPO_CONFUSIONS] if beat else [known.bpm]
    near = [bpm for bpm in tempi if abs(bpm / known.bpm - 1) < 0.01]
    return estimate(bpm=near[0]) if near else beat
