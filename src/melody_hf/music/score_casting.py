"""A score on other instruments. Its notes stay, but for octaves that an instrument cannot reach."""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from melody_hf.music.instruments import INSTRUMENTS, nearest_instrument
from melody_hf.music.keys import parse_key
from melody_hf.music.plan import Plan, Section
from melody_hf.music.score import Score
from melody_hf.music.staves import Staff, check_instrument, moved_into, note_rows, with_rows
from melody_hf.music.tunes import format_tune, parse_tune
from melody_hf.notices import warn

MOST_FOLDED = 0.2  # of a staff's notes; with more out of reach, all move, to keep their shape
TOMS = (41, 43, 45, 47, 48, 50)  # General MIDI's keys, from low to high
LOW_DRUMS, HIGH_DRUMS = (35, 36, 41, 43, 45, 61, 64), (38, 40, 47, 48, 50, 60, 62, 63)


def recast(score: Score, band: Mapping[str, Sequence[str]]) -> Score:
    """`band` has the instruments of some parts. The other parts keep their own.

    High instruments take the high staves. One that is left over doubles a staff.
    """
    cast = [[staff.instrument] for staff in score.staves]
    for part, names in band.items():
        for name in names:
            check_instrument(name)
        places = [at for at, staff in enumerate(score.staves) if staff.part == part and staff.notes]
        if names and not places:
            warn(f"The score has no {part} part, so {' and '.join(names)} will not play.")
        for at, staff in enumerate(score.staves):
            cast[at] = [] if staff.part == part else cast[at]
        for index, name in _pairs([score.staves[at] for at in places], names):
            cast[places[index]].append(name)
    return _played_by(score, cast)


def with_staves(score: Score, staves: Collection[Staff]) -> Score:
    """With only these of its staves, and a plan that names no others."""
    return _played_by(score, [[each.instrument] * (each in staves) for each in score.staves])


def playable_by(score: Score, known: Collection[str]) -> Score:
    """With the nearest `known` instrument for each other one, and a notice of them."""
    cast, changes = [], {}
    for staff in score.staves:
        old, new = staff.instrument, nearest_instrument(staff.instrument, known)
        fits = new in INSTRUMENTS and _is_a_drum(old) == _is_a_drum(new)
        cast.append([new] if fits else [])
        if new != old and staff.notes:
            changes[old] = f"{new} plays for {old}" if fits else f"{old} is left out"
    if changes:
        warn(f"This checkpoint lacks instruments of the score: {', '.join(changes.values())}.")
    return _played_by(score, cast)


def _is_a_drum(name: str) -> bool:
    return "drums" in INSTRUMENTS[name].parts


def _pairs(staves: Sequence[Staff], names: Sequence[str]) -> list[tuple[int, str]]:
    """The number of a staff, and an instrument for it. Each of either has a pair."""
    if not staves or not names:
        return []
    pairs = [(at, staff.instrument) for at, staff in enumerate(staves) if staff.instrument in names]
    heights = [float(note_rows(staff)[:, 2].mean()) for staff in staves]
    free_staves = sorted(set(range(len(staves))) - set(dict(pairs)), key=heights.__getitem__)
    free_names = [name for name in dict.fromkeys(names) if name not in dict(pairs).values()]
    free_names.sort(key=_middle)

    if free_staves and free_names and staves[0].part != "drums":
        count = max(len(free_staves), len(free_names))
        return pairs + [
            (free_staves[i * len(free_staves) // count], free_names[i * len(free_names) // count])
            for i in range(count)
        ]

    def misfit(pair: tuple[int, str]) -> tuple[bool, bool, float]:
        at, name = pair
        is_other_kind = INSTRUMENTS[staves[at].instrument].is_kit != INSTRUMENTS[name].is_kit
        return is_other_kind, at in dict(pairs), abs(heights[at] - _middle(name))

    for name in free_names:
        pairs.append(min(((at, name) for at in range(len(staves))), key=misfit))
    for at in sorted(set(free_staves) - set(dict(pairs))):
        pairs.append(min(((at, name) for name in names), key=misfit))
    return pairs


def _middle(name: str) -> float:
    return (INSTRUMENTS[name].low + INSTRUMENTS[name].high) / 2


def _played_by(score: Score, cast: Sequence[Sequence[str]]) -> Score:
    """`cast` has the instruments that take each staff."""
    pairs = list(zip(score.staves, cast, strict=True))
    if all(names == [staff.instrument] for staff, names in pairs):
        return score
    staves = [_on(staff, name, score.plan) for staff, names in pairs for name in names]
    successors: dict[tuple[str, str], list[str]] = defaultdict(list)
    tune_moves: dict[int, int] = {}
    for staff, names in sorted(pairs, key=lambda pair: len(pair[0].notes)):
        successors[staff.part, staff.instrument] += names
        if staff.part == "lead" and names and names[0] != staff.instrument and staff.notes:
            pitches = note_rows(staff)[:, 2].astype(int)
            tune_moves |= zip(pitches.tolist(), in_reach(pitches, names[0]).tolist(), strict=True)
    sections = [
        _recast_section(each, successors, tune_moves, score.plan) for each in score.plan.sections
    ]
    return replace(score, staves=staves, plan=replace(score.plan, sections=sections))


def _recast_section(
    section: Section,
    successors: Mapping[tuple[str, str], list[str]],
    tune_moves: Mapping[int, int],
    plan: Plan,
) -> Section:
    if section.parts:
        parts = {}
        for part, names in section.parts.items():
            new = [each for name in names for each in successors.get((part, name), ())]
            if new or not names:
                parts[part] = list(dict.fromkeys(new))
        melody = "" if "lead" in set(section.parts) - set(parts) else section.melody
        section = replace(section, parts=parts, melody=melody)
    beats = plan.beats_per_bar or 4
    tune = parse_tune(section.melody or "", beats)
    moved = [note._replace(pitch=tune_moves.get(note.pitch, note.pitch)) for note in tune]
    if moved == tune:
        return section
    return replace(section, melody=format_tune(moved, beats, parse_key(plan.key or "C")))


def _on(staff: Staff, name: str, plan: Plan) -> Staff:
    old, new, rows = INSTRUMENTS[staff.instrument], INSTRUMENTS[name], note_rows(staff)
    if name == staff.instrument or not len(rows) or (old.is_kit and new.is_kit):
        return replace(staff, instrument=name)
    if new.is_kit:
        place = (rows[:, 2] - old.low) / (old.high - old.low) * len(TOMS)
        rows[:, 2] = np.take(TOMS, place.astype(int), mode="clip")
    elif old.is_kit:  # tuned as timpani are, to the tonic and the fifth
        rows = rows[np.isin(rows[:, 2], LOW_DRUMS + HIGH_DRUMS)]
        if lost := len(staff.notes) - len(rows):
            warn(f"{name} cannot play the score's {lost} strokes of cymbals and small percussion.")
        pitches = parse_key(plan.key or "C").tonic + 7 * np.isin(rows[:, 2], HIGH_DRUMS)
        rows[:, 2] = moved_into(pitches, new.low, new.high)
    else:
        rows[:, 2] = in_reach(rows[:, 2], name)
    return with_rows(Staff(name, staff.part), rows)


def in_reach(pitches: np.ndarray, name: str) -> np.ndarray:
    """Moved by octaves, to where that instrument can play them."""
    low, high = INSTRUMENTS[name].low, INSTRUMENTS[name].high

    def out_of_reach(shift: int) -> float:
        return max(MOST_FOLDED, np.mean((pitches + shift < low) | (pitches + shift > high)))

    shift = min(sorted(range(-60, 61, 12), key=abs), key=out_of_reach)
    return moved_into(pitches + shift, low, high)
