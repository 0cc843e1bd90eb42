"""From a command's flags to a call of the pipeline, and from its result to files."""

import argparse
import contextlib
import dataclasses
import gc
import itertools
import os
import re
import secrets
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from melody_hf.checks import (
    MAX_OUTPUTS,
    MAX_STEPS,
    check_bpm,
    check_count,
    check_format,
    check_loudness,
    check_number,
)
from melody_hf.cli.plans import musical_options, plan_paths
from melody_hf.prompts.forms import Prompt, Timeline, as_blend, as_cues

if TYPE_CHECKING:
    import torch

    from melody_hf.pipeline.melody import MeLoDyPipeline
    from melody_hf.pipeline.output import MeLoDyPipelineOutput

INPUT_FLAGS = ("audio", "reference_audio", "melody", "plan", "like")
LISTED_SECTIONS = 10


@dataclasses.dataclass
class Job:
    """Checked as far as it can be without a model."""

    verb: str
    arguments: dict[str, Any]  # None is left to the pipeline
    seed: int | None
    path: Path
    plan_paths: list[list[Path]]  # for each output
    bits: int | None = None
    has_layers: bool = False
    stream: int | None = None  # of an earlier output, to replay its luck
    inputs: list[str] = dataclasses.field(default_factory=list)  # the names of its files
    mark: str | None = None  # by which a later run knows that the file is this job's


def job_of(args: argparse.Namespace, verb: str, **arguments: Any) -> Job:
    arguments |= options_of(args)
    path, has_layers = _output_path(args), getattr(args, "layers", False)
    if has_layers and args.count > 1:
        raise ValueError("--layers plays one piece. Leave --count out.")
    inputs = [each.name for each in map(vars(args).get, INPUT_FLAGS) if each]
    plans = plan_paths(args, path)
    return Job(verb, arguments, args.seed, path, plans, args.bits, has_layers, inputs=inputs)


def options_of(args: argparse.Namespace) -> dict[str, Any]:
    check_bpm(args.bpm)
    check_count("--count", args.count, 1, MAX_OUTPUTS)
    check_format(args.sample_rate, args.channels)
    check_loudness(args.loudness)
    if args.steps is not None:
        check_count("--steps", args.steps, 1, MAX_STEPS)
    if args.seed is not None:
        check_number("--seed", args.seed, 0, 2**63 - 1)
    for flag in ("guidance_scale", "temperature"):
        if getattr(args, flag) is not None:
            check_number(f"--{flag.replace('_', '-')}", getattr(args, flag), 0)
    prompt = _prompt(args)
    as_cues(prompt, has_audio=any(map(vars(args).get, ("audio", "reference_audio", "like"))))
    return musical_options(args) | {
        "prompt": prompt,
        "negative_prompt": args.negative_prompt,
        "reference_audio": args.reference_audio and read_audio(args.reference_audio),
        "bpm": args.bpm,
        "sample_rate": args.sample_rate,
        "channels": args.channels,
        "loudness": args.loudness,
        "num_waveforms_per_prompt": args.count,
        "num_inference_steps": args.steps,
        "guidance_scale": args.guidance_scale,
        "temperature": args.temperature,
    }


def read_audio(path: Path) -> Any:
    from melody_hf.audio.read import load_audio

    return load_audio(path)


def load(args: argparse.Namespace) -> "MeLoDyPipeline":
    if args.lora_weight is not None:
        check_number("--lora-weight", args.lora_weight, -10, 10)
        if not args.lora:
            raise ValueError("--lora-weight needs --lora.")
    with _collector_paused():
        from melody_hf.cli.loading import load_pipeline

        pipe = load_pipeline(args.model, args.lora, args.device)
    if args.lora_weight is not None:
        pipe.set_adapters(pipe.get_active_adapters(), args.lora_weight)
    pipe.set_progress_bar_config(disable=None)  # only on a terminal
    return pipe


@contextlib.contextmanager
def _collector_paused() -> Iterator[None]:
    """The libraries make a million objects that last, and looking through them again and again for
    garbage is a quarter of a cold start.
    """
    if "diffusers.pipelines" in sys.modules or not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def generator_of(seed: int | None, stream: int | None = None) -> "torch.Generator":
    import torch

    from melody_hf.sampling.seeds import Replay

    seed = secrets.randbelow(2**31) if seed is None else seed
    return torch.Generator().manual_seed(seed) if stream is None else Replay.of(seed, stream)


def check_against(pipe: "MeLoDyPipeline", job: Job) -> None:
    from melody_hf.pipeline.compatibility import check_follows_plan

    asked = ["--midi or --save-plan"] * any(job.plan_paths) + ["--layers"] * job.has_layers
    check_follows_plan(pipe.lm.config, asked)


def run_job(pipe: "MeLoDyPipeline", job: Job) -> None:
    """The audio file that `job.path` names is written last."""
    check_against(pipe, job)
    verb = pipe.layers if job.has_layers else getattr(pipe, job.verb)
    output: Any = verb(**job.arguments, generator=generator_of(job.seed, job.stream))
    layers: dict[str, MeLoDyPipelineOutput] = output if job.has_layers else {}
    if layers:
        first = next(iter(layers.values()))
        recipe = (first.recipes or [{}])[0] | {"layer": None, "layers": list(layers)}
        total: Any = sum(layer.audios for layer in layers.values())
        output = dataclasses.replace(first, audios=total, recipes=[recipe])
    for each in (output, *layers.values()):
        for recipe in each.recipes or ():
            recipe |= {"inputs": job.inputs} | ({"mark": job.mark} if job.mark else {})
    written = []
    for part, layer in layers.items():
        written += layer.save(layer_path(job.path, part), overwrite_input=True, bits=job.bits)
    for plan, paths in zip(output.plans or (), job.plan_paths, strict=False):
        written += map(plan.save, paths)
    written = output.save(job.path, overwrite_input=True, bits=job.bits) + written
    for line in _choices(output):
        print(line, file=sys.stderr)
    print(*written, sep="\n")


def layer_path(path: Path, part: str) -> Path:
    return path.with_stem(f"{path.stem}-{part}")


def _choices(output: "MeLoDyPipelineOutput") -> list[str]:
    """A line for each output."""
    lines = []
    for index, seed in enumerate(output.seeds or ()):
        bpm, plan = (output.bpms or [None])[index], output.plans[index] if output.plans else None
        facts = [f"{bpm:.5g} bpm" if bpm else "no beat"]
        if plan:
            names = [section.name for section in plan.sections if section.name]
            form = " ".join(names[:LISTED_SECTIONS] + ["..."] * (len(names) > LISTED_SECTIONS))
            facts += [plan.key or "", plan.time_signature or "", printable(form)]
        lines.append(", ".join(filter(None, [*facts, f"seed {seed}"])))
    return lines


def printable(text: object) -> str:
    """Text from a file must not reach the terminal as control codes."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in str(text))


def _number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(
            f"{flag} takes a number and then a text, but {text!r} is no number."
        ) from None


def _prompt(args: argparse.Namespace) -> Prompt:
    text = args.prompt or args.named_prompt
    first = (
        as_blend(text) | {text: _number("--blend", weight) for weight, text in args.blend}
        if args.blend
        else text
    )
    later = {_number("--at", seconds): text for seconds, text in args.at}
    return Timeline(({0.0: first} if first else {}) | later) if later else first


def audio_paths(args: argparse.Namespace, path: Path) -> list[Path]:
    """All that a job may write."""
    from melody_hf.audio.write import numbered
    from melody_hf.music.plan import PARTS

    parts = PARTS if getattr(args, "layers", False) else ()
    return numbered(path, args.count) + [layer_path(path, part) for part in parts]


def _output_path(args: argparse.Namespace) -> Path:
    from melody_hf.audio.write import check_output

    inputs = [path for path in map(vars(args).get, INPUT_FLAGS) if path]
    path = args.output
    if path is None:
        words = re.findall(
            r"\w+", args.prompt or args.named_prompt or (inputs[0].stem if inputs else "")
        )
        stem = "-".join(words).lower()[:48].strip("-") or "music"
        names = (Path(f"{stem}.wav" if n == 1 else f"{stem}_{n}.wav") for n in itertools.count(1))

        def is_free(name: Path) -> bool:
            own = audio_paths(args, name)
            midi = [each.with_suffix(".mid") for each in own if getattr(args, "midi", False)]
            return not any(map(os.path.lexists, own + midi))

        path = next(filter(is_free, names))
    for target in audio_paths(args, path):
        check_output(target, args.bits)
        if not args.overwrite_input and target.exists() and any(map(target.samefile, inputs)):
            raise FileExistsError(
                f"{target} is the input. Choose another name, or add --overwrite-input."
            )
    return path
