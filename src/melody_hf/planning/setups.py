"""Settling a piece's band, key, metre and tempo. An argument outranks the text."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from melody_hf.music.chords import Bar, Chord, mode_of_numerals, parse_chords
from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.keys import NOTE_NAMES, Key, parse_key
from melody_hf.music.metre import parse_time_signature
from melody_hf.music.notes import key_of_chords
from melody_hf.music.plan import Plan, chords_of_sections
from melody_hf.notices import warn
from melody_hf.planning.casting import Cast, cast_band
from melody_hf.planning.constraints import Constraints
from melody_hf.planning.outlines import Band, Header
from melody_hf.planning.prediction import PlanningContext, Predictor
from melody_hf.prompts.embeddings import EncodedPrompt
from melody_hf.prompts.facts import Facts, read_facts

LEAST_IN_KEY = 0.5  # of the given notes; fewer contradict the key
LEAST_IN_PROMPTS_KEY = 0.9  # with fewer, their own key outranks the prompt's
KEY_FAVOUR = 3.0  # a key is this much likelier for each instrument that it suits


class Setup(NamedTuple):
    """The band, key, metre and tempo that hold while one prompt plays."""

    predictor: Predictor
    cast: Cast
    key: Key | None
    signature: str
    bpm: float
    is_tempo_free: bool
    ending: str | None  # only if it was asked for
    size: str
    chords: Sequence[Bar] = ()  # those that were given

    @property
    def band(self) -> Band | None:
        return self.cast.band

    @property
    def asked(self) -> tuple[str, ...]:
        """The parts that were asked for by name, or whose instruments were."""
        return tuple(self.cast.asked)

    @property
    def cycle(self) -> int:
        """The bars after which the given chords start again."""
        return len(self.chords) or 1

    @property
    def beats(self) -> int:
        return parse_time_signature(self.signature).beats

    @property
    def bar_seconds(self) -> float:
        return self.beats * 60 / self.bpm


def setup_of(
    context: PlanningContext, prompt: EncodedPrompt, constraints: Constraints, around: Plan
) -> Setup:
    """`around` has what the music so far suggests, and counts least."""
    predictor, facts = context.predictor(prompt), read_facts(prompt.texts)
    cast = cast_band(predictor, constraints)
    bpm = _bpm(constraints, prompt.bpm) or around.bpm
    signature = _signature(constraints, facts.signature) or around.time_signature
    key = _key(constraints, facts)
    if key is None and around.key:
        key = parse_key(around.key)
        key = Key(key.tonic, facts.mode or key.mode)
    mode = key.mode if key else facts.mode or mode_of_numerals(constraints.chords or "")
    ending = constraints.ending or (constraints.plan.ending if constraints.plan else None)
    given = Header("piece", ending, mode, signature or _metre_of_slashes(constraints), bpm)
    header = predictor.header(given)
    if key is None and (header.mode or header.ending == "final"):
        key = _suited_key(header.mode or "major", cast.band or {}, context.rng("key"))
    assert header.signature and header.bpm
    metre = parse_time_signature(signature) if signature else None
    return Setup(
        predictor,
        cast,
        key,
        header.signature,
        header.bpm,
        is_tempo_free=not bpm,
        ending=header.ending,
        size=header.size,
        chords=parse_chords(constraints.chords, key, metre) if constraints.chords else (),
    )


def _suited_key(mode: str, band: Band, rng: np.random.Generator) -> Key:
    """One that lies well on the first instrument that has favourites, and rather on the others."""
    names = [name for own in band.values() for name in own if name in INSTRUMENTS]
    favourites = [INSTRUMENTS[name].keys for name in dict.fromkeys(names) if INSTRUMENTS[name].keys]
    keys = [Key(tonic, mode) for tonic in range(12)]
    suits = np.array([[NOTE_NAMES[key.major_tonic] in own for key in keys] for own in favourites])
    weights = suits[0] * KEY_FAVOUR ** suits.sum(0) if favourites else np.ones(len(keys))
    return keys[rng.choice(len(keys), p=weights / weights.sum())]


def _note_outranked(what: str, argument: str, prompted: Any, from_notes: Any) -> None:
    if prompted and from_notes and prompted != from_notes:
        warn(
            f"The prompt's {what} is {prompted}, but that of the given notes counts: {from_notes}. "
            f"To change it, give {argument}."
        )


def _bpm(constraints: Constraints, prompted: float | None) -> float | None:
    """`prompted` is the argument, or else the prompt's."""
    plan, tune = constraints.plan, constraints.melody
    from_notes = None if constraints.bpm else (plan and plan.bpm) or (tune and tune.bpm)
    _note_outranked("tempo", "bpm", prompted, from_notes)
    return from_notes or prompted


def _signature(constraints: Constraints, prompted: str | None) -> str | None:
    if constraints.time_signature:
        return constraints.time_signature
    plan, tune = constraints.plan, constraints.melody
    from_notes = (plan and plan.time_signature) or (tune and tune.time_signature)
    _note_outranked("time signature", "time_signature", prompted, from_notes)
    return from_notes or prompted


def _metre_of_slashes(constraints: Constraints) -> str | None:
    """The chords "C / / G / /" are in three."""
    if "//" not in (constraints.chords or "").replace(" ", ""):
        return None
    beats, *others = {len(bar) for bar in parse_chords(constraints.chords or "", Key(0, "major"))}
    return f"{beats}/4" if beats <= 5 and not others else None


def _key(constraints: Constraints, facts: Facts) -> Key | None:
    if constraints.key:
        _check_fit(constraints, constraints.key)
        return constraints.key
    if constraints.plan and constraints.plan.key:
        _note_outranked("key", "key", facts.key and facts.key.name, constraints.plan.key)
        return parse_key(constraints.plan.key)
    chords, tune = _given_chords(constraints), constraints.melody
    own = (tune and tune.key) or key_of_chords([(chord,) for chord in chords])
    notes = [note for chord in chords for note in chord.classes] + _tune_classes(constraints)
    prompted = facts.key
    if own and facts.mode and not prompted:
        # The tonic that fits best; of equals, the first note.
        keys = (Key(tonic, facts.mode) for tonic in range(12))
        prompted = max(keys, key=lambda key: (_share_in(key, notes), key.tonic == notes[0]))
    if not (own and prompted):
        return own or prompted
    has_same_scale = own.major_tonic == prompted.major_tonic
    if has_same_scale or _share_in(prompted, notes) >= LEAST_IN_PROMPTS_KEY:
        return prompted
    _note_outranked("key", "key", prompted.name, own.name)
    return own


def _given_chords(constraints: Constraints) -> list[Chord]:
    """Numerals fit any key, so they are left out."""
    sections = constraints.plan.sections if constraints.plan else ()
    bars = chords_of_sections(sections)
    if constraints.chords and not mode_of_numerals(constraints.chords):
        bars = parse_chords(constraints.chords)
    return [slot for bar in bars for slot in bar if isinstance(slot, Chord)]


def _tune_classes(constraints: Constraints) -> list[int]:
    return [note.pitch % 12 for note in constraints.melody.notes] if constraints.melody else []


def _share_in(key: Key, classes: Sequence[int]) -> float:
    return sum(note in key.classes() for note in classes) / len(classes) if classes else 1.0


def _check_fit(constraints: Constraints, key: Key) -> None:
    advice = f"mostly outside {key.name}. Change them or the key, or leave key out."
    chords = _given_chords(constraints) if constraints.chords else []
    if _share_in(key, [note for chord in chords for note in chord.classes]) < LEAST_IN_KEY:
        furthest = min(chords, key=lambda chord: _share_in(key, chord.classes))
        raise ValueError(f"The chords, such as {furthest.name()}, are {advice}")
    if _share_in(key, _tune_classes(constraints)) < LEAST_IN_KEY:
        raise ValueError(f"The melody's notes are {advice}")
