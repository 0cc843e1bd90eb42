"""What the page or the API asks for, and the call of the pipeline that it stands for."""

import json
import math
import secrets
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from melody_hf.checks import Region, check_count, check_number, checked_regions
from melody_hf.demo import limits
from melody_hf.fitting.fit import SHORTEST_SECONDS
from melody_hf.music.charts import split_bars
from melody_hf.music.plan import plan_from_text
from melody_hf.options import OPTIONS, SEED, VERB_OPTIONS, Option
from melody_hf.planning.constraints import check_constraints
from melody_hf.prompts.facts import read_facts

EDITS = ("extend", "inpaint", "vary", "fit", "accompany")
# What errors call a field, if that is not "The" and its name.
LABELS = {
    "bpm": "The tempo",
    "time_signature": "The metre",
    "num_inference_steps": "The number of steps",
    "guidance_scale": "The guidance",
    "seconds": "The length",
    **{name: f"The {name} field" for name in ("chords", "parts", "hits", "bars", "channels")},
}
FIELDS = {
    name: option
    for name, option in (OPTIONS | VERB_OPTIONS).items()
    if option.kind not in (None, "file") and name != "audio_duration"
}
FIELDS |= {
    "num_inference_steps": FIELDS["num_inference_steps"]._replace(limits=(1, limits.STEPS)),
    "sample_rate": FIELDS["sample_rate"]._replace(limits=limits.UPLOAD_RATES),
    "seed": SEED._replace(limits=(0, 2**53)),  # a browser rounds anything larger
    "seconds": Option("Of the new music.", "time"),
    "start": Option("Of the stretch to replace.", "time", (0, math.inf)),
    "end": Option("Of the stretch to replace.", "time", (0, math.inf)),
    "layers": Option("Play each part alone too.", "switch"),
    "plan": Option("The text of a plan.", "text"),
    "regions": Option("Several stretches to replace, each [start, end].", "text"),
    "mix": Option("Add the recording to its accompaniment.", "switch"),
    "bridge": Option("Let the model mend a join that is not clean.", "switch"),
    "num_waveforms_per_prompt": OPTIONS["num_waveforms_per_prompt"]._replace(
        limits=(1, limits.COPIES)
    ),
    **{name: OPTIONS[name]._replace(kind="whole") for name in ("lm_passes", "top_k")},
    **{
        name: OPTIONS[name]._replace(kind="number")
        for name in ("guided_share", "lm_guidance_scale", "plan_guidance_scale", "top_p")
    },
}
# The library reads these from a list or a dict too.
STRUCTURED = ("chords", "form", "parts", "band", "intensity", "hits", "redo", "regions")


class Call(NamedTuple):
    """It can be pickled, to reach ZeroGPU's process."""

    method: str
    arguments: dict[str, Any]
    seed: int | None  # a revision with none keeps its take's
    seconds: float | None  # of new music; None if only planning will tell
    changed: Region | None = None  # the seconds of an edit's result that are new
    source_seconds: float = 0.0
    steps: int = 1  # of DPD, which a revision may inherit

    @property
    def copies(self) -> int:
        """Only the best is kept."""
        return self.arguments.get("num_waveforms_per_prompt", 1)

    @property
    def files(self) -> list[Path]:
        return [each for each in self.arguments.values() if isinstance(each, Path)]


def label_of(name: str) -> str:
    return LABELS.get(name, f"The {name.replace('_', ' ')}")


def read_fields(given: Mapping[str, Any]) -> dict[str, Any]:
    """The value of each that is filled in. Values may come as they are, or as they were typed."""
    values: dict[str, Any] = {}
    for name, value in given.items():
        if name not in FIELDS:
            raise ValueError(f"There is no option {name[:40]!r}.")
        if value in (None, [], {}):
            continue
        label = label_of(name)
        most = limits.PLAN_CHARACTERS if name == "plan" else limits.PROMPT_CHARACTERS
        if not isinstance(value, list | dict):
            if text := limits.checked_text(str(value), label, most):
                values[name] = FIELDS[name].read(label, text)
            continue
        if name not in STRUCTURED:
            raise ValueError(f"{label} takes one value, and not several.")
        limits.checked_text(json.dumps(value), label, most)
        if name == "intensity" and isinstance(value, dict):  # JSON's keys are text
            value = {FIELDS["start"].read("A time", at): level for at, level in value.items()}
        values[name] = value
    return values


def call_of(
    verb: str, given: Mapping[str, Any], files: Mapping[str, Path], source_seconds: float
) -> Call:
    """Raises what can be known to be wrong without the models. `files` are arguments too."""
    values = read_fields(given)
    if verb != "generate" and verb not in EDITS:
        raise ValueError(f"The verb must be one of generate, {', '.join(EDITS)}.")
    if (verb in EDITS) != ("audio" in files) or (verb in EDITS and values.get("layers")):
        raise ValueError("An edit needs a source take, and a new piece has none.")
    arguments = {name: x for name, x in values.items() if name in ("prompt", *OPTIONS)}
    if "plan" in values:
        arguments["plan"] = plan_from_text(values["plan"])
    facts = read_facts({values.get("prompt", ""): 1})
    chords = check_constraints(arguments).chords or facts.chords
    bars = max(values.get("bars", facts.bars or 0), len(split_bars(chords)) if chords else 0)
    if bars > limits.PIECE_BARS:
        raise ValueError(f"The piece has {bars} bars, and at most {limits.PIECE_BARS} fit.")
    keeps_seed = "like" in files and "redo" not in values
    seed = values.get("seed", None if keeps_seed else secrets.randbelow(2**31))
    if verb == "generate":
        method = "layers" if values.get("layers") else "__call__"
        return Call(method, arguments | _new_piece(values, files) | dict(files), seed, None)
    if verb == "fit":
        own = arguments | _fit(values) | dict(files)
        return Call(verb, own, seed, limits.BRIDGE_SECONDS, None, source_seconds)
    if verb == "accompany":
        own = arguments | {"mix": values.get("mix", False)} | dict(files)
        return Call(verb, own, seed, source_seconds, None, source_seconds)
    own, (start, end) = _edit(verb, values, source_seconds)
    own = arguments | own | dict(files)
    return Call(verb, own, seed, end - start, (start, end), source_seconds)


def _new_piece(values: Mapping[str, Any], files: Mapping[str, Path]) -> dict[str, Any]:
    if "prompt" not in values and not files.keys() & {"reference_audio", "like", "score"}:
        raise ValueError("The prompt is empty. Name a style, an instrument or a mood.")
    own: dict[str, Any] = {}
    if values.get("loop") or ("loop" in values and "like" in files):
        own["loop"] = values["loop"]
    if "seconds" in values:
        check_number("The length in seconds", values["seconds"], 1, limits.PIECE_SECONDS)
        own["audio_duration"] = values["seconds"]
    return own


def _fit(values: Mapping[str, Any]) -> dict[str, Any]:
    own = {name: x for name, x in values.items() if name != "seed"}
    if others := own.keys() - {"seconds", "loop", "bridge"}:
        raise ValueError(f"Fitting cuts the recording's own bars, so it takes no {min(others)}.")
    if "seconds" in own:
        shortest = 1 if own.get("loop") else SHORTEST_SECONDS
        check_number("The length in seconds", own["seconds"], shortest, limits.LONGEST_SECONDS)
    elif not own.get("loop"):
        raise ValueError("The length is empty. Give one, or ask for a loop.")
    return own


def _edit(verb: str, values: Mapping[str, Any], length: float) -> tuple[dict[str, Any], Region]:
    """The verb's own arguments, and the seconds of its result that are new."""

    def needed(name: str) -> float:
        if name not in values:
            raise ValueError(f"{label_of(name)} must be given.")
        return float(values[name])

    if verb == "vary":
        return {"strength": needed("strength")}, (0, length)
    if verb == "inpaint" and "regions" in values:
        regions = checked_regions(values["regions"], length)
        check_count("The number of regions", len(regions), 1, limits.REGIONS)
        return {"regions": regions}, (regions[0][0], regions[-1][1])
    if verb == "inpaint":
        start, end = needed("start"), needed("end")
        # The page shows a length in tenths.
        if not (start < min(end, length) and end <= length + 0.05):
            raise ValueError(f"The end must be after the start, inside the clip's {length:.4g} s.")
        [region] = checked_regions([(start, min(end, length))], length)
        return {"regions": [region]}, region
    if "seconds" not in values:
        raise ValueError("The seconds to add must be given.")
    seconds, side = values["seconds"], values.get("side", "end")
    check_number("The seconds to add", seconds, 1, limits.ADDED_SECONDS)
    if length + seconds > limits.LONGEST_SECONDS:
        raise ValueError(
            f"That would make {length + seconds:.0f} s, and the limit is {limits.LONGEST_SECONDS} "
            "s. Add less, or start from a shorter clip."
        )
    if side == "end":
        return {"seconds": seconds}, (length, length + seconds)
    return {"seconds": seconds, "side": side}, (0, seconds)
