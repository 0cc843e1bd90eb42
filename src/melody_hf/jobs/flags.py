"""The options of a job under the names that people type, and the arguments that they stand for."""

import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.checks import (
    DEFAULT_SECONDS,
    NOTE_FILES,
    PLAN_ARGS,
    check_duration,
    check_output_size,
)
from melody_hf.options import OPTIONS, SEED, VERB_OPTIONS, Option, dashed
from melody_hf.prompts.forms import Prompt, as_blend, as_cues, as_prompt
from melody_hf.storage.defaults import DEFAULT_MODEL

Flags = dict[str, Any]  # the values of those that were given

_TYPED = {name: option for name, option in (VERB_OPTIONS | OPTIONS).items() if option.kind}
ARGUMENT_OF_FLAG = {option.flag or name: name for name, option in _TYPED.items()}
FLAGS = {flag: _TYPED[name] for flag, name in ARGUMENT_OF_FLAG.items()} | {
    "blend": Option("Mix in TEXT. The prompt weighs 1.", "pairs"),
    "at": Option("Change to TEXT at that time.", "pairs"),
    "seed": SEED,
    "output": Option(".wav, .flac, .mp3 or .ogg. Default: a new WAV here.", "file"),
    "bits": Option("16, 24, or for floats in a WAV 32.", "whole", (16, 32), "bits?"),
    "layers": Option("Also write each part alone, as NAME-drums and so on.", "switch"),
    "midi": Option("Also write the score, or else the plan, as NAME.mid.", "switch"),
    "save_plan": Option("Also write the plan, as .toml or .mid.", "file"),
    "no_recipe": Option("Leave the prompt, seed and recipe out of the file.", "switch"),
    "overwrite_input": Option("Allow the output to replace an input file.", "switch"),
    "sheet": Option("Make a file for each row, in -o FOLDER.", "file"),
    "stream": Option("Write WAV to standard output, for a player.", "switch"),
    "model": Option(f"A name, a folder or a Hub id. Default: {DEFAULT_MODEL}.", "text"),
    "lora": Option("A LoRA to apply: a file, a folder or a Hub id.", "text"),
    "lora_weight": Option("How strongly. Default: 1.", "number", (-10, 10)),
    "device": Option("cpu, cuda or mps. Default: the best one there is.", "text"),
}
MOMENT = Option("A time in a piece, or in an input.", "time", (0, math.inf))
WEIGHT = Option("A text's share of a blend.", "number")
EDIT_FLAGS = ("seconds", "side", "strength")
INPUT_FLAGS = ("audio", "reference_audio", "melody", "plan", "score", "like")


def inputs_of(flags: Flags) -> list[Path]:
    return [flags[name] for name in INPUT_FLAGS if name in flags]


def arguments_of(flags: Flags) -> dict[str, Any]:
    """For the pipeline, checked as far as they can be without it. Files of notes are read."""
    arguments = {name: flags[flag] for flag, name in ARGUMENT_OF_FLAG.items() if flag in flags}
    arguments |= {name: flags[name] for name in ("audio", "regions") if name in flags}
    for flag in flags.keys() & {"duration", "seconds"}:
        check_duration(dashed(flag), flags[flag], "loop" in flags)
    rate = flags.get("sample_rate", ANALYSIS_RATE) * flags.get("channels", 1)
    count = flags.get("count", 1)
    check_output_size(count, count * rate * flags.get("duration", DEFAULT_SECONDS))
    if "like" not in flags:
        arguments["prompt"] = prompt_of(flags, {})
        as_cues(arguments["prompt"], bool(flags.keys() & {"audio", "reference_audio", "score"}))
    for flag in flags.keys() & {"audio", "reference_audio"}:
        from melody_hf.audio.decode import AudioFile

        with AudioFile(flags[flag]):
            pass  # the pipeline gets the path, to read its tags too
    if flags.keys() & PLAN_ARGS:
        from melody_hf.planning.constraints import check_constraints

        constraints = check_constraints(arguments)
        for name in flags.keys() & {*NOTE_FILES, "band"}:
            arguments[name] = getattr(constraints, name)
    return arguments


def prompt_of(flags: Flags, earlier: Mapping[float, Any]) -> Prompt:
    """Without a prompt of their own, `blend` and `at` add to the `earlier` cues."""
    cues = {0.0: flags["prompt"]} if "prompt" in flags else dict(earlier)
    if "blend" in flags:
        start = min(cues, default=0.0)
        cues[start] = blend = as_blend(cues.get(start))
        for weight, text in flags["blend"]:
            blend[text] = blend.get(text, 0.0) + WEIGHT.read("--blend", weight)
    later = [(MOMENT.read("--at", time), text) for time, text in flags.get("at", ())]
    times = [time for time, _ in later] + [0.0] * ("prompt" in flags or "blend" in flags)
    for time, following in itertools.pairwise(sorted(times)):
        if time == following:
            raise ValueError(
                f"Two prompts start at {time:g} s. Move one, or mix them with --blend."
            )
    return as_prompt(cues | dict(later))
