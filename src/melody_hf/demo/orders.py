"""What the page or the API asks for, and the call of the pipeline that it stands for."""

import math
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from melody_hf.checks import Region, check_number
from melody_hf.demo import limits
from melody_hf.music.charts import split_bars
from melody_hf.music.plan import plan_from_text
from melody_hf.options import OPTIONS, SEED, VERB_OPTIONS, Option
from melody_hf.planning.constraints import check_constraints
from melody_hf.prompts.facts import read_facts

VERBS = ("generate", "extend", "inpaint", "vary")
# The library's options that a visitor may set, under the names that errors give them.
OFFERED = {
    "prompt": "The prompt",
    "negative_prompt": "The negative prompt",
    "bpm": "The tempo",
    "key": "The key",
    "time_signature": "The metre",
    "chords": "The chords field",
    "form": "The form",
    "ending": "The ending",
    "parts": "The parts field",
    "num_inference_steps": "The steps",
    "guidance_scale": "The guidance",
    "temperature": "The temperature",
    "sample_rate": "The sample rate",
    "channels": "The channels",
}
NAMES = OFFERED | {"seconds": "The length", "start": "The start", "end": "The end"}
FIELDS = {name: (OPTIONS | VERB_OPTIONS)[name] for name in (*OFFERED, "loop", "side", "strength")}
FIELDS |= {
    "num_inference_steps": FIELDS["num_inference_steps"]._replace(limits=(1, limits.STEPS)),
    "sample_rate": FIELDS["sample_rate"]._replace(limits=limits.UPLOAD_RATES),
    "seed": SEED._replace(limits=(0, 2**53)),  # a browser rounds anything larger
    "seconds": Option("Of the new music.", "time"),
    "start": Option("Of the stretch to replace.", "time", (0, math.inf)),
    "end": Option("Of the stretch to replace.", "time", (0, math.inf)),
    "layers": Option("Play each part alone too.", "switch"),
    "plan": Option("The text of a plan.", "text"),
}


class Call(NamedTuple):
    """It can be pickled, to reach ZeroGPU's process."""

    method: str
    arguments: dict[str, Any]
    seed: int
    seconds: float | None  # of new music, if that is known
    changed: Region | None = None  # the seconds of an edit's result that are new


def read_fields(given: Mapping[str, Any]) -> dict[str, Any]:
    """The value of each that is filled in. Numbers may come as numbers, or as they were typed."""
    values = {}
    for name, value in given.items():
        if name not in FIELDS:
            raise ValueError(f"There is no option {name[:40]!r}.")
        label = NAMES.get(name, f"The {name}")
        words = value if isinstance(value, list) else [] if value is None else [value]
        most = limits.PLAN_CHARACTERS if name == "plan" else limits.PROMPT_CHARACTERS
        if text := limits.checked_text(" ".join(map(str, words)), label, most):
            values[name] = FIELDS[name].read(label, text)
    return values


def call_of(
    verb: str, given: Mapping[str, Any], files: Mapping[str, Path], source_seconds: float
) -> Call:
    """Raises what can be known to be wrong without the models. `files` are arguments too."""
    values = read_fields(given)
    if verb not in VERBS:
        raise ValueError(f"The verb must be one of {', '.join(VERBS)}.")
    if (verb == "generate") == ("audio" in files) or ("audio" in files and values.get("layers")):
        raise ValueError("An edit needs a source take, and a new piece has none.")
    arguments = {name: values[name] for name in OFFERED if name in values}
    if "plan" in values:
        arguments["plan"] = plan_from_text(values["plan"])
        limits.check_length("The plan", arguments["plan"].duration or 0)
    facts = read_facts({values.get("prompt", ""): 1})
    chords = check_constraints(arguments).chords or facts.chords
    bars = max(facts.bars or 0, len(split_bars(chords)) if chords else 0)
    if bars > limits.PIECE_BARS:
        raise ValueError(f"The piece has {bars} bars, and at most {limits.PIECE_BARS} fit.")
    seed = values.get("seed", secrets.randbelow(2**31))
    if verb == "generate":
        method = "layers" if values.get("layers") else "__call__"
        own = _new_piece(values, facts.seconds, "reference_audio" in files)
        return Call(method, arguments | own | dict(files), seed, values.get("seconds"))
    own, (start, end) = _edit(verb, values, source_seconds)
    return Call(verb, arguments | own | dict(files), seed, end - start, (start, end))


def _new_piece(
    values: Mapping[str, Any], stated: float | None, has_reference: bool
) -> dict[str, Any]:
    if "prompt" not in values and not has_reference:
        raise ValueError("The prompt is empty. Name a style, an instrument or a mood.")
    own: dict[str, Any] = {"loop": True} if values.get("loop") else {}
    if "seconds" in values:
        check_number("The length in seconds", values["seconds"], 1, limits.PIECE_SECONDS)
        own["audio_duration"] = values["seconds"]
    else:
        limits.check_length("The piece in the prompt", stated or 0)
    return own


def _edit(verb: str, values: Mapping[str, Any], length: float) -> tuple[dict[str, Any], Region]:
    """The verb's own arguments, and the seconds of its result that are new."""

    def needed(name: str) -> float:
        if name not in values:
            raise ValueError(f"{NAMES.get(name, f'The {name}')} must be given.")
        return float(values[name])

    if verb == "vary":
        return {"strength": needed("strength")}, (0, length)
    if verb == "inpaint":
        start, end = needed("start"), needed("end")
        if not start < end <= length + 0.05:  # the page shows a length in tenths
            raise ValueError(f"The end must be after the start, inside the clip's {length:.4g} s.")
        region = start, min(end, length)
        return {"regions": [region]}, region
    seconds, side = needed("seconds"), values.get("side", "end")
    check_number("The seconds to add", seconds, 1, limits.ADDED_SECONDS)
    if length + seconds > limits.LONGEST_SECONDS:
        raise ValueError(
            f"That would make {length + seconds:.0f} s, and the limit is {limits.LONGEST_SECONDS} "
            "s. Add less, or start from a shorter clip."
        )
    if side == "end":
        return {"seconds": seconds}, (length, length + seconds)
    return {"seconds": seconds, "side": side}, (0, seconds)
