"""The musical arguments of a call, checked before any model runs."""

import itertools
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from melody_hf.checks import MAX_SECONDS, check_number
from melody_hf.files import user_path
from melody_hf.music.chords import Bar, parse_chords
from melody_hf.music.keys import Key, parse_key
from melody_hf.music.plan import MIDI_SUFFIXES, PARTS, SECTION_NAMES, Plan, Section
from melody_hf.music.tunes import Tune

ARGUMENTS = ("key", "time_signature", "chords", "melody", "form", "ending", "parts", "hits", "plan")
MOST_SECTIONS = 200
CLOSEST_HITS = 0.5  # seconds


@dataclass(frozen=True)
class Constraints:
    """None stands for what is left to the prompt and the planner."""

    bpm: float | None = None
    key: Key | None = None
    time_signature: str | None = None
    chords: list[Bar] | None = None
    melody: Tune | None = None
    form: list[str] | None = None
    ending: str | None = None
    parts: tuple[str, ...] | None = None
    hits: tuple[float, ...] | None = None
    plan: Plan | None = None

    @property
    def named(self) -> list[str]:
        """The arguments that were given, of those that only a plan can follow."""
        return [name for name in ARGUMENTS if getattr(self, name) is not None]


def check_constraints(given: Mapping[str, Any]) -> Constraints:
    key, signature, chords, melody, form, ending, parts, hits, plan = map(given.get, ARGUMENTS)
    header = Plan(key=key, time_signature=signature, ending=ending)
    constraints = Constraints(
        bpm=given.get("bpm"),
        key=parse_key(header.key) if header.key else None,
        time_signature=header.time_signature,
        chords=None if chords is None else _chords(chords),
        melody=None if melody is None else _melody(melody, given.get("bpm")),
        form=None if form is None else _form(form),
        ending=header.ending,
        parts=None if parts is None else _parts(parts),
        hits=None if hits is None else _hits(hits),
        plan=None if plan is None else _plan(plan),
    )
    _check_together(constraints)
    return constraints


def _words(name: str, value: Any, example: str) -> list[str]:
    is_texts = isinstance(value, Sequence) and all(isinstance(each, str) for each in value)
    text = value if isinstance(value, str) else " ".join(value) if is_texts else ""
    if not (words := re.findall(r"[^\s,;|>→–-]+(?:\s\d+\b)?", text.lower())):
        raise ValueError(f"{name} is {value!r}. Give some names, such as {example}.")
    return words


def _chords(chords: Any) -> list[Bar]:
    if isinstance(chords, list | tuple) and all(isinstance(bar, str) for bar in chords):
        chords = " | ".join(chords) + " |"
    if not isinstance(chords, str):
        raise ValueError(f'chords is {chords!r}. Give text, such as "Am | F | C G".')
    return parse_chords(chords)


def _form(form: Any) -> list[str]:
    names = _words("form", form, '"intro verse chorus outro"')
    if unknown := [name for name in names if Section(name, 1).kind is None]:
        raise ValueError(
            f"The form has a section {unknown[0]!r}. Choose from {', '.join(SECTION_NAMES)}; "
            'add a number for a second one with its own music, as in "verse2".'
        )
    if len(names) > MOST_SECTIONS:
        raise ValueError(f"The form has {len(names)} sections. Give at most {MOST_SECTIONS}.")
    return names


def _parts(parts: Any) -> tuple[str, ...]:
    names = _words("parts", sorted(parts) if isinstance(parts, set) else parts, '["bass", "drums"]')
    if unknown := [name for name in names if name not in PARTS]:
        raise ValueError(
            f"There is no part {unknown[0]!r}. Choose from {', '.join(PARTS)}, and name "
            "instruments in the prompt."
        )
    return tuple(part for part in PARTS if part in names)


def _hits(hits: Any) -> tuple[float, ...] | None:
    times = list(hits) if isinstance(hits, Iterable) and not isinstance(hits, str) else [hits]
    for time in times:
        check_number("Each of hits", time, CLOSEST_HITS, MAX_SECONDS)
    times = sorted(set(map(float, times)))
    if len(times) > MOST_SECTIONS or any(
        b - a < CLOSEST_HITS for a, b in itertools.pairwise(times)
    ):
        raise ValueError(f"Give at most {MOST_SECTIONS} hits, {CLOSEST_HITS:g} s or more apart.")
    return tuple(times) or None


def _plan(plan: Any) -> Plan:
    if isinstance(plan, str | os.PathLike):
        return Plan.load(plan)
    if not isinstance(plan, Plan):
        raise ValueError(f"plan must be a Plan or the path of one, not {plan!r:.80}.")
    return plan


def _melody(melody: Any, bpm: float | None) -> Tune:
    if isinstance(melody, Tune):
        return melody
    if isinstance(melody, str | os.PathLike):
        path = user_path(melody)
        if not os.path.isfile(path):  # noqa: PTH113 (`is_file` raises on a long text)
            raise FileNotFoundError(f"There is no melody file {path}. Name a MIDI or audio file.")
        if path.suffix.lower() in MIDI_SUFFIXES:
            from melody_hf.music.midi import read_tune

            return read_tune(path)
    from melody_hf.analysis.humming import transcribe
    from melody_hf.audio.read import load_audio

    return transcribe(load_audio(melody), bpm)


def _check_together(constraints: Constraints) -> None:
    if constraints.melody and constraints.parts and "lead" not in constraints.parts:
        raise ValueError('The melody is played by the lead. Add "lead" to parts.')
    if constraints.parts == ("drums",) and constraints.chords:
        raise ValueError("Drums alone cannot play chords. Add another part, or leave chords out.")
    if constraints.hits and constraints.melody:
        raise ValueError("A melody fixes where the bars fall, so it cannot go with hits.")
    if constraints.plan and constraints.plan.sections:
        if clash := [
            name for name in ("chords", "melody", "form", "hits") if name in constraints.named
        ]:
            raise ValueError(
                f"A plan has its own {clash[0]}. Edit the plan, or give {clash[0]} without it."
            )
        own = constraints.plan.time_signature
        if own and constraints.time_signature not in (None, own):
            raise ValueError(
                f"The plan is in {own}, so it cannot be played in {constraints.time_signature}. "
                "Leave time_signature out."
            )
