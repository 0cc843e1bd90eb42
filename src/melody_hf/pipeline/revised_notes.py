"""A take's plan and score as a revision changes them, before any model runs.

The row is left with the score that has the notes to keep, and the plan that they must come to fit.
"""

import bisect
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from melody_hf.checks import BPMS, check_duration, check_number
from melody_hf.music.changes import split_at, with_only
from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.keys import parse_key
from melody_hf.music.plan import PARTS, Plan, Section, nearest_bar_line
from melody_hf.music.score import Score
from melody_hf.music.score_beats import beat_count, is_steady
from melody_hf.music.score_casting import playable_by, recast
from melody_hf.music.score_changes import SLACK, at_tempo, score_with_only, transposed_score
from melody_hf.music.score_splicing import bars_of, last_bar
from melody_hf.music.splicing import bar_seconds
from melody_hf.notices import warn
from melody_hf.pipeline.given_score import cast_of
from melody_hf.pipeline.request import Row
from melody_hf.pipeline.revision import LENGTHS, Redone, Revision
from melody_hf.planning.constraints import CLOSEST_HITS, Constraints
from melody_hf.planning.layout import RING
from melody_hf.planning.recutting import Cut, as_loop, recut
from melody_hf.planning.reshaping import band_in, with_lifts, with_players
from melody_hf.prompts.forms import TextCue
from melody_hf.prompts.tempo import split_tempo

SAME_TEMPO = 0.006  # the command prints a tempo with two decimals
CADENCE = 2  # bars before a new closing chord that are written with it


def with_revised_notes(row: Row, revision: Revision, config: Any) -> Row:
    """`config` is the LM's."""
    take, changes, given = revision.take, revision.changes, row.constraints
    assert take.plan and revision.arguments is not None
    score = take.score if take.score and config.note_tracks else Score((), take.plan)
    has_notes, known = bool(score.staves), config.instruments or []
    score = playable_by(score, known) if known and has_notes else score
    hits = revision.arguments.get("hits", [])
    if changes & {*LENGTHS, "hits", "loop", "bpm"}:
        row, score, hits = _retimed(row, score, revision)
    elif not row.loop:
        row = replace(row, seconds=revision.arguments.get("audio_duration"))
    else:
        row = replace(row, seconds=None)
    if given.key:
        score = transposed_score(score, given.key)
    score, plan = _recast(score, given, changes, known or [*INSTRUMENTS])
    if "hits" in changes and "intensity" not in changes:  # which brings its own lifts
        plan = with_lifts(plan, hits)
    plan, redone = _without_redone(plan, row, revision)
    ending = given.ending or (not row.loop and take.plan.ending) or plan.ending
    plan, closing = _with_ending(plan, ending, score.plan.sections[-1])

    is_own_prompt = "prompt" not in changes  # whose tempo and key need no notice
    constraints = Constraints(
        plan=plan,
        score=score if has_notes else None,
        bpm=plan.bpm if is_own_prompt or given.bpm else None,
        key=parse_key(plan.key) if plan.key and (is_own_prompt or given.key) else None,
        ending=ending,
        parts=given.parts if "parts" in changes else None,
        band={p: [*n] for p, n in band_in(plan).items()}
        if given.band and revision.is_cover
        else None,
        intensity=given.intensity if "intensity" in changes else None,
        hits=tuple(hits) or None,
    )
    arguments = {name: x for name, x in (revision.arguments | {"hits": hits}).items() if x != []}
    also = revision.also if has_notes else [name.replace("score", "plan") for name in revision.also]
    revision = replace(revision, arguments=arguments, also=also, redone=redone + closing)
    return replace(row, constraints=constraints, revision=revision)


def _retimed(row: Row, old: Score, revision: Revision) -> tuple[Row, Score, list[float]]:
    """At its new tempo and length; and its hits."""
    take, given, seconds = revision.take, row.constraints, row.seconds
    is_new_tempo = given.bpm and abs(given.bpm - (old.plan.bpm or 0)) > SAME_TEMPO
    score = at_tempo(old, given.bpm) if given.bpm and is_new_tempo else old
    if given.bars:
        score, seconds = _for_bars(score, given, seconds)
        check_duration(f"The length of {given.bars} bars", seconds, row.loop)
    cut = Cut(score, range(len(bars_of(score.plan))))
    hits = list(given.hits or ())
    own = [] if hits else _own_hits(row, old.plan, revision)
    is_resized = seconds is not None and abs(seconds - score.duration) > SLACK
    if row.loop and not take.is_loop:
        cut = as_loop(score, seconds)
    elif is_resized or hits:
        seconds = seconds or round(score.duration, 2)
        hits = hits or _fitting(own, score, seconds)
        if hits and not is_steady(score.plan, score.beats):
            raise ValueError("The take's tempo drifts, so hits cannot be placed. Leave them out.")
        is_free = not (given.bars or _has_fixed_tempo(row, revision) or (own and hits))
        cut = recut(score, seconds, hits, is_free, row.loop)
    elif score.plan.bpm == old.plan.bpm:
        hits = own
    could_stay = revision.keeps_sound and "key" not in revision.changes
    if could_stay and not (given.bpm or given.bars or cut.score.plan.bpm == old.plan.bpm):
        warn(
            f"The tempo moves to {cut.score.plan.bpm:.5g} bpm to fit, so all is played again. To "
            f"keep the take's samples, give its own: {old.plan.bpm:.5g}."
        )
    if lost := [hit for hit in own if hit not in hits]:
        warn(
            f"The take's own hit at {', '.join(f'{hit:g}' for hit in lost)} s no longer fits, and "
            "is not kept on its second. To place it anew, give hits."
        )
    texts = row.texts if "prompt" in revision.changes else _moved_cues(row.texts, old, cut)
    row = replace(row, texts=texts, seconds=None if row.loop else row.seconds)
    named = given.hits or take.recipe["arguments"].get("hits", ())
    return row, cut.score, [hit for hit in hits if hit in named]


def _for_bars(score: Score, given: Constraints, seconds: float | None) -> tuple[Score, float]:
    """The length of `bars`. With a duration too, they set the tempo."""
    plan = score.plan
    assert given.bars and plan.bpm
    pickup = bar_seconds(plan) * (plan.sections[0].name == "pickup")
    own = plan.first_beat + pickup + given.bars * bar_seconds(plan)
    if seconds and given.bpm and abs(own - seconds) > CLOSEST_HITS:
        raise ValueError(f"{given.bars} bars at this tempo last {own:.4g} s. Leave one length out.")
    if seconds and not given.bpm:
        bpm = plan.bpm * own / seconds
        check_number(f"The tempo of {given.bars} bars in {seconds:g} s", bpm, *BPMS)
        return at_tempo(score, bpm), seconds
    return score, own


def _has_fixed_tempo(row: Row, revision: Revision) -> bool:
    """Whether the user chose it, now or for the take."""
    is_spoken = split_tempo(row.texts[0][1])[1] is not None
    return is_spoken or "bpm" in (revision.arguments or ()) or "score" in revision.also


def _own_hits(row: Row, plan: Plan, revision: Revision) -> list[float]:
    """The seconds at which the take was asked for a lift or a fall, and has one."""
    arguments, words = revision.take.recipe["arguments"], row.facts.dynamics
    levels = arguments.get("intensity")
    times = {*arguments.get("hits", ()), *(levels if isinstance(levels, dict) else ())}
    times |= {turn.seconds for turn in words.turns} if words and not row.loop else set()
    starts = [section.start or 0.0 for section in plan.sections[1:]]
    return sorted(time for time in times if any(abs(time - start) < 0.05 for start in starts))


def _fitting(hits: list[float], score: Score, seconds: float) -> list[float]:
    """Those that leave room for the ending."""
    plan, room = score.plan, CLOSEST_HITS
    if plan.ending in ("final", "fade"):
        tail = beat_count(plan) - bars_of(plan)[last_bar(plan)].first
        room = bar_seconds(plan) * (1 + tail / (plan.beats_per_bar or 4))
    return [hit for hit in hits if hit <= seconds - room]


def _moved_cues(cues: list[TextCue], old: Score, cut: Cut) -> list[TextCue]:
    """Each prompt goes with its bars."""
    if len(cues) == 1:
        return cues
    bars, times = bars_of(old.plan), [seconds for seconds, _ in cues[1:]]
    moved: list[TextCue] = []
    for bar, number in zip(bars_of(cut.score.plan), cut.order, strict=False):
        source = bars[min(number, len(bars) - 1)]
        _, blend = cues[bisect.bisect(times, old.seconds_at(source.first + source.beats / 2))]
        if not moved or blend != moved[-1][1]:
            moved.append((round(float(cut.score.seconds_at(bar.first)), 3) * bool(moved), blend))
    return moved


def _recast(
    score: Score, given: Constraints, changes: frozenset[str], known: list[str]
) -> tuple[Score, Plan]:
    """The notes on their new instruments, and the plan with any part that joins."""
    own, joining = band_in(score.plan), dict[str, Sequence[str]]()
    if given.band and "band" in changes:
        cast = cast_of(own, given.band, known)
        if score.staves:
            score = recast(score, {part: names for part, names in cast.items() if part in own})
            joining = {part: names for part, names in cast.items() if part not in own}
        else:
            joining = {part: names for part, names in cast.items() if names}
            playing = [part for part in own if cast.get(part, True)]
            score = replace(score, plan=with_only(score.plan, playing)) if own else score
        chosen = {name for names in cast.values() for name in names}  # these outlast a prompt
        casts = {
            key: [n for n in names if n not in chosen] for key, names in score.plan.casts.items()
        }
        score = replace(score, plan=replace(score.plan, casts=casts))
    if not (given.parts and "parts" in changes):
        return score, with_players(score.plan, joining)
    joining = {part: () for part in given.parts if part not in own} | joining
    plan = with_only(with_players(score.plan, joining), given.parts)
    return score_with_only(score, given.parts), plan


def _without_redone(plan: Plan, row: Row, revision: Revision) -> tuple[Plan, list[Redone]]:
    """Chords and tunes that are to be written anew become unknown. The user's own stay."""
    is_written = {"plan", "score"}.intersection(revision.also)
    has_chords = is_written or row.facts.chords or "chords" in (revision.arguments or ())
    sections, redone = list(plan.sections), []
    for entry in row.constraints.redo or ():
        indexes, part = _meaning(entry, plan)
        for index in indexes:
            section = sections[index]
            redone.append(Redone(section.start or 0, section.end or 0, [part] if part else PARTS))
            if not (part or has_chords or section.name == "pickup"):
                section = replace(section, chords=None)
            if part in (None, "lead") and not (is_written or "melody" in revision.also):
                section = replace(section, melody=None if section.melody else section.melody)
            sections[index] = section
    return replace(plan, sections=sections), redone


def _meaning(entry: str, plan: Plan) -> tuple[list[int], str | None]:
    """The sections and the part of "drums", "chorus", "chorus 2" or "drums in the chorus".

    In place of a part there may be one of its players, such as "harmony piano".
    """
    players = [f"{part} {name}" for part, names in band_in(plan).items() for name in names]
    choices = "|".join(map(re.escape, [*PARTS, *players]))
    found = re.fullmatch(rf"({choices})(?: in (?:the )?(.+))?", entry)
    part, name = found.groups() if found else (None, entry)
    indexes = _named(name, plan.sections) if name else range(len(plan.sections))
    if part and part.startswith("lead "):  # all of whom play one tune
        part = "lead"
    if indexes := [index for index in indexes if part in (None, *_playing(plan.sections[index]))]:
        return indexes, part
    parts = ", ".join(band_in(plan) or PARTS)
    names = dict.fromkeys(section.name for section in plan.sections if section.name)
    raise ValueError(
        f"The take has no {entry!r:.80} to redo. Its parts are {parts}, "
        f"and its sections {', '.join(names) or 'have no names'}. To add a part, give parts."
    )


def _playing(section: Section) -> list[str]:
    """Its parts, and each player as "part instrument"."""
    parts = section.parts or dict.fromkeys(PARTS, ())
    return [*parts, *(f"{part} {name}" for part, names in parts.items() for name in names)]


def _named(name: str, sections: Sequence[Section]) -> list[int]:
    """Those of that name or kind. A number picks one of several."""

    def called(wanted: str) -> list[int]:
        names = [((each.name or "").lower(), each.kind) for each in sections]
        return [index for index, own in enumerate(names) if wanted in own]

    numbered = re.fullmatch(r"(.+?)[ -]?([1-9][0-9]{0,3})", name)
    if called(name) or not numbered:
        return called(name)
    return called(numbered[1])[int(numbered[2]) - 1 :][:1]


def _with_ending(plan: Plan, ending: str | None, was: Section) -> tuple[Plan, list[Redone]]:
    """A plan that lacks its closing chord says "none", so that the planner writes one.

    `was` is the last section before any of it became unknown.
    """
    last = plan.sections[-1]
    if ending != "final":
        return replace(plan, ending=ending), []
    if plan.ending == "final":
        is_open = (was.chords and not last.chords) or (
            last.melody is None and was.melody is not None
        )
        return replace(plan, ending="none" if is_open else ending), []
    end = plan.duration or 0
    start = max(last.start or 0, end - RING - CADENCE * bar_seconds(plan))
    plan, index = split_at(replace(plan, ending="none"), nearest_bar_line(plan, start))
    return plan, [Redone(plan.sections[index].start or 0, end, PARTS)]
