"""A plan as the stretches that the arranger writes one at a time."""

import bisect
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from melody_hf.models.arranger.pitches import ChordScale, scale_of
from melody_hf.music.chords import Chord
from melody_hf.music.keys import Key, parse_key
from melody_hf.music.metre import parse_time_signature
from melody_hf.music.notes import key_of_chords
from melody_hf.music.plan import (
    Plan,
    Section,
    chords_in_beats,
    chords_of_sections,
    sections_in_beats,
)
from melody_hf.music.swing import TICKS
from melody_hf.music.tracks import Tracks

MOST_BARS, USUAL_BARS = 24, 16  # of a strain; a longer section is several
MOST_BEATS = 8  # of a bar; a longer one is written in fours
RING_SECONDS = 2.4  # a close needs no more than this and a bar
LIKE_INTENSITY = 0.25  # a section that returns further from this is arranged anew


@dataclass(frozen=True)
class Strain:
    """A section, or 16 bars of a long one. Its ticks count from its own start."""

    plan: Plan
    index: int  # of its section
    following: Section | None
    key: Key
    first: float  # its first beat, within the piece
    ticks: int
    changes: Sequence[int]  # the tick at which each of `scales` starts; the first is 0
    scales: Sequence[ChordScale]  # with the first that follows it, if one does
    closing: int | None  # the tick of the piece's closing chord, which may be in another strain

    @property
    def section(self) -> Section:
        return self.plan.sections[self.index]

    @property
    def players(self) -> Mapping[str, Sequence[str]]:
        return self.section.parts or {}

    @cached_property
    def bar_ticks(self) -> int:
        return _bar_beats(self.plan) * TICKS

    @cached_property
    def bars(self) -> int:
        return math.ceil(self.ticks / self.bar_ticks)

    def chord_index(self, tick: float, length: float = 0) -> int:
        """An off-beat note that is held into the next chord anticipates it."""
        index = bisect.bisect(self.changes, tick) - 1
        gap = self.next_change(index) - tick
        return index + (gap <= TICKS / 2 and length >= gap + TICKS / 3)

    def next_change(self, index: int) -> float:
        return self.changes[index + 1] if index + 1 < len(self.changes) else math.inf

    def is_closing(self, tick: int) -> bool:
        return self.closing is not None and tick >= self.closing

    def tick_before_the_end(self, seconds: float) -> float:
        """So long before the piece's end."""
        beats = ((self.plan.duration or 0) - self.plan.first_beat - seconds) * (self.plan.bpm or 0)
        return (beats / 60 - self.first) * TICKS

    def bars_shared_with(self, earlier: "Strain") -> int:
        """How many of its first bars return from `earlier`. The last leads on, so it never does."""
        own, other = self.section, earlier.section
        distance = abs((own.intensity or 0) - (other.intensity or 0))
        if own.kind != other.kind or distance > LIKE_INTENSITY:
            return 0
        ends = [self.ticks - 1, earlier.ticks - 1, *set(self.changes) ^ set(earlier.changes)]
        if self.closing is not None:
            ends.append(self.closing - 1)
        return max(0, min(ends) // self.bar_ticks)


def strains_of(plan: Plan, loop: bool = False) -> list[Strain]:
    """Where a chord is not known, or there is none, the key's own stands in."""
    chords = chords_of_sections(plan.sections)
    key = parse_key(plan.key) if plan.key else key_of_chords(chords) or Key(0, "major")
    home = Chord(key.tonic, "m" if key.quality == "minor" else "")
    known = [(at, c if isinstance(c, Chord) else home) for at, _, c in chords_in_beats(plan)]
    runs = [next(run) for _, run in itertools.groupby(known, lambda each: each[1])]
    starts, closing = [round(start * TICKS) for start, _ in runs], _closing_beat(plan)
    strains = []
    for index, following, first, beats in _stretches(plan, loop):
        origin, ticks = round(first * TICKS), max(1, round(beats * TICKS))
        own = slice(
            bisect.bisect(starts, origin) - 1, bisect.bisect(starts, origin + ticks - 1) + 1
        )
        changes = [max(0, start - origin) for start in starts[own]]
        scales = [scale_of(chord, key) for _, chord in runs[own]]
        close = None if closing is None else round(closing * TICKS) - origin
        strains.append(Strain(plan, index, following, key, first, ticks, changes, scales, close))
    return strains


def is_compound(plan: Plan) -> bool:
    return parse_time_signature(plan.time_signature or "4/4").is_compound


def _bar_beats(plan: Plan) -> int:
    beats = plan.beats_per_bar or 4
    return beats if beats <= MOST_BEATS else 4


def _stretches(plan: Plan, loop: bool) -> Iterator[tuple[int, Section | None, float, float]]:
    """Each one's section, the section that follows it, its first beat and its beats."""
    bar = _bar_beats(plan)
    repeated = [section for section in plan.sections if section.kind != "intro"] or plan.sections
    followers = [*plan.sections[1:], repeated[0] if loop else None]
    for index, (first, section) in enumerate(sections_in_beats(plan)):
        left = section.bars * (plan.beats_per_bar or 4)
        while left > MOST_BARS * bar:
            yield index, section, first, USUAL_BARS * bar
            first, left = first + USUAL_BARS * bar, left - USUAL_BARS * bar
        yield index, followers[index], first, left


def _closing_beat(plan: Plan) -> float | None:
    """Where the last chord has been sounding for long, the band plays on until near the end."""
    closing = Tracks(plan).closing_time
    if closing is None or not plan.bpm:
        return None
    bar, beats_a_second = plan.beats_per_bar or 4, plan.bpm / 60
    beat = (closing - plan.first_beat) * beats_a_second
    latest = ((plan.duration or 0) - plan.first_beat - RING_SECONDS) * beats_a_second
    last_start, _ = list(sections_in_beats(plan))[-1]
    bar_line = last_start + (latest - last_start) // bar * bar
    return max(beat, bar_line + bar) if latest - beat > bar else beat
