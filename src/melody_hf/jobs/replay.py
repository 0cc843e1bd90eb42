"""Making a file again from its recipe, and telling whether that has succeeded."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from melody_hf.audio.channels import to_mono
from melody_hf.audio.loudness import rms
from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.audio.read import Audio, load_audio
from melody_hf.audio.resample import fit_length
from melody_hf.checks import PLAN_ARGS
from melody_hf.jobs.flags import FORMAT_FLAGS, INPUT_FLAGS, Flags, prompt_of
from melody_hf.jobs.job import Job, Music, input_hashes, job_of
from melody_hf.jobs.recipes import find_score
from melody_hf.music.keys import parse_key
from melody_hf.music.plan import Plan, plan_from_text
from melody_hf.notices import warn
from melody_hf.storage.defaults import SHIPPED_MODELS

if TYPE_CHECKING:
    from melody_hf.pipeline.output import MeLoDyPipelineOutput

LENGTHS = ("audio_duration", "bars")
NEED_A_NEW_PLAN = (*LENGTHS, "loop", "time_signature", "chords", "melody", "form", "hits", "plan")
IN_THE_PLAN = (
    "bpm", "bars", "key", "ending", "time_signature", "chords", "form", "hits", "band", "intensity",
)  # fmt: skip
JOB_FLAGS = ("blend", "at", "seed", "layers", "lora", "lora_weight")  # heard, but not arguments
BITS = {"PCM_16": 16, "PCM_24": 24}
# A correlation of waveforms. A hard limiter lowers it to about 0.8, and another take has about 0.1.
SAME_MUSIC = 0.5
QUIET = 1e-3  # of the mean power: so faint a second is mostly the format's noise
Recipe = Mapping[str, Any]


def job_like(flags: Flags, recipe: Recipe) -> tuple[Job, set[str]]:
    """The job of `flags`, with what they leave open from the recipe; and the changes' names."""
    source = flags["like"]
    if recipe["verb"] != "generate":
        raise ValueError(f"{source} is an edit, made by {recipe['verb']!r}. Run that on its input.")
    inherited = _inherited_flags(flags, recipe)
    job = job_of("generate", inherited | flags)
    changed = {flag for flag in flags.keys() & JOB_FLAGS if flags[flag] != inherited.get(flag)}
    earlier = {"num_waveforms_per_prompt": 1, "negative_prompt": recipe["negative_prompt"] or None}
    earlier |= recipe["arguments"]
    if Path(recipe["model"] or "").name == Path(job.flags["model"]).expanduser().resolve().name:
        earlier |= recipe["settings"]  # another model has its own defaults
    else:
        changed.add("model")
    if not recipe["plan"]:
        earlier.pop("plan_guidance_scale", None)
    if "prompt" not in flags:
        earlier.setdefault("loop", False)  # or a word of the prompt might ask for one
    given = {name: value for name, value in job.arguments.items() if value != earlier.get(name)}
    changed |= given.keys()
    if all(each in recipe["inputs"] for each in input_hashes(flags)):
        changed -= set(INPUT_FLAGS)
    arguments = _still_valid(earlier, given, recipe, source) | given
    arguments["prompt"] = prompt_of(flags, dict(recipe["prompts"]))
    stream = None if changed & {"seed", "num_waveforms_per_prompt"} else recipe["stream"]
    return Job("generate", job.flags, arguments, stream), changed


def warn_unless_repeated(music: Music, recipe: Recipe, source: Path, changed: set[str]) -> None:
    """Where nothing but the format has `changed`."""
    if changed - set(FORMAT_FLAGS):
        return
    output = music.layers.get(str(recipe.get("layer")), music.output)
    fingerprint = (output.recipes or [{}])[0].get("fingerprint")
    if fingerprint == recipe.get("fingerprint"):
        return
    reason = "The machine, the model, a library's version or the file is not as it was."
    if not is_same_music(output, 0, source):
        warn(f"Could not repeat the take in {source}: this is other music. {reason}")
    elif "fingerprint" not in recipe:
        warn(f"This is the music of {source}, whose recipe is too old to verify the samples.")
    elif not changed:
        warn(f"Could not repeat the take in {source} exactly: the samples differ. {reason}")


def is_same_music(output: "MeLoDyPipelineOutput", index: int, path: Path) -> bool:
    """Whether a file holds that output, at any level and in any format."""
    assert isinstance(output.sample_rate, int)
    old = to_mono(load_audio(path))
    new = fit_length(to_mono(Audio(np.asarray(output.audios[index]), output.sample_rate)), len(old))
    seconds = max(1, len(old) // ANALYSIS_RATE)  # two takes may part at any time
    blocks = (np.array_split(each / (rms(each) + 1e-9), seconds) for each in (old, new))
    return all(
        np.mean(a * b) + QUIET >= SAME_MUSIC * rms(a) * rms(b) for a, b in zip(*blocks, strict=True)
    )


def _inherited_flags(flags: Flags, recipe: Recipe) -> Flags:
    """A file cannot make us download anything, so the user names all but a shipped model."""
    import soundfile

    source, loras = flags["like"], recipe["loras"]
    inherited = {"seed": recipe["seed"]}
    if recipe.get("layer") or recipe.get("layers"):
        inherited["layers"] = True
    if "model" not in flags:
        if recipe["model"] not in SHIPPED_MODELS:
            raise ValueError(
                f"{source} needs the model {recipe['model']!r}. Say where it is, with --model."
            )
        inherited["model"] = recipe["model"]
    if loras and "lora" not in flags:
        raise ValueError(
            f"{source} was made with the LoRA {', '.join(map(repr, loras))}. Say where it is, "
            "with --lora."
        )
    if len(loras) > 1:
        warn(f"{source} was made with {len(loras)} LoRA weights, and --lora applies only one.")
    if loras:
        inherited |= {"lora": flags["lora"], "lora_weight": next(iter(loras.values()))}
    suffix = flags.get("output", Path("new.wav")).suffix.lower()
    if {suffix, source.suffix.lower()} <= {".wav", ".flac"}:
        depths = BITS | {"FLOAT": 32} if suffix == ".wav" else BITS
        inherited["bits"] = depths.get(soundfile.info(source).subtype)
    return inherited


def _still_valid(earlier: Recipe, given: Recipe, recipe: Recipe, source: Path) -> dict[str, Any]:
    """Those of the `earlier` arguments that go with the `given`, and the plan if that does."""
    if "score" in given or "score" in recipe["also"]:
        return _valid_with_score(earlier, given, recipe, source)
    plan = plan_from_text(recipe["plan"]) if recipe["plan"] else None
    kept, stale, missing = {}, set(), set(recipe["also"]) - given.keys()
    if given.keys() & {*LENGTHS, "plan"}:
        stale |= {*LENGTHS}
    if plan and not _needs_new_plan(given, earlier, plan):
        kept["plan"] = plan
        if "bpm" in given or earlier.get("loop"):
            stale.add("audio_duration")
    if "plan" in kept or "plan" in given:
        stale |= {*IN_THE_PLAN}
        missing -= {"plan", "melody"}
    _check_nothing_is_missing(source, missing)
    return {name: value for name, value in earlier.items() if name not in stale} | kept


def _valid_with_score(
    earlier: Recipe, given: Recipe, recipe: Recipe, source: Path
) -> dict[str, Any]:
    """The score in a file is as it was played: cut, moved and recast."""
    kept, stale = {}, {*PLAN_ARGS, *LENGTHS, "bpm"}
    missing = set(recipe["also"]) - given.keys() - {"plan", "melody"}
    if "score" not in given:
        # A layer's file has only its own staves.
        if score := None if recipe.get("layer") else find_score(source):
            kept["score"] = score
            missing.remove("score")
    elif "score" in recipe["also"]:
        stale = {*LENGTHS} if given.keys() & LENGTHS else set()
    if kept and not given.keys() & {"bpm", "bars"}:
        stale.remove("audio_duration")  # to the sample
    _check_nothing_is_missing(source, missing)
    return {name: value for name, value in earlier.items() if name not in stale} | kept


def _check_nothing_is_missing(source: Path, missing: set[str]) -> None:
    if missing:
        raise ValueError(
            f"{source} was made with {' and '.join(sorted(missing))}, which it does not hold. "
            "Give that again, if there is a flag for it."
        )


def _needs_new_plan(given: Recipe, earlier: Recipe, plan: Plan) -> bool:
    keys = [parse_key(name) for name in (given.get("key"), plan.key) if name]
    has_times = "audio_duration" in earlier or "hits" in earlier
    return (
        any(name in given for name in NEED_A_NEW_PLAN)
        or len({key.mode for key in keys}) > 1
        or ("bpm" in given and has_times)
        or ("parts" in given and "parts" in earlier)
    )
