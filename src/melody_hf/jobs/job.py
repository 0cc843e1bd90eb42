"""A job: one call of the pipeline, and the files that it is written to."""

import secrets
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from melody_hf.checks import PLAN_ARGS
from melody_hf.files import named_by_hash
from melody_hf.jobs.flags import Flags, arguments_of, inputs_of
from melody_hf.options import dashed

if TYPE_CHECKING:
    import torch

    from melody_hf.pipeline.melody import MeLoDyPipeline
    from melody_hf.pipeline.output import MeLoDyPipelineOutput


class Job(NamedTuple):
    verb: str
    flags: Flags
    arguments: dict[str, Any]


class Music(NamedTuple):
    output: "MeLoDyPipelineOutput"
    layers: dict[str, "MeLoDyPipelineOutput"]  # of which `output` is the sum, if there are any


def job_of(verb: str, flags: Flags) -> Job:
    if "layers" in flags and flags.get("count", 1) > 1:
        raise ValueError("--layers plays one piece. Leave --count out.")
    if "redo" in flags and "like" not in flags:
        raise ValueError("--redo changes a take. Name its file with --like.")
    return Job(verb, flags, arguments_of(flags))


def new_seed() -> int:
    return secrets.randbelow(2**31)


def generator_of(seed: int | None) -> "torch.Generator":
    import torch

    return torch.Generator().manual_seed(new_seed() if seed is None else seed)


def check_model(pipe: "MeLoDyPipeline", job: Job) -> None:
    from melody_hf.pipeline.compatibility import check_follows_plan, check_reads_notes

    check_reads_notes(pipe.lm.config, ["--score"] * ("score" in job.flags))
    planned = (*PLAN_ARGS, "midi", "save_plan", "layers")
    check_follows_plan(pipe.lm.config, [dashed(flag) for flag in planned if flag in job.flags])


def play(pipe: "MeLoDyPipeline", job: Job) -> Music:
    check_model(pipe, job)
    inputs = input_hashes(job.flags)
    arguments = dict(job.arguments)
    if "like" not in job.flags or job.flags.keys() & {"seed", "redo"}:  # or else it is the take's
        arguments["generator"] = generator_of(job.flags.get("seed"))
    if "layers" in job.flags:
        layers = pipe.layers(**arguments)
        music = Music(mix_layers(layers), layers)
    else:
        verb: Any = pipe if job.verb == "generate" else getattr(pipe, job.verb)
        music = Music(verb(**arguments), {})
    add_to_recipes(music, inputs=inputs)  # the pipeline got no paths of the files of notes
    return music


def mix_layers(layers: dict[str, "MeLoDyPipelineOutput"]) -> "MeLoDyPipelineOutput":
    """Their sum, with a recipe that names them, and all their staves."""
    from melody_hf.pipeline.recipes import fingerprint

    first = next(iter(layers.values()))
    total: Any = sum(layer.audios for layer in layers.values())
    own = {"layer": None, "layers": list(layers), "fingerprint": fingerprint(total[0])}
    mix = replace(first, audios=total, recipes=[(first.recipes or [{}])[0] | own])
    scores = [score for layer in layers.values() for score in layer.scores or () if score]
    if not (scores and first.plans):
        return mix
    staves = [staff for score in scores for staff in score.staves]
    return replace(mix, scores=[replace(scores[0], staves=staves, plan=first.plans[0])])


def input_hashes(flags: Flags) -> list[str]:
    return [named_by_hash(path) for path in inputs_of(flags) if path != flags.get("like")]


def add_to_recipes(music: Music, **fields: Any) -> None:
    for output in (music.output, *music.layers.values()):
        for recipe in output.recipes or ():
            recipe.update(fields)
