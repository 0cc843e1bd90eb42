"""A training clip's plan as the planner's sentences."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from melody_hf.models.planner import notation
from melody_hf.models.planner.notation import MOST_BARS, Heading, Token, known
from melody_hf.music.chords import Chord
from melody_hf.music.keys import parse_key
from melody_hf.music.plan import PARTS, Plan, chords_in_beats, chords_of_bars
from melody_hf.music.tunes import parse_tune
from melody_hf.planning.outlines import Band
from melody_hf.training.stage import Draw

TUNE_FIRST = 0.3  # of the sections, to learn to find chords for a given tune
STINGER_SECONDS, JINGLE_SECONDS = notation.LENGTHS[:2]


class PlanHeader(NamedTuple):
    """The start of an outline, which is all that a prompt settles."""

    band: Band  # a part with no names plays, on unknown instruments
    size: str
    ending: str | None
    mode: str | None
    signature: str | None
    bpm: float

    def tokens(self, instruments: Sequence[str]) -> Iterator[Token]:
        yield Token("start", "outline")
        for part in PARTS:
            yield Token("part", part)
            if self.band.get(part) == ():
                yield Token("instrument", None)
            yield from (_instrument(name, instruments) for name in self.band.get(part, ()))
        yield Token("part", None)
        yield Token("size", self.size)
        yield known("ending", self.ending)
        yield Token("mode", self.mode)
        yield known("metre", self.signature)
        yield notation.tempo_token(self.bpm)


def header_of(plan: Plan) -> PlanHeader:
    players = [section.parts or {} for section in plan.sections]
    band = {
        part: tuple(dict.fromkeys(name for each in players for name in each.get(part, ())))
        for part in PARTS
        if any(part in each for each in players)
    }
    seconds = (plan.duration or 0) - plan.first_beat
    is_short = len(plan.sections) == 1 and seconds < JINGLE_SECONDS and plan.ending == "final"
    size = ("jingle", "stinger")[seconds < STINGER_SECONDS] if is_short else "piece"
    mode = parse_key(plan.key).quality if plan.key else None
    return PlanHeader(band, size, plan.ending, mode, plan.time_signature, plan.bpm or 1)


def outline_tokens(plan: Plan, instruments: Sequence[str]) -> Iterator[Token]:
    yield from header_of(plan).tokens(instruments)
    yield notation.length_token((plan.duration or 0) - plan.first_beat)
    for index, section in enumerate(plan.sections):
        yield known("name", section.kind)
        yield Token("bars", min(max(1, _body(plan, index)[0]), MOST_BARS))
        yield Token("playing", PARTS if section.parts is None else tuple(section.parts))
    yield Token("name", "end")


def section_tokens(plan: Plan, instruments: Sequence[str], draw: Draw) -> Iterator[Token]:
    """Of one section, or of a stretch of a long one. Nothing if the key is not known."""
    if not plan.key:
        return
    index = int(draw.rng.integers(len(plan.sections)))
    section, key, beats = plan.sections[index], parse_key(plan.key), plan.beats_per_bar or 4
    body, closes = _body(plan, index)
    chords = chords_of_bars(section)
    notes = parse_tune(section.melody or "", beats)
    tune = notation.tune_in_bars(notes, len(chords), beats)
    first, last = 0, body
    if body > MOST_BARS:
        first = 4 * draw.start(body // 4, 2)
        last = body if body - first < 12 else first + 8
    leads = (section.parts or {}).get("lead", ())
    lead = _instrument(leads[0], instruments).value if leads and notes else None
    closes &= last == body
    order = "tune first" if draw.chance(TUNE_FIRST) else "chords first"
    heading = Heading(key, str(plan.time_signature), plan.bpm or 1, section.kind, lead, closes)
    yield from heading.tokens(order if notes else "chords alone")
    bars = []
    for bar in range(first, last + closes):
        lines = [notation.chord_tokens(chords[bar], beats, key)]
        if notes:
            lines.insert(order == "chords first", notation.tune_tokens(tune[bar], key))
        bars.append([Token("bar", last - bar), *itertools.chain(*lines)])
    if draw.chance(0.5):  # or else the end of a busy section would never be seen
        while sum(map(len, bars)) > notation.MEMORY and len(bars) > 1:
            del bars[0]
    yield from itertools.chain(*bars)


def _instrument(name: str, instruments: Sequence[str]) -> Token:
    return Token("instrument", instruments.index(name) if name in instruments else None)


def _body(plan: Plan, index: int) -> tuple[int, bool]:
    """A section's bars before the closing chord, and whether it has that chord."""
    section = plan.sections[index]
    if plan.ending == "final" and index == len(plan.sections) - 1:
        slots = list(chords_in_beats(dataclasses.replace(plan, sections=[section])))
        held = list(itertools.takewhile(lambda slot: slot[2] == slots[-1][2], reversed(slots)))
        if isinstance(held[-1][2], Chord):
            bars = math.ceil(held[-1][0] / (plan.beats_per_bar or 4))
            return bars, bars < section.bars
    return math.ceil(section.bars), False
