"""Which part each player of a MIDI file has, and the chords and the tune that they play."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from melody_hf.music.chords import format_chords
from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.keys import parse_key
from melody_hf.music.midi_bytes import TICKS
from melody_hf.music.midi_file import in_beats, ticks_a_bar
from melody_hf.music.notes import chords_of_notes
from melody_hf.music.plan import Plan, Section
from melody_hf.music.score_beats import signature_of
from melody_hf.music.score_memo import EARLY, Line, pitched_rows
from melody_hf.music.tunes import TuneNote, excerpt, format_tune
from melody_hf.music.voices import (
    Voice,
    is_a_bass,
    likeliest_tune,
    plays_chords,
    top_line,
    tune_voice,
)

STRETCH = 8  # bars for which one player is taken to keep the tune
HIGHEST_STAND_IN = 48  # mean pitch of an instrument that plays the bass where no bass does
LEAST_LEAD = 0.4  # of a lead's notes lie in stretches where it has the tune


def with_parts(lines: Sequence[Line], plan: Plan, edges: Sequence[int]) -> list[Line]:
    """Each line that has no part gets one."""
    lines = [line._replace(part=_evident_part(line)) for line in lines]
    if all(line.part for line in lines):
        return lines
    if not any(line.part == "bass" for line in lines):
        lowest = min((line for line in lines if not line.part), key=_height)
        if _height(lowest) < HIGHEST_STAND_IN and sum(each.part != "drums" for each in lines) > 1:
            lines = [line._replace(part="bass") if line is lowest else line for line in lines]
    leading = _notes_with_the_tune(lines, plan, edges)
    placed = []
    for number, line in enumerate(lines):
        leads = leading[number] >= LEAST_LEAD * len(line.rows)
        placed.append(line._replace(part=line.part or ("lead" if leads else "harmony")))
    if any(line.part == "harmony" for line in placed):
        return placed
    pairs = zip(lines, placed, strict=True)
    return [each for line, new in pairs for each in ([new] if line.part else _split(new, plan))]


def with_chords_and_tune(
    section: Section, lines: Sequence[Line], plan: Plan, start: int, end: int
) -> Section:
    """Those of the notes between two ticks."""
    key, beats = parse_key(plan.key) if plan.key else None, signature_of(plan).beats
    chords = None
    backing = pitched_rows(line for line in lines if line.part in ("harmony", "bass"))
    if len(backing):
        sounding = backing[(backing[:, 0] < end) & (backing[:, 0] + backing[:, 1] > start)]
        sounding[:, 1] = sounding[:, 1].clip(max=end - sounding[:, 0])
        bars = chords_of_notes(_in_beats(sounding, plan, start), math.ceil(section.bars), beats)
        chords = format_chords(bars, key)
    leads, tune = [line for line in lines if line.part == "lead"], []
    for first, last in _stretches(plan, [start, end]):
        voices = _voices(leads, plan, first, last, origin=start)
        for number in _in_turn(voices, lambda rest: likeliest_tune(rest, beats)):
            tune += top_line(voices[number].notes)
    # A player who is a little early still plays the section's first note.
    tune = [note._replace(start=max(0.0, note.start)) for note in tune]
    melody = format_tune(excerpt(tune, 0, section.bars * beats), beats, key)
    return replace(section, chords=chords, melody=melody)


def _evident_part(line: Line) -> str:
    """Empty for one that may be the lead or the harmony."""
    kind = INSTRUMENTS[line.instrument]
    if "drums" in kind.parts and (kind.is_kit or not line.part):
        return "drums"
    if line.part or "bass" not in kind.parts:
        return line.part
    voice = Voice(line.name, in_beats(line.rows, 0, TICKS))
    return "bass" if is_a_bass(voice, is_usually=kind.parts[0] == "bass") else ""


def _notes_with_the_tune(lines: Sequence[Line], plan: Plan, edges: Sequence[int]) -> Counter[int]:
    """How many notes each line has in the stretches where it plays the tune, by its number."""
    rivals = [number for number, line in enumerate(lines) if line.part in ("", "lead")]
    counts, beats = Counter[int](), signature_of(plan).beats
    for start, end in _stretches(plan, edges):
        voices = {
            rivals[at]: voice
            for at, voice in _voices([lines[n] for n in rivals], plan, start, end, start).items()
            # In a band, the top of a rhythm player's chords is no tune.
            if len(rivals) < 3 or not plays_chords(voice)
        }
        for number in _in_turn(voices, lambda rest: tune_voice(rest, beats)):
            counts[number] += len(voices[number].notes)
    return counts


def _in_turn(
    voices: Mapping[int, Voice], choose: Callable[[list[Voice]], Voice | None]
) -> Iterator[int]:
    """The number of the chosen one, and of those chosen among the ones before and after it."""
    while voices and (chosen := choose(list(voices.values()))):
        yield next(number for number, voice in voices.items() if voice is chosen)
        first, last = chosen.notes[0].start, chosen.notes[-1].start
        voices = {
            number: voice
            for number, voice in voices.items()
            if voice.notes[-1].start < first or voice.notes[0].start > last
        }


def _height(line: Line) -> float:
    return float(line.rows[:, 2].mean())


def _split(line: Line, plan: Plan) -> list[Line]:
    """A lead that has all its own accompaniment, as a pianist's has, as a lead and a harmony."""
    notes = _in_beats(line.rows, plan, 0)
    tune = set(top_line(notes))
    is_tune = np.array([note in tune for note in notes])
    if is_tune.mean() > 0.8 or INSTRUMENTS[line.instrument].voices < 3:
        return [line]
    rest = line._replace(part="harmony", rows=line.rows[~is_tune])
    return [line._replace(rows=line.rows[is_tune]), rest]


def _stretches(plan: Plan, edges: Sequence[int]) -> Iterator[tuple[int, int]]:
    ticks = round(STRETCH * ticks_a_bar(signature_of(plan)))
    for start, end in itertools.pairwise(edges):
        yield from itertools.pairwise([*range(start, end, ticks), end])


def _voices(
    lines: Sequence[Line], plan: Plan, start: int, end: int, origin: int
) -> dict[int, Voice]:
    """What those play that start notes between two ticks, by the line's number."""
    voices = {}
    for number, line in enumerate(lines):
        first, after = np.searchsorted(line.rows[:, 0], [start - EARLY, end - EARLY])
        if after > first:
            notes = _in_beats(line.rows[first:after], plan, origin)
            voices[number] = Voice(line.name, notes)
    return voices


def _in_beats(rows: np.ndarray, plan: Plan, origin: int) -> list[TuneNote]:
    return in_beats(rows, origin, TICKS * signature_of(plan).quarters_per_beat)
