"""A piece at another length, or as a loop, from its own bars.

As a music editor does, it jumps between phrases whose chords lead on, and keeps the opening, the
first statement of each theme and the ending. Each fault has a cost, in units of one good jump, and
the Viterbi algorithm finds the cheapest route through the bars.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from melody_hf.checks import BPMS, MAX_BARS
from melody_hf.music.plan import Plan
from melody_hf.music.score import Score
from melody_hf.music.score_beats import beat_count
from melody_hf.music.score_changes import SLACK, at_tempo
from melody_hf.music.score_splicing import (
    SAME_BEAT,
    PlanBar,
    Slot,
    bars_of,
    closing_beat,
    last_bar,
    spliced,
)
from melody_hf.music.splicing import bar_seconds
from melody_hf.notices import warn
from melody_hf.planning.hits import RANGE, STRENGTH, place_hits
from melody_hf.planning.layout import PASSING

PHRASE = 4  # bars
PHRASE_COSTS = (0.15, 5.0, 3.5, 5.0)  # of a cut before each bar of a phrase
NEW_TEMPO, TEMPO_STEP = 1.8, 20.0  # no samples can stay; and for each unit of its logarithm
RING = 1.2  # for the square of the seconds by which the ending is longer or shorter
HOLE = 50.0  # silence where the music went on: any jump is better
SHORTEST_RING = 0.5  # seconds
MOST_LINES = 256  # between which a long piece may jump


class Cut(NamedTuple):
    score: Score
    order: Sequence[int]  # which of the old bars each of its own is


class _Fit(NamedTuple):
    """A way to fill the length: whole bars, and then the last one with its ring."""

    cost: float
    bars: int
    rest: float  # beats
    bpm: float


def recut(
    score: Score, seconds: float, hits: Sequence[float], is_tempo_free: bool, loop: bool
) -> Cut:
    """With a bar that starts on each hit. If there is no room for its ending, it has none.

    A loop is whole bars, so at a fixed tempo its length moves to fit.
    """
    plan, beats = score.plan, score.plan.beats_per_bar or 4
    assert plan.bpm
    if seconds > MAX_BARS * bar_seconds(plan):
        raise ValueError(f"A plan has at most {MAX_BARS} bars. Ask for a shorter or slower piece.")
    bpm, spans = plan.bpm, list[float]()
    if hits:
        times, is_free = [hit - plan.first_beat for hit in hits], not plan.first_beat
        bpm, spans = place_hits(bpm, beats, is_tempo_free and is_free, times, seconds)
    lengths = [min(1, span - bar) * beats for span in spans for bar in range(math.ceil(span))]
    steps = np.cumsum([math.ceil(span) for span in spans], dtype=int).tolist()
    used = plan.first_beat * plan.bpm / 60 + sum(lengths)  # beats
    for ending in (plan.ending, "none"):
        plan = replace(plan, ending=ending)
        fits = _fits(plan, bpm, seconds, used, is_tempo_free and not hits, loop)
        if found := _Form(plan).route(lengths, dict(zip(steps, hits, strict=True)), fits, loop):
            break
    assert found
    slots, bpm = found
    cut = at_tempo(spliced(replace(score, plan=plan), slots), bpm)
    if not loop and abs(cut.duration - seconds) > SLACK:  # its tempo drifts
        cut = at_tempo(cut, bpm * cut.duration / seconds)
    _note_what_is_lost(score.plan, cut.plan)
    return Cut(cut, [slot.bar for slot in slots])


def as_loop(score: Score, seconds: float | None) -> Cut:
    """At its own tempo, and without its ending. Its intro stays, unless a length is given."""
    form, bar = _Form(score.plan), bar_seconds(score.plan)
    kinds = [each.section.kind for each in form.bars]
    opening = sum(each.section.name == "pickup" for each in form.bars[:-1])
    body = [n for n in range(opening, len(kinds)) if kinds[n] not in ("intro", "outro")]
    first, last = (body[0], body[-1]) if body else (opening, len(kinds) - 1)
    is_unfinished = form.has_ending or form.bars[-1].beats < form.beats - SAME_BEAT
    end = max(first + 1, min(last + 1, len(kinds) - is_unfinished))
    if seconds and (count := _whole_phrases(seconds / bar)) <= end - first:
        starts = np.arange(first, end - count + 1)
        fullness = np.convolve(form.intensities[first:end], np.ones(count) / count, "valid")
        opening = int(starts[(form.jump_costs(starts + count, starts) - 3 * fullness).argmin()])
        end = opening + count
    else:
        ends = np.arange(first + 1, end + 1)
        end = int(ends[(form.jump_costs(ends, np.array(first)) - 0.3 * ends).argmin()])
        opening = first if seconds else opening
    slots = [Slot(number, form.beats) for number in range(opening, end)]
    loop = spliced(replace(score, plan=replace(score.plan, ending="none")), slots)
    if not seconds:
        return Cut(loop, range(opening, end))
    loop, order = recut(loop, seconds, (), is_tempo_free=False, loop=True)
    return Cut(loop, [opening + number for number in order])


def _whole_phrases(bars: float) -> int:
    """The nearest length that suits a loop. A whole number of bars is taken at its word."""
    is_whole = abs(bars - round(bars)) < 0.01
    unit = 1 if is_whole or bars < 3 else PHRASE if bars > 6 else 2
    return unit * max(1, round(bars / unit))


def _fits(
    plan: Plan, bpm: float, seconds: float, used: float, is_tempo_free: bool, loop: bool
) -> list[_Fit]:
    """Of what is left of `seconds` after `used` beats."""
    beats, line = plan.beats_per_bar or 4, bars_of(plan)[last_bar(plan)].first
    left, tail = seconds * bpm / 60 - used, beat_count(plan) - line
    counts = range(math.ceil(left * math.exp(RANGE) / beats) + 1)
    if loop:
        bars = _whole_phrases(left / beats)
        fits = [_Fit(5.0 * (abs(bars * beats - left) > SAME_BEAT), bars - 1, beats, bpm)]
    elif plan.ending in ("final", "fade"):
        closing = closing_beat(plan)
        least = 0.05 if closing is None else closing - line + SHORTEST_RING * bpm / 60
        rests = {count: left - count * beats for count in counts}
        fits = [
            _Fit(RING * ((rest - tail) * 60 / bpm) ** 2, count, rest, bpm)
            for count, rest in rests.items()
            if min(least, tail) - SAME_BEAT <= rest < tail + beats
        ]
    else:  # it may stop anywhere
        count = max(0, math.ceil((left - SAME_BEAT) / beats) - 1)
        return [_Fit(0.0, count, max(0.01 * beats, left - count * beats), bpm)]
    for count in counts if is_tempo_free else ():
        own = (used + count * beats + tail) * 60 / seconds
        own = own if loop else math.ceil(100 * own) / 100  # and the ring takes what is left
        if BPMS[0] <= own <= BPMS[1] and (step := abs(math.log(own / bpm))) <= RANGE:
            rest = tail if loop else seconds * own / 60 - used - count * beats
            fits.append(_Fit(NEW_TEMPO + TEMPO_STEP * step, count, rest, own))
    return fits


class _Form:
    """A plan's bars up to its closing chord. Line n is the start of bar n, or the end."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.beats = plan, plan.beats_per_bar or 4
        self.has_ending = plan.ending in ("final", "fade")
        self.bars = bars = bars_of(plan)[: last_bar(plan) + 1]
        self.lengths = np.array([bar.beats for bar in bars])
        self.intensities = np.array([bar.section.intensity or 0.0 for bar in bars])
        self.kinds = np.array([*(bar.section.kind or "" for bar in bars), ""])
        self.starts_section = np.array([*(not bar.number for bar in bars), False])
        places = [*(bar.number for bar in bars), bars[-1].number + 1]
        self.cut_costs = np.where(
            self.starts_section, 0, np.take(PHRASE_COSTS, places, mode="wrap")
        )
        # The chord that each line comes from, and the one that it goes to, by their numbers.
        chords = list(dict.fromkeys(chord for bar in bars for chord in bar.chords))
        self.before = np.array([len(chords), *(chords.index(bar.chords[-1]) for bar in bars)])
        self.after = np.array([*(chords.index(bar.chords[0]) for bar in bars), len(chords)])
        self.is_heard = np.zeros((len(chords) + 1,) * 2, bool)
        self.is_heard[self.before, self.after] = True
        self.skipped = np.cumsum([0, *_worth(bars, self.has_ending)])

    def jump_costs(self, leaves: np.ndarray, resumes: np.ndarray) -> np.ndarray:
        """Of going on from the lines `leaves` at the lines `resumes`."""
        kind, new_kind = self.kinds[leaves - 1], self.kinds[resumes]
        leads_on = self.is_heard[self.before[leaves], self.after[resumes]]
        is_back = resumes < leaves
        faults = (
            self.cut_costs[leaves] + self.cut_costs[resumes],
            0.7 * ~leads_on + 0.2 * (self.before[leaves] != self.before[resumes]),
            1.0
            * (~self.starts_section[resumes] & (kind != new_kind)),  # into the middle of another
            1.5 * ((kind == "build") & (new_kind != self.kinds[leaves])),  # and nothing follows
            3.0 * (is_back & ((kind == "outro") | (new_kind == "intro"))),
            1.0 * (is_back & (leaves - resumes < 2 * PHRASE)),  # it sounds stuck
            (self.skipped[resumes] - self.skipped[leaves]).clip(0),
        )
        return np.asarray(1.0 + sum(faults))

    def route(
        self, lengths: list[float], hits: dict[int, float], fits: list[_Fit], loop: bool
    ) -> tuple[list[Slot], float] | None:
        """The cheapest, and its tempo. Its first bars have `lengths`; `hits` are by their bar."""
        if not fits:
            return None
        timed, count = len(lengths), len(self.bars)
        lengths = lengths + [self.beats] * max(fit.bars for fit in fits)
        leaves, resumes = self._lines()
        jumps = self.jump_costs(leaves[:, None], resumes)
        costs = np.full((len(lengths) + 1, count), np.inf)  # of reaching each bar, at each step
        earlier = np.tile(np.arange(-1, count - 1, dtype=np.int16), (len(costs), 1))
        costs[0, 0] = 0
        for step, length in enumerate(lengths, 1):
            played = costs[step - 1] + self._gap_costs(length)
            costs[step, 1:] = played[:-1]
            if len(leaves):
                offers = played[leaves - 1, None] + jumps
                is_better = offers.min(0) < costs[step, resumes]
                costs[step, resumes[is_better]] = offers.min(0)[is_better]
                earlier[step, resumes[is_better]] = leaves[offers.argmin(0)][is_better] - 1
            if step in hits:
                costs[step] += self._hit_costs(hits[step])
        totals = np.array([f.cost + costs[timed + f.bars] + self._end_costs(f, loop) for f in fits])
        if np.isinf(totals.min()):
            return None
        best, last = divmod(int(totals.argmin()), count)
        fit, order = fits[best], [last]
        for step in range(timed + fit.bars, 0, -1):
            order.append(int(earlier[step, order[-1]]))
        ring = range(max(1, math.ceil((fit.rest - SAME_BEAT) / self.beats)))
        tail = [Slot(last + bar, min(self.beats, fit.rest - bar * self.beats)) for bar in ring]
        return [*map(Slot, order[:0:-1], lengths), *tail], fit.bpm

    def _lines(self) -> tuple[np.ndarray, np.ndarray]:
        """Those that a jump may leave, and those at which it may resume."""
        count = len(self.bars)
        lines = np.arange(count + 1)
        if count > MOST_LINES:
            inner = np.flatnonzero(self.cut_costs < 1)
            inner = inner[:: math.ceil(2 * len(inner) / MOST_LINES)]
            lines = np.union1d(inner, [*lines[: MOST_LINES // 4], *lines[-MOST_LINES // 4 :]])
        has_pickup = count > 1 and self.bars[0].section.name == "pickup"
        leaves = lines[(lines > 0) & (lines <= count - (self.plan.ending == "final"))]
        return leaves, lines[(lines >= has_pickup) & (lines < count)]

    def _gap_costs(self, beats: float) -> np.ndarray:
        """Of playing each bar for `beats`. A shorter one is filled out with a rest."""
        missing = (beats - self.lengths) / self.beats
        return np.where(missing > SAME_BEAT, HOLE * (1 + missing), 0)

    def _hit_costs(self, seconds: float) -> np.ndarray:
        """Of playing each bar on a hit. Best is the one that is there already, and then a lift."""
        weakness = np.array([2 - STRENGTH.get(kind, -1) for kind in self.kinds[:-1]])
        is_lift = np.diff(self.intensities, prepend=1) > 0.1
        costs = 0.7 * weakness + 0.7 * ~is_lift + self.cut_costs[:-1] + ~self.starts_section[:-1]
        starts = [bar.section.start or 0.0 for bar in self.bars]
        return np.where(self.starts_section[:-1] & np.isclose(starts, seconds, 0, 0.05), -20, costs)

    def _end_costs(self, fit: _Fit, loop: bool) -> np.ndarray:
        """Of ending with each bar."""
        is_last = np.arange(len(self.bars)) == len(self.bars) - 1
        if self.has_ending:
            return np.where(is_last, 0, np.inf)
        is_rounded_off = abs(min(fit.rest, self.lengths[-1]) - self.beats) < SAME_BEAT
        early = (2 + self.cut_costs[1:]) * ~is_last
        return self._gap_costs(fit.rest) + early * (loop or is_rounded_off)


def _worth(bars: Sequence[PlanBar], has_ending: bool) -> np.ndarray:
    """What is lost with each bar: the opening, a theme's first phrase, or the last cadence."""
    worth, seen = np.zeros(len(bars)), set[str | None](PASSING)
    for number, bar in enumerate(bars):
        theme = bar.section.kind if bar.section.kind in PASSING else bar.section.name
        if theme not in seen:
            worth[number : number + PHRASE] = (
                0.75 if bar.section.kind in ("solo", "bridge") else 1.5
            )
            seen.add(theme)
    worth[:2] += 1
    worth[-3:] += 2 * has_ending
    return worth


def _note_what_is_lost(old: Plan, new: Plan) -> None:
    names = [s.name for s in old.sections if s.name and s.kind not in PASSING]
    lost = [name for name in dict.fromkeys(names) if all(s.name != name for s in new.sections)]
    if lost := lost + ["own ending"] * (new.ending != old.ending and old.ending is not None):
        warn(f"At this length, there is no room for the take's {' and '.join(lost)}.")
