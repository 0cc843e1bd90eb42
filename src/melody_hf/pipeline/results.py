"""From each row's samples to what the pipeline returns."""

from typing import Any, NamedTuple

import numpy as np
import torch

from melody_hf.audio.blocks import blocks, stack
from melody_hf.audio.channels import with_channels
from melody_hf.audio.markup import Markup
from melody_hf.audio.mastering import gain_to_loudness
from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.audio.read import Audio
from melody_hf.audio.resample import resample
from melody_hf.music.plan import Plan, plan_to_text
from melody_hf.music.score import Score
from melody_hf.pipeline.output import MeLoDyPipelineOutput
from melody_hf.pipeline.recipes import fingerprint, recipe_of
from melody_hf.pipeline.replays import warn_unless_repeated
from melody_hf.pipeline.request import Request, Row
from melody_hf.prompts.embeddings import EncodedPrompt
from melody_hf.sampling.session import Models


class Result(NamedTuple):
    """One output."""

    row: Row
    audio: np.ndarray  # (channels, N), or latents
    sample_rate: int
    prompt: EncodedPrompt  # its last
    new_music: Audio | None  # what is ranked against that prompt; None for latents
    bpm: float | None = None
    plan: Plan | None = None
    band: dict[str, list[str]] | None = None
    loop_start: int | None = None  # the loop runs from this sample to the end
    source: Markup | None = None  # of an edit's input
    score: Score | None = None  # if every note is known


def as_output(
    verb: str, request: Request, models: Models, results: list[Result]
) -> MeLoDyPipelineOutput:
    """At their loudness, in the order of their prompts, and best first for each."""

    def place(result: Result) -> tuple[int, float, int]:
        likeness = _likeness_to_prompt(models, result) if request.copies > 1 else 0.0
        return result.row.index // request.copies, -likeness, result.row.index

    results = sorted(results, key=place)
    if request.loudness is not None:
        for each in results:
            gain = gain_to_loudness(each.audio, each.sample_rate, request.loudness, each.loop_start)
            for block, own in zip(blocks(each.audio), blocks(gain), strict=True):
                block *= own
    for each in results:
        revision = each.row.revision
        if revision and each.new_music and not (revision.keeps_sound or revision.take.is_of_layers):
            warn_unless_repeated(each.new_music, revision.take, revision.changes)
    rates: Any = [each.sample_rate for each in results]
    if len(set(rates)) == 1:
        rates = rates[0]
    return MeLoDyPipelineOutput(
        audios=_batch_of(results, as_tensors=request.output_type != "np"),
        sample_rate=None if request.output_type == "latent" else rates,
        prompts=[each.row.label for each in results],
        seeds=[each.row.seed for each in results],
        bpms=[each.bpm for each in results],
        model=models.name,
        inputs=request.files,
        plans=_unless_all_none([each.plan for each in results]),
        scores=_unless_all_none([each.score for each in results]),
        loop_starts=_unless_all_none([each.loop_start for each in results]),
        sources=_unless_all_none([each.source for each in results]),
        recipes=[recipe_of(verb, request, models, each.row) | _outcome(each) for each in results],
    )


def _outcome(result: Result) -> dict[str, Any]:
    """The rest of its recipe."""
    plan = result.plan and plan_to_text(result.plan)
    bpm = result.bpm and float(result.bpm)
    return {"fingerprint": fingerprint(result.audio), "bpm": bpm, "band": result.band, "plan": plan}


def _likeness_to_prompt(models: Models, result: Result) -> float:
    """The cosine between their MuLan embeddings."""
    if (music := result.new_music) is None:
        return 0.0
    mono = resample(with_channels(music.samples, 1)[0], music.sample_rate, ANALYSIS_RATE)
    return float(models.encoder.audio(mono) @ result.prompt.target)


def _batch_of(results: list[Result], as_tensors: bool) -> Any:
    """One array where all have the same shape and rate, or else a list."""
    audios = [each.audio for each in results]
    if len({(each.audio.shape, each.sample_rate) for each in results}) > 1:
        return [*map(torch.from_numpy, audios)] if as_tensors else audios
    return torch.from_numpy(stack(audios)) if as_tensors else stack(audios)


def _unless_all_none(values: list[Any]) -> list[Any] | None:
    return values if any(each is not None for each in values) else None
