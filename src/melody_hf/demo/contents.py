"""Filling a take's folder with a result, a recording or MIDI, and what the page shows of it."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from melody_hf.analysis.harmony import analyze
from melody_hf.audio.channels import to_mono
from melody_hf.audio.read import Audio
from melody_hf.audio.write import write_audio
from melody_hf.checks import NOTE_FILES
from melody_hf.demo import limits
from melody_hf.demo.picture import strip
from melody_hf.demo.playback import player_frames
from melody_hf.demo.runner import Outputs
from melody_hf.demo.store import PICTURE, SCORE, Take
from melody_hf.music.chords import Chord
from melody_hf.music.keys import parse_key
from melody_hf.music.plan import Plan, chords_in_beats, plan_to_text
from melody_hf.music.score import Score, score_to_midi
from melody_hf.pipeline.sources import known_plan
from melody_hf.pipeline.takes import Recipe, find_recipe, find_score
from melody_hf.planning.constraints import check_constraints
from melody_hf.threads import half_of_the_threads


@half_of_the_threads()
def write_outputs(draft: Take, outputs: Outputs) -> None:
    for layer, output in outputs.items():
        output.save(draft.sound(layer))
    mix = outputs["mix"]
    audio = Audio(np.asarray(mix.audios[0]), mix["sample_rate"])
    [loop_start], [bpm] = mix.loop_starts or [None], mix.bpms or [None]
    plan = mix.plans[0] if mix.plans else Plan(bpm=bpm)
    _describe(draft, audio, analyze(to_mono(audio)) if mix.fits else plan)
    if score := mix.scores and mix.scores[0]:
        (draft.folder / SCORE).write_bytes(score_to_midi(score))
    draft.facts["loop_start"] = loop_start and player_frames(loop_start, audio.sample_rate)
    draft.facts["layers"] = [name for name in outputs if name != "mix"]
    draft.facts["revisable"] = _is_piece(mix.recipes[0] if mix.recipes else None)


@half_of_the_threads()
def write_recording(draft: Take, content: bytes) -> None:
    """With its own samples, rate, channels and tags."""
    clip = limits.read_clip(content, "the clip")
    write_audio(draft.sound(), *clip)
    known = known_plan(clip)  # of a take that was downloaded
    _describe(draft, clip, known if known.sections else analyze(to_mono(clip)))
    with contextlib.suppress(ValueError, OSError):  # anyone may have written its tags
        if known.sections and (score := find_score(draft.sound())):
            (draft.folder / SCORE).write_bytes(score_to_midi(score))
        recipe = find_recipe(draft.sound())
        is_held = recipe and {*recipe["also"]} <= {"like", *NOTE_FILES}
        draft.facts["revisable"] = bool(known.sections and is_held) and _is_piece(recipe)


def write_midi(draft: Take, content: bytes) -> None:
    """As it came, for the pipeline's `melody` or `score`."""
    path = draft.folder / "tune.mid"
    path.write_bytes(content)
    try:
        draft.facts.update(tune=path.name, seconds=Score.load(path).duration)
    except ValueError as error:
        raise ValueError(limits.without_paths(str(error), path)) from None


def count_tune(take: Take) -> int:
    """The notes that the pipeline's `melody` finds in it."""
    try:
        tune = check_constraints({"melody": take.file}).melody
    except ValueError as error:
        raise ValueError(limits.without_paths(str(error), take.file)) from None
    assert tune is not None
    limits.check_tune(tune)
    return len(tune.notes)


def _is_piece(recipe: Recipe | None) -> bool:
    """Whether `like=` keeps its music: it is no edit or layer, and has a plan."""
    return bool(
        recipe and recipe["verb"] == "generate" and recipe["plan"] and not recipe.get("layer")
    )


def _describe(draft: Take, audio: Audio, plan: Plan) -> None:
    strip(audio).save(draft.folder / PICTURE)
    draft.facts["frames"] = player_frames(audio.samples.shape[-1], audio.sample_rate)
    draft.facts.update(_plan_facts(plan))


def _plan_facts(plan: Plan) -> dict[str, Any]:
    """What the page shows of a plan. Spans are [start, end, name], in seconds."""
    facts = {"bpm": plan.bpm, "key": plan.key, "time_signature": plan.time_signature}
    if not (plan.bpm and plan.duration):
        return facts
    key, beat = parse_key(plan.key) if plan.key else None, 60 / plan.bpm
    chords: list[list[Any]] = []
    for start, end, chord in chords_in_beats(plan):
        name = chord.name(key) if isinstance(chord, Chord) else ""
        if not chords or chords[-1][2] != name:
            chords.append([plan.first_beat + start * beat, 0, name])
        chords[-1][1] = plan.first_beat + end * beat
    # Played again, an edit's or an upload's plan is a piece of its own, and starts at once.
    own = dataclasses.replace(plan, first_beat=min(0.0, plan.first_beat))
    return facts | {
        "sections": [[each.start, each.end, each.name] for each in plan.sections if each.name],
        "chords": [span for span in chords if span[2]],
        "plan": plan_to_text(own),
    }
