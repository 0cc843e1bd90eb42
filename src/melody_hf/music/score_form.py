"""The metre and the sections of a MIDI file, as a plan with one time signature can hold them."""

import bisect
import contextlib
import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from melody_hf.music import midi_bytes as midi
from melody_hf.music.metre import TimeSignature, parse_time_signature
from melody_hf.music.midi_bytes import Meta
from melody_hf.music.midi_file import check_bars, read_signatures, stated, ticks_a_bar
from melody_hf.music.plan import SHORTEST_SECTION, Plan, Section
from melody_hf.music.score_memo import EARLY

RING = 0.1  # bars by which the last notes may outlast the last bar
LONGEST_REST = 2  # bars; a file that ends later than this after its notes does so by accident


def read_form(
    metas: Sequence[Meta], names: Mapping[bytes, str], notes: np.ndarray, last_tick: int
) -> tuple[Plan, int]:
    """A plan with only a time signature and the sections' names and bars, and the tick of bar 1.

    A section starts at each marker. A bar of another length ends one, as its short last bar.
    """
    first_onset, last_onset = notes[:, 0].min() + EARLY, notes[:, 0].max()
    last_release = (notes[:, 0] + notes[:, 1]).max()
    signatures = read_signatures(metas, last_onset + 1)
    signature = _usual_signature(signatures, last_release)
    bar = ticks_a_bar(signature)
    end = max(last_onset + 1, last_release - RING * bar)
    lines = _bar_lines(signatures, end)
    bars_left = (last_tick - lines[-1]) / ticks_a_bar(signatures[-1][1])
    if bars_left in range(1, LONGEST_REST + 1):
        lines = _bar_lines(signatures, last_tick)

    markers = {
        _nearest(lines, tick): names.get(text) or None for tick, text in stated(metas, midi.MARKER)
    }
    markers.pop(lines[-1], None)
    starts: dict[int, str | None] = {}
    if first_onset < lines[0]:
        starts[round(lines[0] - bar)] = "pickup"
    elif markers and min(markers) <= first_onset:  # the silence before it is a lead-in
        lines = lines[lines.index(min(markers)) :]
    starts[lines[0]] = name = markers.get(lines[0])
    for before, line in itertools.pairwise(lines[:-1]):
        name = markers.get(line, name)
        if line in markers or (line - before) % bar:
            starts[line] = name
    edges = itertools.pairwise([*starts, lines[-1]])
    sections = [
        Section(starts[start], max((stop - start) / bar, SHORTEST_SECTION)) for start, stop in edges
    ]
    return Plan(time_signature=str(signature), sections=sections), min(starts)


def _usual_signature(signatures: Sequence[tuple[int, TimeSignature]], end: int) -> TimeSignature:
    """That which holds longest, of those that a plan may have."""
    held = Counter({TimeSignature(4, 4): 0})
    stops = [tick for tick, _ in signatures[1:]] + [end]
    for (start, signature), stop in zip(signatures, stops, strict=True):
        with contextlib.suppress(ValueError):
            held[parse_time_signature(str(signature))] += stop - start
    return held.most_common(1)[0][0]


def _bar_lines(signatures: Sequence[tuple[int, TimeSignature]], end: float) -> list[int]:
    """Up to the first that is not before `end`. A new signature starts a bar wherever it is."""
    lines: list[int] = []
    for (start, signature), (stop, _) in itertools.pairwise(signatures):
        check_bars(len(lines) + math.ceil((stop - start) / ticks_a_bar(signature)))
        lines += range(start, stop, round(ticks_a_bar(signature)))
    start, bar = signatures[-1][0], round(ticks_a_bar(signatures[-1][1]))
    count = math.ceil((end - start) / bar)
    check_bars(len(lines) + count)
    return [*lines, *range(start, start + count * bar + 1, bar)]


def _nearest(lines: Sequence[int], tick: int) -> int:
    after = bisect.bisect(lines, tick)
    return min(lines[max(0, after - 1) : after + 1], key=lambda line: abs(line - tick))
