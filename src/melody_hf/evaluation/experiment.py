"""One run of `melody-hf evaluate`: the reference, each system, then the search for copies."""

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from melody_hf.evaluation import memorisation
from melody_hf.evaluation.clips import Clip, check_enough, read_clips
from melody_hf.evaluation.embedders import Embedder
from melody_hf.evaluation.frechet import FrechetReference
from melody_hf.evaluation.generation import generate_clips, keeping
from melody_hf.evaluation.intervals import Estimate
from melody_hf.evaluation.measures import Observation, codec_error, observe, summarise
from melody_hf.evaluation.page import Gallery, exhibit, write_page
from melody_hf.evaluation.plan import EvaluationPlan
from melody_hf.evaluation.results import Results, provenance, stored, write_results
from melody_hf.pipeline.melody import MeLoDyPipeline
from melody_hf.sampling.settings import Settings, defaults_of
from melody_hf.scheduler import AngleScheduler

CODEC_CLIPS = 32
GALLERY_CLIPS = 48  # about 8 MB of page
# The prompts whose spectrograms the paper compares.
PAPER_FIGURE = ("flute", "saxophone", "acoustic guitar")


class System(NamedTuple):
    name: str
    clips: Iterable[Clip]
    size: int


def evaluate(
    plan: EvaluationPlan,
    pipe: MeLoDyPipeline,
    embedder: Embedder,
    output: Path,
    steps: Sequence[int] = (),
    schedules: Sequence[str] = (),
    keep_audio: bool = False,
) -> Results:
    """Write `results.json` and `report.html` in `output`.

    `schedules` put the paper's sampler in the model's place.
    """
    options = {"guided_share": 1.0} if schedules else {}
    settings: dict[str, Any] = defaults_of(pipe.config.defaults, pipe.dpd.config.student) | options
    defaults = Settings(**settings)
    steps = sorted(set(steps or [defaults.num_inference_steps]))
    schedulers = [AngleScheduler(name) for name in sorted(set(schedules))] or [pipe.scheduler]
    skipped: list[str] = []
    if plan.audio:
        systems = [System("audio", read_clips(plan.audio, plan.seconds, skipped), len(plan.audio))]
    else:
        kept = output / "audio" if keep_audio else None
        systems = [
            _generated(plan, pipe, count, each, kept, **options)
            for count in steps
            for each in schedulers
        ]

    seen, reference = {}, None
    if plan.reference:
        seen["reference"] = _observe_reference(plan, pipe, embedder, skipped)
        embeddings = [clip.embeddings for clip in seen["reference"]]
        reference = FrechetReference(np.concatenate(embeddings))
    gallery = _empty_gallery(plan, len(systems))
    for system in systems:
        seen[system.name] = [observe(clip, pipe, embedder) for clip in _exhibiting(system, gallery)]
        check_enough(len(seen[system.name]), f"the {system.name}")
    if plan.training:
        _search_training([clip for clips in seen.values() for clip in clips], plan, skipped)

    figures = {
        name: summarise(clips, None if name == "reference" else reference)
        for name, clips in seen.items()
    }
    if len(schedulers) == 2 and not plan.audio:
        for count in steps:
            figures[f"linear - uniform, {count} steps"] = _advantage_of_linear(figures, count)
    sampling = dataclasses.asdict(defaults) | {"num_inference_steps": steps}
    sampling["schedule"] = [scheduler.config.schedule for scheduler in schedulers]
    sampling["solver_order"] = schedulers[0].config.solver_order
    results = provenance(pipe) | {
        "embedder": {"name": embedder.name, "weights": embedder.weights_id},
        "settings": plan.sources | {"seconds": plan.seconds} | ({} if plan.audio else sampling),
        "skipped": skipped,
        "systems": [
            {
                "name": name,
                "figures": stored(own),
                "clips": [_record(clip) for clip in seen.get(name, ())],
            }
            for name, own in figures.items()
        ],
    }
    write_results(output / "results.json", results)
    write_page(output / "report.html", results, gallery)
    return results


def _generated(
    plan: EvaluationPlan,
    pipe: MeLoDyPipeline,
    steps: int,
    scheduler: AngleScheduler,
    kept: Path | None,
    **options: Any,
) -> System:
    clips = generate_clips(pipe, plan.requests, plan.seconds, steps, scheduler, **options)
    schedule = scheduler.config.schedule
    clips = keeping(clips, kept / f"{schedule}-{steps}") if kept else clips
    return System(f"{schedule}, {steps} steps", clips, len(plan.requests))


def _observe_reference(
    plan: EvaluationPlan, pipe: MeLoDyPipeline, embedder: Embedder, skipped: list[str]
) -> list[Observation]:
    seen, every = [], -(-len(plan.reference) // CODEC_CLIPS)
    entries = tqdm(plan.reference, desc="reference", unit="clip", disable=None)
    for index, clip in enumerate(read_clips(entries, plan.seconds, skipped)):
        seen.append(observe(clip, pipe, embedder))
        if index % every == 0:
            seen[-1].values["codec_error"] = codec_error(clip.audio, pipe)
    check_enough(len(seen), "the reference")
    return seen


def _empty_gallery(plan: EvaluationPlan, systems: int) -> Gallery:
    prompts = dict.fromkeys(
        [each.caption for each in plan.requests] or [e.caption or e.name for e in plan.audio]
    )
    ordered = sorted(prompts, key=lambda prompt: prompt not in PAPER_FIGURE)
    return {prompt: {} for prompt in ordered[: max(len(PAPER_FIGURE), GALLERY_CLIPS // systems)]}


def _exhibiting(system: System, gallery: Gallery) -> Iterator[Clip]:
    for clip in tqdm(system.clips, desc=system.name, total=system.size, unit="clip", disable=None):
        shown = gallery.get(clip.caption or clip.name)
        if shown is not None and system.name not in shown:
            shown[system.name] = exhibit(clip.audio)
        yield clip


def _search_training(seen: list[Observation], plan: EvaluationPlan, skipped: list[str]) -> None:
    sources = tqdm(plan.training, desc="training data", unit="clip", disable=None)
    training = read_clips(sources, None, skipped)
    matches = memorisation.nearest([clip.excerpt for clip in seen], training)
    for clip, (correlation, name) in zip(seen, matches, strict=True):
        clip.values["nearest_training"], clip.nearest_clip = correlation, name


def _advantage_of_linear(
    figures: dict[str, dict[str, Estimate]], steps: int
) -> dict[str, Estimate]:
    linear, uniform = figures[f"linear, {steps} steps"], figures[f"uniform, {steps} steps"]
    compared = [name for name in linear if not name.endswith(("speed", "evaluations"))]
    return {name: linear[name] - uniform[name] for name in compared}


def _record(clip: Observation) -> dict[str, Any]:
    nearest = {"nearest_clip": clip.nearest_clip} if clip.nearest_clip else {}
    return {"name": clip.name, "caption": clip.caption, **clip.values, **nearest}
