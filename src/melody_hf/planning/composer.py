"""The plan of one output, for each kind of task."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from melody_hf.models.plan_sequence import PlanSequence
from melody_hf.music.plan import (
    Plan,
    Section,
    chords_of_sections,
    nearest_bar_line,
    next_bar_line,
    transposed,
)
from melody_hf.music.tracks import Tracks
from melody_hf.notices import warn
from melody_hf.planning.casting import cast_band
from melody_hf.planning.constraints import Constraints, with_facts
from melody_hf.planning.filling import Edges
from melody_hf.planning.lineups import note_lost_parts, under_prompt, with_bands
from melody_hf.planning.outlines import Header
from melody_hf.planning.pieces import completed, new_plan, next_movement
from melody_hf.planning.prediction import PlanningContext
from melody_hf.planning.setups import Setup, setup_of
from melody_hf.prompts.embeddings import Cue, EncodedPrompt
from melody_hf.prompts.facts import read_facts

LEAD_IN_BARS = 4


class Arrangement(NamedTuple):
    """What planning settles for one output, or for one gap of an edit."""

    cues: list[Cue]  # each with its beat, and on a bar line if there is a plan
    seconds: float  # where the music ends
    plan: Plan | None = None  # of the new music
    plans: PlanSequence | None = None  # that plan with each cue's band, after any earlier music's


class Composer:
    def __init__(self, context: PlanningContext, constraints: Constraints) -> None:
        self.context, self.constraints = context, constraints
        self._streaming: tuple[Setup, Constraints] | None = None
        self._streamed_bars = 0

    def piece(
        self, cues: list[Cue], seconds: float | None, loop: bool, like: Plan | None = None
    ) -> Arrangement:
        """With no `seconds`, the length is that of what was given.

        It takes the tempo, the metre and the key of the plan `like`, and favours its chords.
        """
        like, facts = like or Plan(), read_facts(cues[0].prompt.texts)
        constraints = with_facts(self.constraints, facts, has_duration=seconds is not None)
        if constraints.plan and constraints.key:
            moved = transposed(constraints.plan, constraints.key)
            constraints = replace(constraints, plan=moved)
        setups = self._setups(cues, constraints, like)
        if constraints.plan and constraints.plan.sections:
            plan = completed(constraints.plan, setups[0], constraints, seconds, loop)
        else:
            if not self.constraints.bars:  # an argument outranks the prompt
                seconds = seconds or facts.seconds
            edges = Edges(familiar=chords_of_sections(like.sections))
            starts = [cue.seconds for cue in cues]
            plan = new_plan(constraints, setups, starts, 0.0, seconds, loop, True, edges)
        end = None if loop else seconds
        return self._arranged(plan, cues, setups, PlanSequence(), 0.0, end, loop)

    def passage(
        self, cues: list[Cue], around: Plan, start: float, end: float, may_end: bool, imitates: bool
    ) -> Arrangement:
        """New music from `start` to `end` of a recording, whose plan up to there is `around`.

        With no prompt, the tune and the players are left to the LM, which is given the recording.
        Music that `imitates` the recording favours its chords.
        """
        plans = PlanSequence([(-math.inf, Tracks(around, shows_form=False))])
        constraints = self._with_chords_of(cues[0].prompt)
        has_players = constraints.melody or constraints.parts or constraints.band
        is_free = not (cues[0].prompt.texts or has_players) and constraints.intensity is None
        if is_free and not (around.bpm or constraints.named):
            return Arrangement(cues, end, around, plans)
        setups = self._setups(cues, constraints, around)
        origin = start
        if around.bpm == setups[0].bpm:
            setups[0] = setups[0]._replace(is_tempo_free=False)
            origin = next_bar_line(around, start)
            origin -= (origin > end - 1) * (around.beats_per_bar or 4) * 60 / around.bpm
        if not may_end or (is_free and not constraints.ending):
            setups = [setup._replace(ending="none") for setup in setups]
        bars_before = max(0, round((origin - around.first_beat) / setups[0].bar_seconds))
        before = chords_of_sections(around.sections)[:bars_before]
        edges = Edges(lead_in=before[-LEAD_IN_BARS:], familiar=before if imitates else ())
        starts = [cue.seconds for cue in cues]
        plan = new_plan(constraints, setups, starts, origin, end - origin, edges=edges)
        if not is_free:
            return self._arranged(plan, cues, setups, plans, max(start, origin), end)
        sections = [replace(s, melody=None, parts=None) for s in plan.sections]
        plan = replace(plan, sections=sections)
        tracks = Tracks(plan, shows_form=bool(constraints.form))
        plans = plans.then(max(start, origin), tracks)
        return Arrangement([cue._replace(beat=plans.beat) for cue in cues], end, plan, plans)

    def movement(self, prompt: EncodedPrompt | None, start: float) -> Iterator[Tracks]:
        """A stream's `next_movement`. With no new `prompt`, the band plays on."""
        if prompt is not None:
            key = self._streaming[0].key if self._streaming else None
            constraints, kept = self._with_chords_of(prompt), Plan(key=key.name if key else None)
            self._streaming = setup_of(self.context, prompt, constraints, kept), constraints
        assert self._streaming is not None
        setup, constraints = self._streaming
        first = self._streamed_bars
        for plan in next_movement(setup, constraints, first, start):
            self._streamed_bars = first + sum(int(section.bars) for section in plan.sections)
            yield Tracks(with_bands(plan, [setup.cast], [start])).played_by(setup.band)

    def bands(self, cues: list[Cue]) -> PlanSequence:
        """For a variation, whose notes are its input's: only who plays."""
        plans, blank = PlanSequence(), Tracks(Plan(sections=[Section(None, 1)]))
        for seconds, prompt, _ in cues:
            predictor = self.context.predictor(prompt)
            band = cast_band(predictor, self.constraints).band if prompt.texts else None
            plans = plans.then(seconds, blank.played_by(band))
        return plans

    def _with_chords_of(self, prompt: EncodedPrompt) -> Constraints:
        """For an edit or a stream, whose length is not the prompt's to say."""
        facts = read_facts(prompt.texts)._replace(bars=None)
        return with_facts(self.constraints, facts, has_duration=True)

    def _setups(self, cues: list[Cue], constraints: Constraints, around: Plan) -> list[Setup]:
        """A plan has one key, metre and tempo: the first prompt's."""
        first = setup_of(self.context, cues[0].prompt, constraints, around)
        shared = first.key, first.signature, first.bpm, constraints.chords
        setups = [first]
        for seconds, prompt, _ in cues[1:]:
            facts = read_facts(prompt.texts)
            asked = facts.key, facts.signature, prompt.bpm, facts.chords
            if any(own not in (None, kept) for own, kept in zip(asked, shared, strict=True)):
                warn(
                    f"A piece has one key, metre and tempo, and the first prompt's chords, so the "
                    f"prompt at {seconds:g} s cannot change them. To do so, steer a stream, or "
                    "extend a clip."
                )
            predictor = self.context.predictor(prompt)
            cast = cast_band(predictor, constraints)
            mode = first.key.quality if first.key else None
            given = Header("piece", constraints.ending, mode, first.signature, first.bpm)
            ending = predictor.header(given).ending if first.key else None
            setups.append(first._replace(predictor=predictor, cast=cast, ending=ending))
        return setups

    def _arranged(
        self,
        plan: Plan,
        cues: list[Cue],
        setups: list[Setup],
        plans: PlanSequence,
        start: float,
        end: float | None,
        loop: bool = False,
    ) -> Arrangement:
        """With each prompt's band."""
        starts = [start, *(nearest_bar_line(plan, cue.seconds) for cue in cues[1:])]
        for cue, (first, following) in zip(cues, itertools.pairwise(starts), strict=False):
            if following <= first and not plans.entries:
                warn(f"The prompt at {cue.seconds:g} s has less than a bar, and is not played.")
        uncast, plan = plan, with_bands(plan, [setup.cast for setup in setups], starts)
        if self.constraints.plan and len(cues) == 1:
            note_lost_parts(uncast, plan)
        for setup, seconds in zip(setups, starts, strict=True):
            own = under_prompt(plan, setup.cast.checksum)
            plans = plans.then(max(start, seconds), Tracks(own).played_by(setup.band))
        starts[0] = cues[0].seconds
        cues = [Cue(at, cue.prompt, plans.beat) for at, cue in zip(starts, cues, strict=True)]
        assert plan.duration is not None
        return Arrangement(cues, end or round(plan.duration, 9 if loop else 2), plan, plans)
