"""Having the planner write the chords and tunes that sections lack, and their ending."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from melody_hf.models.planner.notation import Heading, notes_of, tune_in_bars
from melody_hf.music.chords import NO_CHORD, UNKNOWN, Bar, Chord, Slot, format_chords
from melody_hf.music.keys import Key
from melody_hf.music.plan import Section, chords_of_bars
from melody_hf.music.tunes import TuneNote, excerpt, format_tune, parse_tune
from melody_hf.planning.bars import Measure, write_bars
from melody_hf.planning.prediction import PlanPredictor
from melody_hf.planning.setups import Setup

RELEASE = 1.0  # seconds before the end at which the closing note is released
# The planner writes each section alone, so a new theme that is much like another is drawn again.
THEMES, MOST_ALIKE, TRIES = ("verse", "chorus", "bridge"), 0.4, 4


class Edges(NamedTuple):
    """How some sections join what is around them."""

    lead_in: Sequence[Bar] = ()  # the chords just before
    familiar: Sequence[Bar] = ()  # those to favour, such as a recording's own
    closing: int | None = None  # the beat of the last section on which the closing chord falls
    loops: bool = False  # the last chord leads to the first


def fill(
    sections: Sequence[Section], setup: Setup, edges: Edges, label: object
) -> Iterator[Section]:
    """Each when it is asked for. A section that returns has the music of its first time."""
    filled: list[Section] = []
    predictor, beats = setup.predictor, setup.beats
    for index, section in enumerate(sections):
        is_last = index == len(sections) - 1
        closing, leads_to_start = (edges.closing, edges.loops) if is_last else (None, False)
        first_time = next((each for each in filled if _returns(section, each, beats)), None)
        measures = _measures(section, first_time, beats, closing, leads_to_start)
        if edges.loops and index == (len(sections) > 1 and sections[0].kind == "intro"):
            measures[0] = dataclasses.replace(measures[0], on_tonic=True)
        has_tune = _has_tune(section, setup)
        lacks = any(m.chords is None or (has_tune and m.tune is None) for m in measures)
        if lacks and isinstance(predictor, PlanPredictor):
            lead_in = [] if index else [Measure(bar, []) for bar in edges.lead_in]
            lead = predictor.lead(setup.band) if has_tune else None
            closes, key = closing is not None or leads_to_start, setup.key or Key(0, "major")
            heading = Heading(key, setup.signature, setup.bpm, section.kind, lead, closes)
            own = label, section.name, 0 if section.name else index
            is_new_theme = section.kind in THEMES and not (first_time or section.chords)
            others = [each for each in filled if is_new_theme and each.kind in THEMES]
            tries = []
            for attempt in range(TRIES):
                decoder = predictor.bar_decoder(beats, (*own, attempt) if attempt else own)
                given, is_closed = lead_in + measures, closing is not None
                bars = write_bars(decoder, heading, given, has_tune, is_closed, edges.familiar)
                tries.append((_similarity(bars[len(lead_in) :], others), bars[len(lead_in) :]))
                if tries[-1][0] <= MOST_ALIKE:
                    break
            measures = min(tries, key=lambda each: each[0])[1]
        filled.append(_written(section, measures, setup, closing))
        yield filled[-1]


def _similarity(measures: list[Measure], others: list[Section]) -> float:
    """The largest share of its bars that start on the same root as one of `others`."""

    def root(bar: Bar | None) -> int | None:
        return bar[0].root if bar and isinstance(bar[0], Chord) else None

    shares = [0.0]
    for other in others:
        pairs = list(zip(measures, chords_of_bars(other), strict=False))
        same = sum(root(own.chords) == root(theirs) is not None for own, theirs in pairs)
        shares.append(same / max(1, len(pairs)))
    return max(shares)


def _has_tune(section: Section, setup: Setup) -> bool:
    if section.melody is not None:
        return bool(section.melody.strip())
    players = setup.band if section.parts is None else section.parts
    return "lead" in (players or ()) and (setup.band is None or "lead" in setup.band)


def _returns(section: Section, earlier: Section, beats: int) -> bool:
    """Whether `earlier` is the same section, with whatever this one was given."""
    if section.name is None or section.name != earlier.name:
        return False
    pairs = zip(chords_of_bars(section), chords_of_bars(earlier), strict=False)
    notes, earlier_notes = (
        [(note.start, note.pitch) for note in parse_tune(each.melody or "", beats)]
        for each in (section, earlier)
    )
    has_chords = all(own in (other, (UNKNOWN,)) for own, other in pairs)
    return has_chords and notes == earlier_notes[: len(notes)]


def _measures(
    section: Section, first_time: Section | None, beats: int, closing: int | None, loops: bool
) -> list[Measure]:
    """With what is known of each bar. A cadence is written anew."""
    count = math.ceil(section.bars if closing is None else closing / beats)
    measures = _known(section, beats)[:count]
    if first_time:
        theme = _known(first_time, beats)
        for bar, own in enumerate(measures[: count - (closing is not None or loops)]):
            earlier = theme[bar % len(theme)]
            tune = earlier.tune if own.tune is None else own.tune
            measures[bar] = Measure(own.chords or earlier.chords, tune)
    return measures + [Measure()] * (closing is not None)


def _known(section: Section, beats: int) -> list[Measure]:
    chords = chords_of_bars(section)
    if tuple(section.parts or ()) == ("drums",) and section.chords is None:
        chords = [(NO_CHORD,)] * len(chords)
    tune = tune_in_bars(parse_tune(section.melody or "", beats), len(chords), beats)
    return [
        Measure(None if set(bar) == {UNKNOWN} else bar, steps if section.melody else None)
        for bar, steps in zip(chords, tune, strict=True)
    ]


def _written(
    section: Section, measures: list[Measure], setup: Setup, closing: int | None
) -> Section:
    """What the user gave stays as it was written, unless an ending cuts it short."""
    beats, key, given = setup.beats, setup.key, chords_of_bars(section)
    body = measures if closing is None else measures[:-1]
    chords = [measure.chords or (UNKNOWN,) for measure in body]
    is_known = section.melody is not None or isinstance(setup.predictor, PlanPredictor)
    notes = parse_tune(section.melody or "", beats)
    if section.melody is None and _has_tune(section, setup):
        notes = notes_of(measure.tune or [] for measure in body)
    notes = excerpt(notes, 0, section.bars * beats if closing is None else closing)
    if closing is not None:
        assert key is not None
        home = measures[-1].chords or (Chord(key.tonic, "m" * (key.quality == "minor")),)
        is_cadence = bool(chords) and given[len(chords) - 1] == (UNKNOWN,)
        chords = _closed(chords, home[0], closing, beats, is_cadence, len(given))
        ring = section.bars * beats - closing
        length = math.floor(4 * max(ring / 3, ring - RELEASE * setup.bpm / 60)) / 4
        held = notes_of([measures[-1].tune or []]) if length else []
        notes += [TuneNote(closing, length, note.pitch) for note in held]
    if chords != given:
        section = dataclasses.replace(section, chords=format_chords(chords, key))
    if is_known and (section.melody is None or closing is not None):
        section = dataclasses.replace(section, melody=format_tune(notes, beats, key))
    return section


def _closed(
    chords: list[Bar], home: Slot, closing: int, beats: int, is_cadence: bool, bars: int
) -> list[Bar]:
    """`bars` bars, with `home` from beat `closing` on. A cadence that is cut loses its start."""
    if played := closing % beats:
        slots = [chords[-1][beat * len(chords[-1]) // beats] for beat in range(beats)]
        kept = slots[-played:] if is_cadence else slots[:played]
        chords = [*chords[:-1], (*kept, *[home] * (beats - played))]
    return chords + [(home,)] * (bars - len(chords))
