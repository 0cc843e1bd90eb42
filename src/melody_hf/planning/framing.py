"""Settling a piece's band, key, metre and tempo. An argument outranks the text."""

import difflib
from collections import Counter
from typing import Any, NamedTuple

from melody_hf.music.chords import Bar, Chord, key_of_chords
from melody_hf.music.keys import Key, parse_key
from melody_hf.music.metre import parse_time_signature
from melody_hf.music.plan import PARTS, Plan, chords_of_bars
from melody_hf.notices import warn
from melody_hf.planning.constraints import Constraints
from melody_hf.planning.outlines import EXPECTED, INSISTED, Band, Header
from melody_hf.planning.prediction import PlanningContext, Predictor
from melody_hf.prompts.embeddings import EncodedPrompt
from melody_hf.prompts.facts import read_facts

LEAST_IN_KEY = 0.5  # of the given notes; fewer contradict the key


class Frame(NamedTuple):
    """What holds while one prompt plays."""

    predictor: Predictor
    band: Band | None
    key: Key | None
    signature: str
    bpm: float
    is_tempo_free: bool
    ending: str | None  # only if it was asked for
    size: str

    @property
    def beats(self) -> int:
        return parse_time_signature(self.signature).beats

    @property
    def bar_seconds(self) -> float:
        return self.beats * 60 / self.bpm


def frame_of(
    context: PlanningContext, prompt: EncodedPrompt, constraints: Constraints, around: Plan
) -> Frame:
    """`around` has what the music so far suggests, and counts least."""
    predictor, facts, plan = (
        context.predictor(prompt),
        read_facts(prompt.texts),
        constraints.plan,
    )
    band = predictor.band(limits_for(constraints))
    tune, spoken_bpm = constraints.melody, prompt.bpm
    brought_bpm = None if constraints.bpm else (plan and plan.bpm) or (tune and tune.bpm)
    _note_outranked("tempo", "bpm", spoken_bpm, brought_bpm)
    bpm = brought_bpm or spoken_bpm or around.bpm
    brought = (plan and plan.time_signature) or (tune and tune.time_signature)
    if not constraints.time_signature:
        _note_outranked("time signature", "time_signature", facts.signature, brought)
    signature = constraints.time_signature or brought or facts.signature or around.time_signature
    key = _key(constraints, facts.key) or (parse_key(around.key) if around.key else None)
    ending = constraints.ending or (plan.ending if plan else None)
    header = predictor.header(Header("piece", ending, key.mode if key else None, signature, bpm))
    if key is None and (header.mode or header.ending == "final"):
        key = Key(int(context.rng("key").integers(12)), header.mode or "major")
    assert header.signature and header.bpm
    return Frame(
        predictor, band, key, header.signature, header.bpm, not bpm, header.ending, header.size
    )


def limits_for(constraints: Constraints) -> dict[str, float]:
    """How firmly each part is wanted, for `write_band`."""
    sections = constraints.plan.sections if constraints.plan else ()
    limits = {part: EXPECTED for section in sections for part in section.parts or ()}
    named = [part for s in sections for part, names in (s.parts or {}).items() if names]
    has_tune = constraints.melody or any(section.melody for section in sections)
    insisted = [*(constraints.parts or ()), *named, *["lead"] * bool(has_tune)]
    return limits | {part: INSISTED for part in PARTS if part in insisted}


def check_band(plan: Plan, band: Band | None, known: list[str], is_given: bool) -> None:
    """Say which of a given plan's instruments and parts will not be heard."""
    sections = [section.parts or {} for section in plan.sections]
    for name in {name for parts in sections for names in parts.values() for name in names}:
        if name not in known:
            near = difflib.get_close_matches(name, known, 3, 0.4)
            raise ValueError(
                f"The plan names {name!r}, which this checkpoint does not know. Choose from "
                f"{', '.join(near or known) or 'none: it has no names'}; or name it in the prompt."
            )
    lacking = [part for part in PARTS if any(part in parts for parts in sections)]
    lacking = [part for part in lacking if band is not None and part not in band]
    if lacking and is_given:
        warn(
            f"The prompt's band has no {' or '.join(lacking)}, so that part of the plan is left "
            "out. To hear it, name an instrument for it in the prompt or the plan."
        )


def _note_outranked(what: str, argument: str, spoken: Any, brought: Any) -> None:
    if spoken and brought and spoken != brought:
        warn(
            f"The prompt's {what} is {spoken}, but that of the plan or melody counts: {brought}. "
            f"To change it, give {argument}."
        )


def _key(constraints: Constraints, spoken: Key | None) -> Key | None:
    if constraints.key:
        if misfit := _misfit(constraints, constraints.key):
            raise ValueError(
                f"The {misfit} mostly outside {constraints.key.name}. Change them or the key, or "
                "leave key out."
            )
        return constraints.key
    if constraints.plan and constraints.plan.key:
        _note_outranked("key", "key", spoken and spoken.name, constraints.plan.key)
        return parse_key(constraints.plan.key)
    own = (constraints.melody and constraints.melody.key) or key_of_chords(
        _given_chords(constraints)
    )
    return spoken if spoken and (not own or own.major_tonic == spoken.major_tonic) else own


def _given_chords(constraints: Constraints) -> list[Bar]:
    sections = constraints.plan.sections if constraints.plan else ()
    return constraints.chords or [bar for section in sections for bar in chords_of_bars(section)]


def _misfit(constraints: Constraints, key: Key) -> str | None:
    """Which of the given notes contradict the key, in words."""
    chords = [slot for bar in constraints.chords or () for slot in bar if isinstance(slot, Chord)]
    given = {
        f"chords, such as {_furthest(chords, key)}, are": Counter(
            n for c in chords for n in c.classes
        ),
        "melody's notes are": Counter(
            n.pitch % 12 for n in (constraints.melody.notes if constraints.melody else ())
        ),
    }
    for words, notes in given.items():
        if sum(notes[each] for each in key.classes()) < LEAST_IN_KEY * notes.total():
            return words
    return None


def _furthest(chords: list[Chord], key: Key) -> str | None:
    chord = max(chords, key=lambda each: len(set(each.classes) - set(key.classes())), default=None)
    return chord.name(None) if chord else None
