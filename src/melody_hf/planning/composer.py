"""The plan of one output, for each kind of task."""

import dataclasses
import itertools
import math
from typing import NamedTuple

from melody_hf.music.changes import transposed
from melody_hf.music.plan import Plan, Section, chords_of_bars, nearest_bar_line, next_bar_line
from melody_hf.music.tracks import Tracks
from melody_hf.notices import warn
from melody_hf.planning import drafting
from melody_hf.planning.constraints import Constraints
from melody_hf.planning.drafting import Stretch
from melody_hf.planning.filling import Edges, fill
from melody_hf.planning.framing import Frame, check_band, frame_of, limits_for
from melody_hf.planning.outlines import Header
from melody_hf.planning.pieces import completed, new_plan, plan_of
from melody_hf.planning.prediction import PlanningContext
from melody_hf.planning.score import Score
from melody_hf.prompts.direction import Direction
from melody_hf.prompts.facts import read_facts

LEAD_IN_BARS = 4


class Arrangement(NamedTuple):
    plan: Plan
    score: Score
    cue_seconds: list[float]  # of a timeline's prompts, moved to bar lines
    seconds: float


class Composer:
    """Each of `directions` has one row: a timeline's prompts in turn."""

    def __init__(self, context: PlanningContext, constraints: Constraints) -> None:
        self.context, self.constraints = context, constraints
        self._streaming: Frame | None = None
        self._streamed_bars = 0

    def piece(
        self,
        directions: list[Direction],
        seconds: float | None,
        loop: bool,
        like: Plan | None = None,
    ) -> Arrangement:
        """With no `seconds`, the length is that of what was given.

        It takes the tempo, the metre and the key of the plan `like`, and favours its chords.
        """
        like = like or Plan()
        constraints = self.constraints
        if constraints.plan and constraints.key:
            constraints = dataclasses.replace(
                constraints, plan=transposed(constraints.plan, constraints.key)
            )
        frames = self._frames(directions, constraints, like)
        if constraints.plan and constraints.plan.sections:
            plan = completed(constraints.plan, frames[0], constraints, seconds, loop)
        else:
            seconds = seconds or read_facts(directions[0].texts[0]).seconds
            plan = new_plan(
                self.constraints,
                frames,
                [each.seconds for each in directions],
                0.0,
                seconds,
                loop=loop,
                is_whole=True,
                edges=Edges(
                    familiar=[bar for each in like.sections for bar in chords_of_bars(each)]
                ),
            )
        return self._arranged(plan, directions, Score(), 0.0, None if loop else seconds, loop)

    def passage(
        self, directions: list[Direction], heard: Plan, start: float, end: float, may_end: bool
    ) -> Arrangement:
        """New music from `start` to `end`, after what was `heard`.

        With no prompt, the tune and the players are left to the LM, which hears the recording.
        """
        score = Score([(-math.inf, Tracks(heard, shows_form=False))])
        is_free = not directions[0].texts[0] and not (
            self.constraints.melody or self.constraints.parts
        )
        if is_free and not (heard.bpm or self.constraints.named):
            return Arrangement(heard, score, [each.seconds for each in directions], end)
        frames = self._frames(directions, self.constraints, heard)
        origin = start
        if heard.bpm == frames[0].bpm:
            frames[0] = frames[0]._replace(is_tempo_free=False)
            origin = next_bar_line(heard, start)
            origin -= (origin > end - 1) * (heard.beats_per_bar or 4) * 60 / heard.bpm
        if not may_end or (is_free and not self.constraints.ending):
            frames = [frame._replace(ending="none") for frame in frames]
        before = [bar for section in heard.sections for bar in chords_of_bars(section)]
        before = before[: max(0, round((origin - heard.first_beat) / frames[0].bar_seconds))]
        plays_on = all(direction.plays_on[0] for direction in directions)
        edges = Edges(lead_in=before[-LEAD_IN_BARS:], familiar=before if plays_on else ())
        plan = new_plan(
            self.constraints,
            frames,
            [each.seconds for each in directions],
            origin,
            end - origin,
            edges=edges,
        )
        if not is_free:
            return self._arranged(plan, directions, score, max(start, origin), end)
        sections = [dataclasses.replace(s, melody=None, parts=None) for s in plan.sections]
        plan = dataclasses.replace(plan, sections=sections)
        score.add(max(start, origin), Tracks(plan, shows_form=bool(self.constraints.form)))
        return Arrangement(plan, score, [each.seconds for each in directions], end)

    def movement(self, direction: Direction | None, start: float) -> Tracks:
        """A stream's next sections. With no `direction`, the band plays on."""
        earlier, constraints = self._streaming, self.constraints
        if direction is not None:
            kept = Plan(key=earlier.key.name if earlier and earlier.key else None)
            self._streaming = frame_of(self.context, direction, constraints, kept)
        frame = self._streaming
        assert frame is not None
        bars = 8 * max(1, round(drafting.MOVEMENT / 2 / frame.bar_seconds / 8))
        if constraints.form:
            bars = sum(
                int(s.bars) for s in frame.predictor.form(drafting.MOVEMENT, constraints.form, 0)
            )
        stretch = Stretch(frame, self._streamed_bars, bars)
        self._streamed_bars += bars
        sections = fill(drafting.draft(stretch, constraints), frame, Edges(), stretch.first)
        return Tracks(plan_of(frame, sections, "none", start)).played_by(frame.band)

    def bands(self, directions: list[Direction]) -> Score:
        """For a variation, whose notes are its input's: only who plays."""
        score, blank = Score(), Tracks(Plan(sections=[Section(None, 1)]))
        for direction in directions:
            band = self.context.predictor(direction).band({}) if direction.texts[0] else None
            score.add(direction.seconds, blank.played_by(band))
        return score

    def _frames(
        self, directions: list[Direction], constraints: Constraints, around: Plan
    ) -> list[Frame]:
        """A plan has one key, metre and tempo: the first prompt's."""
        first = frame_of(self.context, directions[0], constraints, around)
        shared = first.key, first.signature, first.bpm
        frames = [first]
        for direction in directions[1:]:
            facts = read_facts(direction.texts[0])
            asked = facts.key, facts.signature, direction.bpms[0]
            if any(own not in (None, kept) for own, kept in zip(asked, shared, strict=True)):
                warn(
                    f"A piece has one key, metre and tempo, so the prompt at {direction.seconds:g} "
                    "s cannot change them. To do so, steer a stream, or extend a clip."
                )
            predictor = self.context.predictor(direction)
            band = predictor.band(limits_for(constraints))
            given = Header(
                "piece",
                constraints.ending,
                first.key.mode if first.key else None,
                first.signature,
                first.bpm,
            )
            ending = predictor.header(given).ending if first.key else None
            frames.append(first._replace(predictor=predictor, band=band, ending=ending))
        return frames

    def _arranged(
        self,
        plan: Plan,
        directions: list[Direction],
        score: Score,
        start: float,
        end: float | None,
        loop: bool = False,
    ) -> Arrangement:
        """With each prompt's band. They are found anew, so that a saved plan plays the same."""
        constraints = dataclasses.replace(self.constraints, plan=plan)
        cues = [directions[0].seconds]
        cues += [nearest_bar_line(plan, direction.seconds) for direction in directions[1:]]
        for earlier, (first, second) in zip(
            directions, itertools.pairwise([start, *cues[1:]]), strict=False
        ):
            if second <= first and not score.entries:
                message = (
                    f"The prompt at {earlier.seconds:g} s has less than a bar, and is not played."
                )
                warn(message)
        tracks = Tracks(plan)
        for index, direction in enumerate(directions):
            band = self.context.predictor(direction).band(limits_for(constraints))
            is_given = self.constraints.plan is not None and len(directions) == 1
            check_band(plan, band, self.context.lm.config.instruments or [], is_given)
            score.add(max(start, cues[index]) if index else start, tracks.played_by(band))
        assert plan.duration is not None
        return Arrangement(plan, score, cues, end or round(plan.duration, 9 if loop else 2))
