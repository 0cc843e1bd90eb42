"""Putting the bars of an edit into the plan of the piece that was edited."""

from dataclasses import replace

from melody_hf.checks import MAX_BARS, Region
from melody_hf.music.changes import cut_to
from melody_hf.music.chords import format_chords
from melody_hf.music.keys import parse_key
from melody_hf.music.plan import SHORTEST_SECTION, Plan, Section, chords_of_bars, melody_in_beats
from melody_hf.music.tunes import excerpt, format_tune, parse_tune

SLACK = 0.15  # seconds by which a plan's end may miss that of its audio


def appended(plan: Plan, new: Plan) -> Plan:
    """With the bars of `new` after its own; or `new`, if one plan cannot hold both."""
    if not _fit_together(plan, new):
        return new
    sections = [*_until(plan, new), *new.sections]
    return replace(plan, sections=sections, ending=new.ending, casts=_casts(plan, new))


def prepended(plan: Plan, new: Plan) -> Plan:
    """With the bars of `new` before its own; or `new`, if one plan cannot hold both."""
    if not _fit_together(plan, new):
        return new
    intro = _until(new, plan)
    first_beat = new.first_beat if intro else plan.first_beat
    sections = [*intro, *plan.sections]
    return replace(plan, sections=sections, first_beat=first_beat, casts=_casts(plan, new))


def overlaid(plan: Plan, new: Plan, region: Region) -> Plan:
    """Its own sections, with the chords and the tune of `new` in `region` if those fit its bars."""
    if not _fit_together(plan, new):
        return plan
    start, end = max(region[0], new.first_beat), region[1]
    sections = [_overlaid(plan, section, new, start, end) for section in plan.sections]
    reaches_end = end >= (plan.duration or 0) - SLACK
    return replace(plan, sections=sections, ending=new.ending if reaches_end else plan.ending)


def _casts(plan: Plan, new: Plan) -> dict[str, list[str]]:
    casts = {checksum: list(names) for checksum, names in plan.casts.items()}
    for checksum, names in new.casts.items():
        casts[checksum] = list(dict.fromkeys([*casts.get(checksum, ()), *names]))
    return casts


def _fit_together(plan: Plan, new: Plan) -> bool:
    """A plan has one tempo and one metre."""
    bars = sum(section.bars for section in (*plan.sections, *new.sections))
    return (new.bpm, new.time_signature) == (plan.bpm, plan.time_signature) and bars < MAX_BARS - 2


def bar_seconds(plan: Plan) -> float:
    assert plan.bpm and plan.beats_per_bar
    return plan.beats_per_bar * 60 / plan.bpm


def _until(plan: Plan, following: Plan) -> list[Section]:
    """Its sections, cut or filled out to end where the `following` plan begins."""
    missing = (following.first_beat - (plan.duration or 0)) / bar_seconds(plan)
    *earlier, last = plan.sections
    if missing >= 0:
        return [*earlier, replace(last, bars=round(last.bars + missing, 3))]
    bars = round(sum(section.bars for section in plan.sections) + missing, 3)
    return list(cut_to(plan, bars).sections) if bars >= SHORTEST_SECTION else []


def _overlaid(plan: Plan, section: Section, new: Plan, start: float, end: float) -> Section:
    """A section of `plan`, with the chords and the tune of `new` between two seconds."""
    assert section.start is not None and section.end is not None and plan.beats_per_bar
    start, end = max(start, section.start), min(end, section.end)
    if start >= end:
        return section
    origin, bar, beats = section.start, bar_seconds(plan), plan.beats_per_bar
    key = parse_key(plan.key) if plan.key else None

    chords = chords_of_bars(section)
    for new_section in new.sections:
        for number, own in enumerate(chords_of_bars(new_section)):
            middle = (new_section.start or 0) + (number + 0.5) * bar
            if start <= middle < end:
                chords[int((middle - origin) / bar)] = own
    section = replace(section, chords=format_chords(chords, key))
    if not section.melody:
        return section
    first, last = (start - origin) / bar * beats, (end - origin) / bar * beats
    new_first, new_last = ((seconds - new.first_beat) / bar * beats for seconds in (start, end))
    old = parse_tune(section.melody, beats)
    added = excerpt(melody_in_beats(new), new_first, new_last)
    notes = [
        *excerpt(old, 0, first),
        *(note._replace(start=first + note.start) for note in added),
        *(note for note in old if note.start >= last),
    ]
    return replace(section, melody=format_tune(notes, beats, key))
