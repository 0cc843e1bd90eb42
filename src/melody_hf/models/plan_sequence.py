"""What one output plays when: plans or scores, each with its band, one after another."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from melody_hf.analysis.beats import Beat
from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.models.clock import clock_at
from melody_hf.models.notes import WARNING
from melody_hf.models.tracks import plan_clock, token_times
from melody_hf.music.note_tracks import END, NOTE_SIZE, RELEASE, START, notes_in_window
from melody_hf.music.plan import PARTS, Plan
from melody_hf.music.tracks import COLUMNS, TRACKS_SIZE, Lineup, Tracks

EARLY = 0.05  # seconds by which a player may be ahead of the bar line that a note belongs to


@dataclass(frozen=True)
class PlanSequence:
    """Each entry holds from its second on, and the first also before that."""

    entries: Sequence[tuple[float, Tracks]] = ()
    period: float | None = None  # in which a loop is played once, from time 0

    @property
    def plan(self) -> Plan:
        """The latest."""
        return self.entries[-1][1].plan

    @property
    def beat(self) -> Beat | None:
        plan = self.plan
        return Beat(plan.bpm, plan.beats_per_bar or 4, plan.first_beat) if plan.bpm else None

    @property
    def intro_seconds(self) -> float:
        """As a loop, a plan plays its intro only once: before time 0."""
        sections = self.plan.sections
        has_intro = len(sections) > 1 and sections[0].kind == "intro"
        return self.entries[-1][1].played_at(sections[0].end or 0.0) if has_intro else 0.0

    @property
    def band(self) -> dict[str, list[str]]:
        """All who play."""
        band: dict[str, list[str]] = {}
        for players in (each for _, tracks in self.entries for each in tracks.players):
            for part, names in (players or {}).items():
                band[part] = list(dict.fromkeys([*band.get(part, ()), *names]))
        return {part: band[part] for part in PARTS if part in band}

    def then(self, seconds: float, tracks: Tracks) -> Self:
        """With `tracks` in place of whatever was to come from `seconds` on."""
        earlier = [entry for entry in self.entries if entry[0] < seconds]
        return replace(self, entries=[*earlier, (seconds, tracks)])

    def since(self, seconds: float) -> Self:
        """Starting with the entry that holds at `seconds`."""
        begun = bisect.bisect([start for start, _ in self.entries], seconds)
        return replace(self, entries=self.entries[max(0, begun - 1) :])

    def window(self, start: float, count: int, instruments: Sequence[str]) -> tuple[Tensor, Tensor]:
        """The tracks (T, TRACKS_SIZE) and clocks (T, 3) of `count` tokens from `start`."""
        times, owners = self._locate(start, count)
        rows = np.zeros((count, TRACKS_SIZE), np.float32)
        clocks = clock_at(None, 0).repeat(count, 1)
        for owner in np.unique(owners):
            tracks, own = self.entries[owner][1], owners == owner
            rows[own] = tracks.at(times[own], instruments)
            if tracks.beat_seconds:
                clocks[own] = plan_clock(tracks, times)[own]
        if self.period and not self.intro_seconds:
            rows[:, COLUMNS["opening"]] = 0
        return torch.from_numpy(rows), clocks

    def notes(self, start: float, count: int, instruments: Sequence[str]) -> tuple[Tensor, Tensor]:
        """The notes (notes, NOTE_SIZE) of the same window, and which parts are known (T, parts)."""
        known = [[part in tracks.known_parts for part in PARTS] for _, tracks in self.entries]
        end = start + count / TOKEN_RATE + WARNING
        rows = self._all_notes(instruments)
        if self.period:
            rows = self._looped(rows, self.period, start, end)
        known_parts = np.array(known)[self._locate(start, count)[1]]
        return torch.from_numpy(notes_in_window(rows, start, end)), torch.from_numpy(known_parts)

    def _all_notes(self, instruments: Sequence[str]) -> np.ndarray:
        """Each note is of the entry in which it starts, and rings on into the next."""
        lasts = [*(seconds - EARLY for seconds, _ in self.entries[1:]), math.inf]
        tables, first = [np.zeros((0, NOTE_SIZE))], -math.inf
        for (_, tracks), last in zip(self.entries, lasts, strict=True):
            if tracks.notes is not None:
                tables.append(tracks.notes.struck(first, last, instruments))
            # After music with no score, the notes that are already held must show too.
            first = -math.inf if tracks.notes is None else last
        return np.concatenate(tables)

    def _looped(self, rows: np.ndarray, period: float, start: float, end: float) -> np.ndarray:
        """In the loop's time: the intro once, and every pass that sounds from `start` to `end`."""
        intro, length = self.intro_seconds, self._loop_seconds
        rows[:, [START, END]] -= intro
        is_intro = (rows[:, START] < -EARLY) & (intro > 0)
        body = rows[~is_intro & (rows[:, START] < length)]
        body[:, [START, END]] *= period / length
        first = math.floor((start - RELEASE - body[:, END].max(initial=0)) / period)
        passes = [rows[is_intro]]
        for number in range(max(first, 0) if intro else first, math.ceil(end / period) + 1):
            passes.append(body.copy())
            passes[-1][:, [START, END]] += number * period
        return np.concatenate(passes)

    @property
    def _loop_seconds(self) -> float:
        """In the plan's time, which differs from the `period` by up to half a token."""
        return self.entries[-1][1].played_at(self.plan.duration or 0) - self.intro_seconds

    def lineup_at(self, seconds: float) -> Lineup:
        [time], [owner] = self._locate(seconds, 1)
        return self.entries[owner][1].lineup_at(time)

    def _locate(self, start: float, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Each token's time in the plans, and the number of the entry that holds then."""
        times = token_times(start, count)
        if self.period:
            intro = self.intro_seconds
            looped = times % self.period * self._loop_seconds / self.period
            times = intro + np.where((times < 0) & (intro > 0), times, looped)
        starts = [start for start, _ in self.entries]
        return times, (np.searchsorted(starts, times, "right") - 1).clip(0)
