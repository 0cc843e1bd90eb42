"""`score=`: the user's notes, as the other arguments change them."""

from dataclasses import replace

from melody_hf.checks import check_duration
from melody_hf.music.instruments import INSTRUMENTS
from melody_hf.music.keys import parse_key
from melody_hf.music.score import Score
from melody_hf.music.score_casting import playable_by, recast
from melody_hf.music.score_changes import (
    SLACK,
    at_tempo,
    cut_score,
    score_with_only,
    transposed_score,
)
from melody_hf.music.tracks import Players
from melody_hf.notices import warn
from melody_hf.pipeline.request import Row
from melody_hf.pipeline.scoring import band_of, performance_of
from melody_hf.planning.casting import exact_band
from melody_hf.planning.composer import Arrangement
from melody_hf.planning.constraints import Constraints
from melody_hf.prompts.embeddings import Cue, EncodedPrompt
from melody_hf.prompts.facts import read_facts, unwanted_dynamics
from melody_hf.prompts.instruments import GivenBand, read_wishes


def with_changed_score(row: Row, known: list[str]) -> Row:
    """With the notes that it will play. `known` are the checkpoint's instruments."""
    constraints = row.constraints
    if (score := constraints.score) is None or constraints.plan:  # a revision's is changed already
        return row
    if constraints.bpm:
        score = at_tempo(score, constraints.bpm)
    if constraints.key:
        score = transposed_score(score, constraints.key)
    if (seconds := _length(row, score)) < score.duration - SLACK:
        score = cut_score(score, seconds)
    score = _with_ending(score, "none" if row.loop else constraints.ending)
    score = _with_players(score, constraints, known)
    return replace(row, constraints=replace(constraints, score=score))


def play_score(row: Row, score: Score, cues: list[Cue], known: list[str]) -> Arrangement:
    """After `with_changed_score`."""
    for cue in cues:
        _note_what_is_outranked(row, cue.prompt, score)
        _note_other_instruments(row, cue.prompt, band_of(score), known)
    seconds = round(score.duration, 9) if row.loop else row.seconds or round(score.duration, 2)
    return performance_of(score, cues, seconds, row.loop)


def _length(row: Row, score: Score) -> float:
    beats, bars = score.plan.beats_per_bar or 4, row.constraints.bars
    if bars and row.seconds:
        raise ValueError("A score keeps its tempo, so give bars or a duration with it, not both.")
    pickup = sum(section.bars for section in score.plan.sections[:1] if section.name == "pickup")
    asked = float(score.seconds_at((pickup + bars) * beats)) if bars else row.seconds
    if asked and asked > score.duration + SLACK:
        own = sum(section.bars for section in score.plan.sections) - pickup
        raise ValueError(
            f"The score lasts {score.duration:.2f} s, or {own:g} bars. Ask for no more than that, "
            "or play it as a loop."
        )
    seconds = asked or score.duration
    if row.loop:
        seconds = _on_bar_line(score, seconds)
    check_duration("The score's length", seconds, row.loop)
    return seconds


def _on_bar_line(score: Score, seconds: float) -> float:
    beats = score.plan.beats_per_bar or 4
    bars = float(score.beats_at(seconds)) / beats
    line = float(score.seconds_at(round(bars) * beats))
    if abs(line - seconds) > SLACK:
        raise ValueError(
            f"A loop is whole bars, and {seconds:g} s of the score are {bars:.2f}. Give bars in "
            "place of the duration."
        )
    return line


def _with_ending(score: Score, ending: str | None) -> Score:
    if ending == "final" and score.plan.ending != "final":
        raise ValueError(
            'A closing chord would change the score\'s notes. Give ending="fade", or leave it out.'
        )
    return replace(score, plan=replace(score.plan, ending=ending or score.plan.ending))


def _with_players(score: Score, constraints: Constraints, known: list[str]) -> Score:
    if constraints.parts:
        own = band_of(score)
        if lacking := [part for part in constraints.parts if part not in own]:
            fact = f"The score has no {' or '.join(lacking)} part, only {', '.join(own)}."
            if len(lacking) == len(constraints.parts):
                raise ValueError(f"{fact} Name one of those in parts.")
            warn(fact)
        score = score_with_only(score, constraints.parts)
    if constraints.band:
        score = recast(score, cast_of(band_of(score), constraints.band, known or [*INSTRUMENTS]))
    score = playable_by(score, known) if known else score
    if not band_of(score):
        raise ValueError("The score has no notes to play in that time. Give one that has.")
    return score


def cast_of(own: Players, given: GivenBand, known: list[str]) -> Players:
    """A dict changes only its parts. A list is the whole band, whose players may take several."""
    cast = dict(exact_band(given, known, own))
    if isinstance(given, dict):
        return cast
    names = [name for names in cast.values() for name in names]
    for part in [part for part in own if part not in cast]:
        cast[part] = tuple(name for name in names if part in INSTRUMENTS[name].parts)[:1]
    if silent := [part for part, names in cast.items() if not names]:
        warn(f"Nobody in band can play the {' or '.join(silent)}, so that is left out.")
    return cast


def _note_other_instruments(
    row: Row, prompt: EncodedPrompt, band: Players, known: list[str]
) -> None:
    wishes = read_wishes(prompt.texts, " ".join(row.negative), known)
    playing = dict.fromkeys(name for names in band.values() for name in names)
    unwanted = [each for each in (*playing, *band) if each in wishes.banned | wishes.silenced]
    if absent := wishes.unmet(playing):
        warn(
            f"The prompt names {absent}, but the score is played by {', '.join(playing)}. To "
            "change that, give band."
        )
    if unwanted:
        warn(
            f"The score has {', '.join(dict.fromkeys(unwanted))}, which the prompt rules out. To "
            "change that, give band or parts."
        )


def _note_what_is_outranked(row: Row, prompt: EncodedPrompt, score: Score) -> None:
    """The prompt says how the score sounds, and nothing of its notes."""
    facts, plan = read_facts(prompt.texts), score.plan
    key = parse_key(plan.key) if plan.key else None
    has_length = row.seconds or row.constraints.bars
    bars = sum(section.bars for section in plan.sections if section.name != "pickup")
    is_other_length = facts.seconds and abs(facts.seconds - score.duration) > 0.5
    differences = {
        "tempo (give bpm)": prompt.bpm and round(prompt.bpm) != round(plan.bpm or 0),
        "key (give key)": facts.key not in (None, key) and not row.constraints.key,
        "mode": key and facts.mode not in (None, key.mode),
        "length (give audio_duration)": is_other_length and not has_length,
        "bars (give bars)": facts.bars not in (None, bars) and not has_length,
        "time signature": facts.signature not in (None, plan.time_signature),
        "chords": facts.chords,
        "intensity": facts.dynamics or any(unwanted_dynamics(" ".join(row.negative))),
    }
    if outranked := [what for what, differs in differences.items() if differs]:
        warn(f"The score is played as it is written, whatever the prompt's {', '.join(outranked)}.")
