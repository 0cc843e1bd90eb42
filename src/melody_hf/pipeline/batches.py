"""Playing a request's rows in batches, and ranking the results."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from melody_hf.audio.mastering import gain_to_loudness
from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.audio.resample import resample
from melody_hf.checks import check_output_size
from melody_hf.music.plan import Plan
from melody_hf.pipeline.directing import Director
from melody_hf.pipeline.request import Request, Row
from melody_hf.pipeline.tasks import Task
from melody_hf.planning.score import Score
from melody_hf.prompts.forms import warn_of_idle_cues
from melody_hf.sampling.state import Models, Playhead, Session
from melody_hf.sampling.timbre import Timbre, hear_timbre

RELEASE_SECONDS, ATTACK_SECONDS = 0.15, 0.02
STOP_SECONDS = 0.16  # more than the tracks look ahead
BAR_FORMAT = "{percentage:3.0f}%|{bar}| {n:.1f}/{total:.1f} s of music [{elapsed}<{remaining}]"


class Take(NamedTuple):
    row: Row
    audio: np.ndarray
    sample_rate: int
    bpm: float | None
    plan: Plan | None
    band: dict[str, list[str]] | None
    loop_start: int | None  # the loop runs from this sample to the end
    score: float  # the cosine between its MuLan embedding and its prompt's, if it is ranked


def check_tasks(request: Request, tasks: list[Task]) -> None:
    """`tasks` has one task for each input of an edit, or else one."""
    own = [tasks[row.source] for row in request.rows]
    samples = sum(task.seconds * task.format.sample_rate * task.format.channels for task in own)
    check_output_size(len(own), samples)
    for row, task in zip(request.rows, own, strict=True):
        warn_of_idle_cues(row.cues, task.new_spans[0][0], task.seconds)


def play_batches(
    session: Session, director: Director, tasks: list[Task], bar_options: Mapping[str, Any]
) -> list[Take]:
    """A take for each row of the director's request: in order, and best first for each prompt."""
    request = director.request
    batches = _batches(request.rows, session.models.lm.config.plan_tracks)
    own = [tasks[request.rows[batch[0]].source] for batch in batches]
    total = sum(end - start for task in own for start, end in task.new_spans)
    takes: dict[int, Take] = {}
    with tqdm(**{"total": total, "bar_format": BAR_FORMAT, **bar_options}) as bar:

        def advance(seconds: float) -> None:
            bar.update(min(seconds, max(0, total - bar.n - 1e-6)))

        for batch, task in zip(batches, own, strict=True):
            played = _play_batch(replace(session, progress=advance), director, task, batch)
            takes.update(zip(batch, played, strict=True))
        advance(total)
    order = sorted(takes, key=lambda index: (index // request.copies, -takes[index].score, index))
    return [takes[index] for index in order]


def _batches(rows: list[Row], has_plans: bool) -> list[list[int]]:
    """Rows share a batch if they have the same task, and the same times of prompts and sections.

    A row whose plan is written as it plays is alone.
    """
    batches = defaultdict(list)
    for index, row in enumerate(rows):
        times: Hashable = tuple(seconds for seconds, _ in row.cues[1:])
        if row.arrangement:
            times = (*row.arrangement.cue_seconds[1:], *_stops(row.arrangement.plan))
        batches[row.source, index if has_plans and not row.arrangement else times].append(index)
    return list(batches.values())


def _stops(plan: Plan) -> list[float]:
    """Windows end just before each section, so that a change in one leaves the earlier ones."""
    return [(section.start or 0) - STOP_SECONDS for section in plan.sections[1:]]


def _play_batch(session: Session, director: Director, task: Task, batch: list[int]) -> list[Take]:
    rows = [director.request.rows[index] for index in batch]
    session = replace(session, generators=[row.generator for row in rows])
    playhead = Playhead.at_start(session, director.directions(rows, task.context))
    if arrangements := [row.arrangement for row in rows if row.arrangement]:
        playhead.follow(arrangements)
        playhead.stops = _stops(arrangements[0].plan)
        for index, arrangement in enumerate(arrangements):
            if playhead.direction.plays_on[index] and not task.is_loop:
                _follow_reference(session.models, director, playhead, index, arrangement.score)
    elif session.models.lm.config.plan_tracks:
        session = replace(session, composer=director.composer(rows[0], session.models.lm))
    if task.noise is not None:
        playhead.noise = task.noise.cpu()[batch].to(playhead.recent.latents)
    played = task.play(session, playhead)

    scores = [0.0] * len(rows)
    if director.request.copies > 1:
        for index, music in enumerate(played.new_music):
            mono = resample(music.mean(0), played.new_music_rate, ANALYSIS_RATE)
            scores[index] = float(director.encoder.audio(mono) @ playhead.direction.target[index])
    takes, rate = [], task.format.sample_rate
    for index, (row, beat) in enumerate(zip(rows, playhead.beats, strict=True)):
        plan = playhead.plans[index] if playhead.plans else None
        score = playhead.scores[index] if playhead.scores else None
        loop_start = round(score.intro_seconds * rate if score else 0) if task.is_loop else None
        audio = played.outputs[index]
        if director.request.output_type != "latent":
            audio = _finished(audio, rate, plan, director.request.loudness, loop_start)
        band, bpm = score.band if score else None, beat.bpm if beat else None
        takes.append(Take(row, audio, rate, bpm, plan, band, loop_start, scores[index]))
    return takes


def _follow_reference(
    models: Models, director: Director, playhead: Playhead, row: int, score: Score
) -> None:
    if director.groove:
        playhead.grooves[row] = director.groove.for_piece(score)
    if (latents := hear_timbre(models.codec, director.excerpt[0], models.device)) is not None:
        playhead.timbres[row] = Timbre(latents, tuple(score.band.keys() - {"lead"}))


def _finished(
    audio: np.ndarray, rate: int, plan: Plan | None, loudness: float | None, loop_start: int | None
) -> np.ndarray:
    """With the sections muted in which no part plays, and at its loudness."""
    for is_silent, run in itertools.groupby(plan.sections if plan else (), lambda s: s.parts == {}):
        if is_silent:
            sections = list(run)
            start, end = (
                max(0, round((at or 0) * rate)) for at in (sections[0].start, sections[-1].end)
            )
            _mute(audio[:, start:end], rate, has_tail=start > 0, has_lead=end < audio.shape[-1] - 1)
    if loudness is not None:
        audio *= gain_to_loudness(audio, rate, loudness, loop_start)
    return audio


def _mute(audio: np.ndarray, rate: int, has_tail: bool, has_lead: bool) -> None:
    """In place. The music before dies away, and the attack of that after is kept."""
    seconds = np.arange(audio.shape[-1], dtype=np.float32) / rate
    tail, lead = 1 - seconds / RELEASE_SECONDS, 1 - seconds[::-1] / ATTACK_SECONDS
    audio *= np.maximum(has_tail * tail, has_lead * lead).clip(0) ** 2
