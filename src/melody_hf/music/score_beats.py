"""Where a plan's beats and sections lie, in seconds and in ticks."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from melody_hf.music.metre import TimeSignature, parse_time_signature
from melody_hf.music.midi_file import ticks_a_bar
from melody_hf.music.plan import Plan


def beat_count(plan: Plan) -> float:
    return round(sum(section.bars for section in plan.sections) * (plan.beats_per_bar or 4), 9)


def beat_numbers(plan: Plan) -> np.ndarray:
    """From 0 at bar 1 to the first beat that is not before the end."""
    return np.arange(math.ceil(beat_count(plan)) + 1)


def steady_beats(plan: Plan) -> np.ndarray:
    assert plan.bpm
    return plan.first_beat + beat_numbers(plan) * 60 / plan.bpm


def is_steady(plan: Plan, beats: Sequence[float]) -> bool:
    return np.array_equal(beats, steady_beats(plan))


def signature_of(plan: Plan) -> TimeSignature:
    return parse_time_signature(plan.time_signature or "4/4")


def bar_lines(plan: Plan) -> np.ndarray:
    """In beats, with the plan's end. Each section starts a bar."""
    beats, lines, first = plan.beats_per_bar or 4, [], 0.0
    for section in plan.sections:
        lines += [first + beats * bar for bar in range(math.ceil(section.bars))]
        first += beats * section.bars
    return np.array([*lines, first])


def section_edges(plan: Plan, bar_one: int) -> list[int]:
    """The tick where each section starts, and that where the last ends."""
    bars = itertools.accumulate((section.bars for section in plan.sections), initial=0.0)
    bar_ticks = ticks_a_bar(signature_of(plan))
    return [bar_one + round(first * bar_ticks) for first in bars]
