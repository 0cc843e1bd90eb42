"""From a plan to the score that the LM and DPD play."""

import itertools
from collections.abc import Container, Iterator
from dataclasses import replace

from torch import Tensor

from melody_hf.models.arranger.context import Chair
from melody_hf.models.plan_sequence import PlanSequence
from melody_hf.music.plan import PARTS, Plan, nearest_bar_line
from melody_hf.music.score import Score, score_from_midi, score_to_midi
from melody_hf.music.score_changes import cut_score
from melody_hf.music.tracks import Tracks
from melody_hf.pipeline.request import Row
from melody_hf.planning.arranging import ScoreWriter, write_score
from melody_hf.planning.composer import Arrangement
from melody_hf.prompts.embeddings import Cue, EncodedPrompt, cues_from
from melody_hf.prompts.encoding import PromptEncoder
from melody_hf.prompts.facts import without_numbers
from melody_hf.sampling.session import Models


def with_score(models: Models, row: Row, arrangement: Arrangement) -> Arrangement:
    """A planned piece with all its notes, if the models can write and read them."""
    cues, seconds, plan, _ = arrangement
    if row.constraints.score or plan is None or not can_arrange(models, plan):
        return arrangement
    return performance_of(_arranged(models, row, plan, cues), cues, seconds, row.loop)


def movement_with_score(
    models: Models, row: Row, movement: Iterator[Tracks], cue: Cue
) -> Iterator[tuple[float, Tracks]]:
    """The same for a stream's next sections, one at a time, each with the second where it ends."""
    tracks = next(movement)
    if not (models.arranger and can_arrange(models, tracks.plan)):
        ends = (section.end or 0.0 for section in tracks.plan.sections)
        yield from zip(ends, itertools.chain([tracks], movement), strict=True)
        return
    plan, seed = tracks.plan, row.generator.initial_seed()
    writer = ScoreWriter(models.arranger, Score((), plan), _styles(models, plan, [cue]), seed)
    for index, section in enumerate(plan.sections):
        if ahead := next(movement, None):  # the band leads into the next section's first chord
            writer.follow(ahead.plan)
        yield section.end or 0.0, _tracks_of(writer.write(through=index))


def passage_with_score(
    models: Models, row: Row, arrangement: Arrangement, resumes: float | None
) -> Arrangement:
    """The same for an edit's new music. Where the recording `resumes`, the notes are unknown."""
    cues, _, plan, plans = arrangement
    if not (plan and plan.sections and plans and can_arrange(models, plan)):
        return arrangement
    start, unscored = plans.entries[1][0], plans.entries[-1][1]
    plans = plans.then(start, _tracks_of(_arranged(models, row, plan, cues)))
    return arrangement._replace(plans=plans if resumes is None else plans.then(resumes, unscored))


def rearranged(
    models: Models, row: Row, score: Score, cues: list[Cue], places: Container[tuple[int, Chair]]
) -> Score:
    """With new notes, or none, for each of `places`: a section's index and a player."""
    if models.arranger is None:
        raise ValueError("This change needs new notes, and the checkpoint has no arranger.")
    styles, seed = _styles(models, score.plan, cues), row.generator.initial_seed()
    return ScoreWriter(models.arranger, score, styles, seed, row.loop, places).write()


def performance_of(score: Score, cues: list[Cue], seconds: float, loop: bool) -> Arrangement:
    """It plays the score as MIDI holds it, so that the saved file gives the same take."""
    if not loop:  # whose last notes ring on into its start
        score = cut_score(score, seconds)
    staves = sorted(score.staves, key=lambda staff: PARTS.index(staff.part))
    score = score_from_midi(score_to_midi(replace(score, staves=staves)))
    tracks = _tracks_of(score)
    plans = PlanSequence([(0.0, tracks)])
    starts = [0.0, *(_nearest_bar_line(score, tracks, cue.seconds) for cue in cues[1:])]
    cues = [Cue(at, cue.prompt, plans.beat) for at, cue in zip(starts, cues, strict=True)]
    return Arrangement(cues, seconds, score.plan, plans)


def band_of(score: Score) -> dict[str, list[str]]:
    """All who have a note."""
    playing = dict.fromkeys((staff.part, staff.instrument) for staff in score.staves if staff.notes)
    band = {part: [name for own, name in playing if own == part] for part in PARTS}
    return {part: names for part, names in band.items() if names}


def can_arrange(models: Models, plan: Plan) -> bool:
    """Without a planner, or under a LoRA's own words, nobody knows who plays."""
    is_cast = all(each.parts is not None and all(each.parts.values()) for each in plan.sections)
    return models.arranger is not None and models.lm.config.note_tracks and is_cast


def _arranged(models: Models, row: Row, plan: Plan, cues: list[Cue]) -> Score:
    """It draws nothing from the row's generator, so a saved score plays as it first did."""
    assert models.arranger is not None
    styles = _styles(models, plan, cues)
    return write_score(models.arranger, plan, styles, row.generator.initial_seed(), row.loop)


def _styles(models: Models, plan: Plan, cues: list[Cue]) -> list[Tensor | None]:
    middles = [((each.start or 0) + (each.end or 0)) / 2 for each in plan.sections]
    return [_style(models.encoder, cues_from(cues, middle)[0].prompt) for middle in middles]


def _style(encoder: PromptEncoder, prompt: EncodedPrompt) -> Tensor | None:
    """The text encoder's pooled state (text_size,). None for a prompt with no words."""
    states = [
        weight * encoder.pooled(without_numbers(text))[0] for text, weight in prompt.texts.items()
    ]
    return sum(states[1:], states[0]) if states else None


def _tracks_of(score: Score) -> Tracks:
    return Tracks.of_score(score).played_by(band_of(score))


def _nearest_bar_line(score: Score, tracks: Tracks, seconds: float) -> float:
    in_plan = score.plan.first_beat + float(score.beats_at(seconds)) * tracks.beat_seconds
    return tracks.played_at(nearest_bar_line(score.plan, in_plan))
