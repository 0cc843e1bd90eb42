"""The musical arguments of a call, checked before any model runs."""

import itertools
import os
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from melody_hf.checks import MAX_BARS, MAX_SECONDS, PLAN_ARGS, check_count, check_number
from melody_hf.files import user_path
from melody_hf.music.chords import parse_chords
from melody_hf.music.forms import MOST_SECTIONS, parse_form
from melody_hf.music.keys import Key, parse_key
from melody_hf.music.midi_file import read_content
from melody_hf.music.plan import MIDI_SUFFIXES, PARTS, Plan, chords_of_sections
from melody_hf.music.score import Score, is_saved_score
from melody_hf.music.tunes import Tune
from melody_hf.notices import warn
from melody_hf.planning.themes import adapted
from melody_hf.prompts.facts import Facts
from melody_hf.prompts.instruments import GivenBand, check_band

ARGUMENTS = (*PLAN_ARGS, "bars")
CLOSEST_HITS = 0.5  # seconds


@dataclass(frozen=True)
class Constraints:
    """None stands for what is left to the prompt and the planner."""

    bpm: float | None = None
    key: Key | None = None
    time_signature: str | None = None
    chords: str | None = None  # as typed: numerals and slashes await the key and the metre
    melody: Tune | None = None
    form: list[str] | None = None
    ending: str | None = None
    parts: tuple[str, ...] | None = None
    band: GivenBand | None = None
    intensity: float | dict[float, float] | None = None  # of the whole, or from each second on
    hits: tuple[float, ...] | None = None
    plan: Plan | None = None
    score: Score | None = None
    bars: int | None = None
    redo: tuple[str, ...] | None = None  # parts and sections of the take that is revised
    duration_outranks_bars: bool = False  # it is an argument, and they are the prompt's

    @property
    def named(self) -> list[str]:
        """The arguments that were given, of those that only a plan can follow."""
        return [name for name in ARGUMENTS if getattr(self, name) is not None]


def check_constraints(given: Mapping[str, Any]) -> Constraints:
    key, signature, chords, melody, form, ending, *others = map(given.get, PLAN_ARGS)
    parts, band, intensity, hits, plan, score = others
    if (bars := given.get("bars")) is not None:
        check_count("bars", bars, 1, MAX_BARS)
    header = Plan(key=key, time_signature=signature, ending=ending)
    constraints = Constraints(
        bpm=given.get("bpm"),
        key=parse_key(header.key) if header.key else None,
        time_signature=header.time_signature,
        chords=None if chords is None else _chords(chords),
        melody=None if melody is None else _melody(melody, given.get("bpm")),
        form=None if form is None else parse_form(_text("form", form, '"intro verse chorus"')),
        ending=header.ending,
        parts=None if parts is None else _parts(parts),
        band=None if band is None else check_band(band),
        intensity=None if intensity is None else _intensity(intensity),
        hits=None if hits is None else _hits(hits),
        plan=None if plan is None else _plan(plan),
        score=None if score is None else _score(score),
        bars=None if bars is None else int(bars),
        redo=None if given.get("redo") is None else _redo(given["redo"]),
    )
    _check_together(constraints)
    return constraints


def with_facts(constraints: Constraints, facts: Facts, has_duration: bool) -> Constraints:
    """With the prompt's chords and bars, unless arguments outrank them, and the melody adapted."""
    sections = constraints.plan.sections if constraints.plan else ()
    has_length = has_duration or constraints.bars or sections
    if facts.length_notice and not has_length:
        warn(facts.length_notice)
    if facts.chords_notice and not (constraints.chords or sections):
        warn(facts.chords_notice)
    if constraints.plan and sections:
        _note_what_the_plan_lacks(constraints.plan, facts)
        return constraints
    if facts.bars and constraints.hits:
        warn(f"The hits decide where the bars fall, so the prompt's {facts.bars} are not kept.")
    elif facts.bars and not constraints.bars:
        check_count("The prompt's bars", facts.bars, 1, MAX_BARS)
        constraints = replace(constraints, bars=facts.bars, duration_outranks_bars=has_duration)
    chords, melody = constraints.chords or facts.chords, constraints.melody
    if melody:
        header = constraints.plan or Plan()
        key = constraints.key or (parse_key(header.key) if header.key else None)
        signature = constraints.time_signature or header.time_signature
        melody = adapted(melody, key, signature, chords, facts)
    return replace(constraints, chords=chords, melody=melody)


def _note_what_the_plan_lacks(plan: Plan, facts: Facts) -> None:
    bars = sum(section.bars for section in plan.sections if section.name != "pickup")
    if facts.bars and facts.bars != bars:
        warn(f"The prompt asks for {facts.bars} bars, but the plan's {bars:g} count.")
    if facts.chords:
        asked = parse_chords(facts.chords, parse_key(plan.key or "C"))
        own = set(itertools.chain(*chords_of_sections(plan.sections)))
        if not own.issuperset(itertools.chain(*asked)):
            warn(f"The prompt asks for the chords {facts.chords}, but those of the plan count.")


def _text(name: str, value: Any, example: str) -> str:
    """Of one text, or of a list of them."""
    is_texts = isinstance(value, Sequence) and all(isinstance(each, str) for each in value)
    text = value if isinstance(value, str) else " ".join(value) if is_texts else ""
    if not re.search(r"\w", text):
        raise ValueError(f"{name} is {value!r}. Give some names, such as {example}.")
    return text


def _chords(chords: Any) -> str:
    if isinstance(chords, list | tuple) and all(isinstance(bar, str) for bar in chords):
        chords = " | ".join(chords) + " |"
    if not isinstance(chords, str):
        raise ValueError(f'chords is {chords!r}. Give text, such as "Am | F | C G".')
    parse_chords(chords, Key(0, "major"))
    return chords


def _parts(parts: Any) -> tuple[str, ...]:
    text = _text("parts", sorted(parts) if isinstance(parts, set) else parts, '["bass", "drums"]')
    names = re.findall(r"\w+", text.lower())
    if unknown := [name for name in names if name not in PARTS]:
        raise ValueError(
            f"There is no part {unknown[0]!r}. Choose from {', '.join(PARTS)}, and name "
            "instruments in the prompt."
        )
    return tuple(part for part in PARTS if part in names)


def _redo(redo: Any) -> tuple[str, ...]:
    names = sorted(redo, key=str) if isinstance(redo, set) else redo
    _text("redo", names, '["drums"] or ["chorus"]')
    text = names if isinstance(names, str) else ",".join(names)
    text = re.sub(r",(?=[0-9]+(?:,|$))", " ", text.lower())  # as in `--redo chorus 2`
    return tuple(" ".join(each.split()) for each in re.split("[,;]", text) if each.strip())


def _hits(hits: Any) -> tuple[float, ...] | None:
    times = list(hits) if isinstance(hits, Iterable) and not isinstance(hits, str) else [hits]
    for time in times:
        check_number("Each of hits", time, CLOSEST_HITS, MAX_SECONDS)
    times = sorted(set(map(float, times)))
    is_crowded = any(b - a < CLOSEST_HITS for a, b in itertools.pairwise(times))
    if len(times) > MOST_SECTIONS or is_crowded:
        raise ValueError(f"Give at most {MOST_SECTIONS} hits, {CLOSEST_HITS:g} s or more apart.")
    return tuple(times) or None


def _intensity(intensity: Any) -> float | dict[float, float]:
    if not isinstance(intensity, Mapping):
        check_number("intensity", intensity, 0, 1)
        return float(intensity)
    if not 0 < len(intensity) <= MOST_SECTIONS:
        raise ValueError(
            f"Give intensity one number, or 1 to {MOST_SECTIONS} by time: {{0: 0.3, 20: 0.9}}."
        )
    for seconds, level in intensity.items():
        check_number("Each time in intensity, in seconds,", seconds, 0, MAX_SECONDS)
        check_number(f"The intensity at {seconds:g} s", level, 0, 1)
    if any(b - a < CLOSEST_HITS for a, b in itertools.pairwise(sorted(intensity))):
        raise ValueError(f"Give the times in intensity {CLOSEST_HITS:g} s or more apart.")
    return {float(seconds): float(intensity[seconds]) for seconds in sorted(intensity)}


def _score(score: Any) -> Score:
    if isinstance(score, str | os.PathLike):
        return Score.load(score)
    if not isinstance(score, Score):
        raise ValueError(f"score must be a Score or the path of one, not {score!r:.80}.")
    return score


def _plan(plan: Any) -> Plan:
    if isinstance(plan, str | os.PathLike):
        path = user_path(plan)
        is_midi = path.suffix.lower() in MIDI_SUFFIXES and path.is_file()
        # A score that we saved holds its plan, so its chords need not be estimated.
        is_score = is_midi and is_saved_score(read_content(path))
        return Score.load(path).plan if is_score else Plan.load(path)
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
    from melody_hf.analysis.hearing import transcribe
    from melody_hf.audio.read import load_audio

    return transcribe(load_audio(melody), bpm)


def _check_with_score(constraints: Constraints, score: Score) -> None:
    for name in ("plan", "chords", "melody", "form", "hits", "intensity"):
        if name in constraints.named:
            raise ValueError(
                f"A score is played note for note, so it takes no {name}. Edit the score, or give "
                "its MIDI as plan= to have its tune and chords arranged anew."
            )
    if constraints.time_signature not in (None, score.plan.time_signature):
        raise ValueError(
            f"The score is in {score.plan.time_signature}, so it cannot be played in "
            f"{constraints.time_signature}. Leave time_signature out."
        )


def _check_together(constraints: Constraints) -> None:
    if constraints.score:
        _check_with_score(constraints, constraints.score)
    if constraints.melody and constraints.parts and "lead" not in constraints.parts:
        raise ValueError('The melody is played by the lead. Add "lead" to parts.')
    if constraints.parts == ("drums",) and constraints.chords:
        raise ValueError("Drums alone cannot play chords. Add another part, or leave chords out.")
    if constraints.hits and constraints.melody:
        raise ValueError("A melody fixes where the bars fall, so it cannot go with hits.")
    if constraints.hits and constraints.bars:
        raise ValueError("Hits decide where the bars fall, so give a duration with them, not bars.")
    if constraints.plan and constraints.plan.sections:
        for name in ("chords", "melody", "form", "hits", "bars"):
            if name in constraints.named:
                advice = f"Edit the plan, or give {name} without it."
                raise ValueError(f"A plan has its own {name}. {advice}")
        own = constraints.plan.time_signature
        if own and constraints.time_signature not in (None, own):
            raise ValueError(
                f"The plan is in {own}, so it cannot be played in {constraints.time_signature}. "
                "Leave time_signature out."
            )
