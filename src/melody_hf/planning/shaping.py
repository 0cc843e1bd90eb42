"""Giving each section its intensity, and choosing who plays at that intensity."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from melody_hf.music.plan import PARTS, Section
from melody_hf.music.tunes import TuneNote, format_tune, parse_tune
from melody_hf.notices import warn
from melody_hf.planning.constraints import Constraints
from melody_hf.planning.courses import LEAST_CHANGE, USUAL, Course
from melody_hf.planning.setups import Setup
from melody_hf.prompts.intensity import Turn
from melody_hf.prompts.vocabulary import find_mentions

BY_NAME = {"intro": 0.35, "break": 0.3, "outro": 0.4, "verse": 0.5, "bridge": 0.55}
BY_NAME |= {"build": 0.65, "solo": 0.7, "chorus": 0.75, "drop": 0.85}
# The intensity below which each part rests, in the order in which they leave. The drums are first
# because they make most of the onsets: without the lead, a take has no fewer.
RESTS_BELOW = {"drums": 0.3, "bass": 0.2, "lead": 0.15, "harmony": 0.0}
WHOLE_BAND = 0.7  # from this intensity up, all play
DRUMS_UNDER_SPEECH = 0.5  # under a voice, they rest below this
PLAIN_TUNE = 0.4  # below it, the planner's tune loses its quick notes
ONE_LEAVES = 0.2  # the intensity that is lost when only some players drop out
LONGEST_DIP = 4  # bars
_EDGES = ("intro", "break", "outro")


class Players(NamedTuple):
    parts: tuple[str, ...]
    asked: Collection[str]  # these play in the most intense sections, however low that is
    band: Mapping[str, Sequence[str]]


def players_of(setup: Setup, constraints: Constraints) -> Players:
    band = setup.band or {}
    parts = tuple(constraints.parts or band or PARTS)
    if constraints.parts or constraints.band:
        return Players(parts, parts, band)
    # An instrument that plays two parts need play only one: a piano may do without the tune.
    leads_alone = not set(band.get("lead", ())) <= set(band.get("harmony", ()))
    return Players(parts, [part for part in setup.asked if part != "lead" or leads_alone], band)


def shaped(
    sections: Sequence[Section],
    course: Course,
    turns: Mapping[int, Turn],
    players: Players,
    around: tuple[int, int] = (0, 0),
    may_split: bool = False,
) -> list[Section]:
    """Each of `sections` lists its parts. `turns` are by the index of the section that they start.

    `around` are the bars of the course before and after these sections.
    """
    places = _places(sections[: min(turns, default=len(sections))], *around)
    movers = {index: _subject_parts(turn, players) for index, turn in turns.items()}
    levels = _levels(sections, course, turns, places, movers)
    sections = [replace(s, intensity=level) for s, level in zip(sections, levels, strict=True)]
    if not course.is_asked:
        return sections
    ranks = [(section.intensity, _by_name(section)) for section in sections]
    for index, section in enumerate(sections):
        parts = _parts_at(section, course, players, index in turns, ranks[index] == max(ranks))
        sections[index] = _played_by(section, parts)
    for index in sorted(turns):
        if turns[index].step < 0:
            _fall(sections, index, turns, movers[index])
    for index in sorted(turns, reverse=True):  # a dip moves the sections after it
        if turns[index].step > 0:
            _lift(sections, index, turns, movers[index], may_split)
    return sections


def playing_at(intensity: float, parts: Sequence[str]) -> list[str]:
    """Those of `parts` that do not rest, or else the last to leave."""
    playing = [part for part in parts if intensity >= RESTS_BELOW[part]]
    return playing or sorted(parts, key=RESTS_BELOW.__getitem__)[:1]


def with_plain_tune(section: Section, setup: Setup) -> Section:
    """At a low intensity, only the notes on strong beats and the long ones, each held on."""
    if not section.melody or (section.intensity or 0) >= PLAIN_TUNE:
        return section
    beats, kept = setup.beats, list[TuneNote]()
    strong = (0, beats / 2) if beats % 2 == 0 else (0,)
    for note in parse_tune(section.melody, beats):
        is_first_of_bar = not kept or kept[-1].start // beats < note.start // beats
        if is_first_of_bar or note.start % beats in strong or note.length >= 2:
            kept.append(note)
        elif note.start - (kept[-1].start + kept[-1].length) < 0.01:
            kept[-1] = kept[-1]._replace(length=note.start + note.length - kept[-1].start)
    return replace(section, melody=format_tune(kept, beats, setup.key))


def _by_name(section: Section) -> float:
    return BY_NAME.get(section.kind or "", USUAL)


def _places(sections: Sequence[Section], before: float, after: float) -> list[float]:
    """From 0 for a course's first section to 1 for its last."""
    *starts, end = itertools.accumulate((section.bars for section in sections), initial=before)
    rests = [end + after - section.bars for section in sections]
    return [start / rest if rest else 0.5 for start, rest in zip(starts, rests, strict=True)]


def _levels(
    sections: Sequence[Section],
    course: Course,
    turns: Mapping[int, Turn],
    places: Sequence[float],
    movers: Mapping[int, list[str]],
) -> list[float]:
    """A turn's section has its level, and those after it have no more."""
    by_name = list(map(_by_name, sections))
    is_alone = len(places) == 1 or len(set(by_name)) == 1
    given = {*course.levels[:1] * course.is_asked, *(turn.level for turn in turns.values())}
    levels: list[float] = []
    for index in range(len(sections)):
        last = max((turn for turn in turns if turn <= index), default=None)
        if last is None:
            level = course.level_at(places[index])
            level += 0 if is_alone else course.variety * (by_name[index] - USUAL)
        elif last < index:
            level = levels[last] + course.variety * min(0, by_name[index] - by_name[last])
        elif movers[index] and turns[index].step < 0:
            level = max(levels[-1] - ONE_LEAVES, levels[-1] / 2)
        else:
            level = turns[index].level or 0.0
        levels.append(min(1.0, max(0.0, level if level in given else round(level, 2))))
    return levels


def _parts_at(
    section: Section, course: Course, players: Players, is_turn: bool, is_peak: bool
) -> list[str]:
    intensity = section.intensity or 0.0
    may_be_thin = course.variety and section.kind in _EDGES
    is_whole = is_turn or (intensity >= WHOLE_BAND and not may_be_thin)
    offered = list(players.parts if is_whole else section.parts or ())
    if course.is_under_speech:  # a tune competes with a voice, and drums with its consonants
        resting = ("lead", "drums") if intensity < DRUMS_UNDER_SPEECH else ("lead",)
        offered = [part for part in offered if part not in resting] or offered
    asked = [part for part in players.asked if is_peak and part in players.parts]
    return [*playing_at(intensity, offered), *asked]


def _played_by(section: Section, parts: Collection[str]) -> Section:
    """A tune that was given has a lead, and a silence stays one."""
    if section.parts == {} or section.name == "pickup":
        return section
    has_lead = "lead" in parts if section.melody is None else bool(section.melody.strip())
    own = [part for part in PARTS if (has_lead if part == "lead" else part in parts)]
    return replace(section, parts=dict.fromkeys(own or section.parts or (), ()))


def _without(section: Section, resting: Collection[str]) -> Section:
    """Someone always plays on."""
    return _played_by(section, [part for part in section.parts or () if part not in resting])


def first_to_leave(section: Section) -> list[str]:
    return [part for part in RESTS_BELOW if part in (section.parts or ())][:1]


def added_parts(fewer: Section, more: Section) -> set[str]:
    """The parts that make `more` fuller to the ear. A lead counts where there is little else."""
    added = set(more.parts or ()) - set(fewer.parts or ())
    return added - {"lead"} if first_to_leave(more) != ["lead"] else added


def _fall(sections: list[Section], index: int, turns: Collection[int], movers: list[str]) -> None:
    """In place: someone leaves at `index`, until the next turn."""
    if not movers and added_parts(sections[index], sections[index - 1]):
        return
    leaving = movers or first_to_leave(sections[index])
    end = min((turn for turn in turns if turn > index), default=len(sections))
    sections[index:end] = [_without(section, leaving) for section in sections[index:end]]


def _lift(
    sections: list[Section],
    index: int,
    turns: Mapping[int, Turn],
    movers: list[str],
    may_split: bool,
) -> None:
    """In place: the music just before `index` is lower, and lacks someone who then comes in."""
    after, start = sections[index], max((turn for turn in turns if turn < index), default=0)
    if movers:
        after = sections[index] = _played_by(after, [*(after.parts or ()), *movers])
        sections[start:index] = [_without(section, movers) for section in sections[start:index]]
    before = dip = sections[index - 1]
    if not (movers or added_parts(before, after)):
        dip = _without(before, first_to_leave(after))
        dip = _played_by(dip, [part for part in dip.parts or () if part in (after.parts or ())])
    level = after.intensity or 0.0
    highest = round(max(level - LEAST_CHANGE, level / 2), 3)
    dip = replace(dip, intensity=min(before.intensity or 0.0, highest))
    if len(after.parts or ()) > 1 and not set(after.parts or ()) - set(dip.parts or ()):
        warn(f"No part is left to come in at {turns[index].seconds:g} s, so that lift is faint.")
    # A section that began with a lift keeps it, and a long one keeps its band for a while.
    was_lifted = index - 1 in turns and turns[index - 1].step > 0
    if may_split and dip != before and before.bars > (1 if was_lifted else 2 * LONGEST_DIP):
        bars = min(LONGEST_DIP, int(before.bars) // 2)
        first = replace(before, bars=before.bars - bars)
        sections[index - 1 : index] = [first, replace(dip, name="build", bars=bars)]
    else:
        sections[index - 1] = dip


def _subject_parts(turn: Turn, players: Players) -> list[str]:
    """Those that "the drums and the piano" stands for. None, if that is the whole band."""
    meanings = [each for mention in find_mentions(turn.subject) for each in mention.meanings]
    parts = {meaning.silences for meaning in meanings}
    names = {name for meaning in meanings for name in (*meaning.names, *meaning.also)}
    named = [
        part
        for part in players.parts
        if part in parts or not names.isdisjoint(players.band.get(part, ()))
    ]
    return named if len(named) < len(players.parts) else []
