"""The course of a piece's intensity, as the arguments and the words ask for it."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from melody_hf.notices import warn
from melody_hf.planning.constraints import CLOSEST_HITS, Constraints
from melody_hf.planning.setups import Setup
from melody_hf.prompts.facts import read_facts, unwanted_dynamics
from melody_hf.prompts.intensity import LOW, Dynamics, Turn

USUAL = 0.6
BEFORE_LIFT, BEFORE_FALL = 0.45, 0.7  # where nothing says how the piece starts
STEP, PEAK = 0.4, 0.95  # of a turn that has no level of its own
LEAST_CHANGE = 0.2  # a smaller change between two given levels brings in no other part
GROWTH = 0.15  # from the start of a long piece to its end, unless something else was asked for


class Course(NamedTuple):
    """Its turns have their levels. One with a step must be heard in who plays."""

    levels: tuple[float, ...]  # spread evenly from the start to the first turn, or the end
    turns: tuple[Turn, ...] = ()
    variety: float = 1.0  # how much the sections differ by their names
    is_asked: bool = True
    is_under_speech: bool = False

    @property
    def times(self) -> list[float]:
        return [turn.seconds for turn in self.turns]

    def level_at(self, place: float) -> float:
        """Before the first turn. `place` runs from 0 to 1."""
        return float(np.interp(place, np.linspace(0, 1, len(self.levels)), self.levels))


UNASKED = Course((USUAL - GROWTH / 2, USUAL + GROWTH / 2), is_asked=False)


def dynamics_of(setup: Setup) -> Dynamics:
    """The prompt outranks the negative prompt."""
    texts = setup.predictor.prompt.texts
    unwanted = [setup.predictor.context.unwanted, *(text for text in texts if texts[text] < 0)]
    own, other = read_facts(texts).dynamics or Dynamics(), unwanted_dynamics(", ".join(unwanted))
    is_steady = own.is_steady or other.is_steady
    return own._replace(levels=own.levels or other.levels, is_steady=is_steady)


def of_timeline(setups: Sequence[Setup], starts: Sequence[float]) -> Dynamics:
    """Of prompts that start at those seconds. A later prompt's level is a turn."""
    first, *later = map(dynamics_of, setups)
    turns = list(first.turns)
    for start, own in zip(starts[1:], later, strict=True):
        turns += [*(Turn(start, 0, level) for level in own.levels[:1]), *own.turns]
    return first._replace(turns=tuple(turns))


def course_of(
    constraints: Constraints, words: Dynamics, start: float = 0.0, end: float | None = None
) -> Course:
    """Of the music from `start` on. A turn that is too near its `end` is named."""
    given = constraints.intensity
    if given is not None:
        by_time = given if isinstance(given, dict) else {0.0: given}
        changes = tuple(Turn(seconds, 0, level) for seconds, level in by_time.items())
        words = Dynamics((), changes, True, words.is_under_speech)
    hits = [Turn(hit, 1) for hit in constraints.hits or ()]
    if words == Dynamics() and not hits:
        return UNASKED
    turns = _with_levels(words.levels, _apart([*words.turns, *hits], constraints.hits or ()))
    levels = words.levels or (_opening(turns),)
    own = []
    for turn in turns:
        assert turn.level is not None
        if turn.seconds < start + CLOSEST_HITS:
            levels = (turn.level,)
        elif end is None or turn.seconds <= end - CLOSEST_HITS or turn.seconds in _times(hits):
            own.append(turn)
        else:
            _note_too_late(turn.seconds, end, is_argument=given is not None)
    variety = 0.0 if words.is_steady or len(levels) > 1 else 0.5
    return Course(levels, tuple(own), variety, True, words.is_under_speech)


def on_bar_lines(
    course: Course, bar_one: float, bar: float, bars: int
) -> tuple[Course, list[float]]:
    """With its turns on the nearest lines between `bars` bars of `bar` seconds; and their spans."""
    lines: dict[int, Turn] = {}
    for turn in course.turns:
        line = min(max(round((turn.seconds - bar_one) / bar), 1), bars - 1)
        if line and line not in lines:
            note_moved(turn, bar_one + line * bar)
            lines[line] = turn
        else:
            warn(f"No bar line is left for the change of intensity at {turn.seconds:g} s.")
    spans = [float(end - start) for start, end in itertools.pairwise([0, *lines])]
    return course._replace(turns=tuple(lines.values())), spans


def note_moved(turn: Turn, seconds: float) -> None:
    if abs(seconds - turn.seconds) > 0.05:
        warn(
            f"The bars are fixed, so the intensity changes on the bar line at {seconds:.2f} s, and "
            f"not at {turn.seconds:g} s."
        )


def _times(turns: Sequence[Turn]) -> list[float]:
    return [turn.seconds for turn in turns]


def _apart(turns: list[Turn], hits: Sequence[float]) -> list[Turn]:
    """In order. A turn that is close to a hit says what happens on that hit."""
    kept: list[Turn] = []
    for turn in turns:
        near = [hit for hit in hits if abs(hit - turn.seconds) < CLOSEST_HITS]
        turn = turn._replace(seconds=near[0]) if near else turn
        if all(abs(turn.seconds - other.seconds) >= CLOSEST_HITS for other in kept):
            kept.append(turn)
    return sorted(kept, key=lambda turn: turn.seconds)


def _opening(turns: Sequence[Turn]) -> float:
    if not turns:
        return USUAL
    first = turns[0]
    is_lift = first.step > 0 if first.step else (first.level or 0) > USUAL
    return BEFORE_LIFT if is_lift else BEFORE_FALL


def _with_levels(levels: tuple[float, ...], turns: list[Turn]) -> list[Turn]:
    """Lifts in a row share the room that is left, so that the last is the peak."""
    level, settled = levels[-1] if levels else _opening(turns), []
    for index, turn in enumerate(turns):
        if turn.level is not None:
            change = round(turn.level - level, 2)
            step = turn.step or int(np.sign(change)) * (abs(change) >= LEAST_CHANGE)
            turn = turn._replace(step=step)
        elif turn.step > 0:
            lifts = itertools.takewhile(lambda t: t.step > 0 and t.level is None, turns[index:])
            rise = min(STEP, max(0.0, PEAK - level) / len(list(lifts)))
            turn = turn._replace(level=round(max(level + rise, BEFORE_LIFT), 2))
        else:
            turn = turn._replace(level=round(min(LOW, level / 2), 2))
        level = turn.level or 0.0
        settled.append(turn)
    return settled


def _note_too_late(seconds: float, end: float, is_argument: bool) -> None:
    late = f"The intensity cannot change at {seconds:g} s, since the music ends at {end:.4g} s."
    if is_argument:
        raise ValueError(f"{late} Leave at least half a second after it.")
    warn(f"{late} Ask for a longer piece.")
