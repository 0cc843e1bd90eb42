"""Making sections start at given seconds."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import numpy as np

from melody_hf.music.plan import PARTS, Section
from melody_hf.notices import warn
from melody_hf.planning import layout

RANGE = 0.12  # how far a free tempo may move from the planner's, as a logarithm
TOLERANCE = 0.008  # seconds by which a beat may miss its hit
INAUDIBLE, FAR = 0.025, 0.25  # seconds of a miss: one that hardly matters, and one as bad as any
STRENGTH = {"chorus": 2, "drop": 2, "solo": 1, "verse": 0, "build": 0, "bridge": 0}  # else -1
MISNAMED = {1: layout.PASSING, -1: ("chorus", "drop", "build")}  # to follow a lift, and a fall


def place_hits(
    bpm: float, beats: int, is_tempo_free: bool, hits: Sequence[float], seconds: float
) -> tuple[float, list[float]]:
    """The tempo, and the bars from each hit to the next, from the start on."""
    if hits[-1] > seconds - 0.5:
        raise ValueError(
            f"The hit at {hits[-1]:g} s is too late for a piece of {seconds:g} s. Leave at least "
            "half a second after it."
        )
    tempi = np.array([bpm])
    if is_tempo_free:
        tempi = np.arange(*(round(100 * bpm * math.exp(x)) for x in (-RANGE, RANGE))) / 100
    exact = np.outer(tempi / 60, hits)
    errors = np.abs(exact - exact.round()) * 60 / tempi[:, None]
    spans = np.diff(exact.round(), prepend=0)
    is_misfit = (errors > TOLERANCE) | (spans < 1)
    # Whole phrases are best, then whole bars, half bars and beats.
    break_costs = {2: 0.3, 1: 1, 0.5: 0.5}
    breaks = sum(cost * (spans % (bars * beats) > 0) for bars, cost in break_costs.items())
    # A hit just after a bar line is the worst miss: the band plays its accent on that line.
    is_just_late = is_misfit & (np.diff(exact, prepend=0) % beats < 1) & (errors > INAUDIBLE)
    costs = (10 * is_misfit + 4 * is_just_late + breaks + 20 * errors.clip(0, FAR)).sum(1)
    best = (costs + 8 * np.abs(np.log(tempi / bpm))).argmin()
    if is_misfit[best].any():
        times = ", ".join(f"{hit:g}" for hit in np.compress(is_misfit[best], hits))
        cause = "No tempo that suits the prompt puts"
        warn(
            f"{cause if is_tempo_free else 'This tempo does not put'} a beat on every hit. "
            f"A section still starts at {times} s, but off the beat before it."
        )
    lengths = np.diff(np.where(is_misfit[best], exact[best], exact[best].round()), prepend=0)
    return float(tempi[best]), [round(float(each) / beats, 4) for each in lengths]


def around_hits(
    sections: list[Section], spans: list[float], steps: list[int], cycle: int, is_given: bool
) -> list[Section]:
    """`sections` refitted so that one starts after each of `spans` but the last.

    There it is stronger or weaker than the one before, as each of `steps` is 1 or -1. Their bars
    are whole: see `short_bars`. A form that `is_given` keeps all its sections.
    """
    if is_given and len(sections) < len(spans):
        raise ValueError(
            f"{len(spans) - 1} hits or changes of intensity need {len(spans)} sections, and the "
            f"form has {len(sections)}."
        )
    while len(sections) < len(spans):
        name = "verse" if sections[-1].name == "chorus" else "chorus"
        sections = [*sections, next((s for s in sections if s.name == name), Section(name, 4))]
    ends = list(itertools.accumulate(section.bars for section in sections))
    usual, edges = ends[-1] / len(ends), [0]
    for number, wanted in enumerate(itertools.accumulate(spans[:-1])):
        free = range(edges[-1] + 1, len(sections) - len(spans) + number + 2)
        rises = {edge: _strength(sections[edge]) - _strength(sections[edge - 1]) for edge in free}
        lifts = {edge: rise * steps[number] for edge, rise in rises.items()}
        costs = {
            edge: abs(ends[edge - 1] - wanted) / usual - 0.5 * min(lift, 3) + 2 * (lift <= 0)
            for edge, lift in lifts.items()
        }
        edges.append(min(free, key=costs.__getitem__))
    fitted = []
    groups = itertools.pairwise([*edges, len(sections)])
    for (first, end), span, step in zip(groups, spans, [0, *steps], strict=True):
        own, bars = sections[first:end], math.ceil(span)
        if is_given and len(own) > bars:
            raise ValueError("The form has more sections than there are bars between its hits.")
        keep = max(1, bars // 2)
        if not is_given and len(own) > keep:  # those beside the hits matter most
            after_hit = (keep + 1) // 2 if first else 0
            own = own[:after_hit] + own[len(own) - keep + after_hit :]
        if not is_given and own[0].kind in MISNAMED.get(step, ()):
            own = [dataclasses.replace(own[0], name="chorus" if step > 0 else "verse"), *own[1:]]
        fitted += layout.fitted(own, bars, cycle)[0]
    return fitted


def short_bars(sections: list[Section], spans: list[float]) -> list[float]:
    """The length of each of `around_hits`' sections, once those before a hit are cut to it."""
    ends = dict(zip(itertools.accumulate(map(math.ceil, spans)), spans, strict=True))
    totals = itertools.accumulate(int(section.bars) for section in sections)
    return [
        round(section.bars - -ends.get(total, 0) % 1, 4)
        for section, total in zip(sections, totals, strict=True)
    ]


def _strength(section: Section) -> int:
    players = len(PARTS if section.parts is None else section.parts)
    return STRENGTH.get(section.kind or "", -1) + players
