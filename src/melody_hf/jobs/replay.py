"""`--like`: what the command takes from a file, besides all that the pipeline's `like=` does."""

from pathlib import Path

from melody_hf.checks import NOTE_FILES
from melody_hf.jobs.flags import Flags, prompt_of
from melody_hf.jobs.job import Job, job_of
from melody_hf.notices import collected, warn
from melody_hf.pipeline.takes import Recipe, load_take
from melody_hf.storage.defaults import SHIPPED_MODELS

BITS = {"PCM_16": 16, "PCM_24": 24}


def job_like(flags: Flags) -> Job:
    take = load_take(flags["like"])
    recipe = take.recipe
    take.check_nothing_is_missing(flags)
    flags = _inherited_flags(flags, recipe) | flags
    if "redo" not in flags and flags.get("count", 1) > 1:
        flags.setdefault("seed", recipe["seed"])
    elif "redo" not in flags and flags.get("seed") == recipe["seed"]:
        del flags["seed"]  # the take's own, wherever it was in its batch
    with collected():  # the pipeline reads the files again, since it tells them by their hashes
        arguments = job_of("generate", flags).arguments
    arguments |= {name: flags[name] for name in NOTE_FILES if name in flags}
    if flags.keys() & {"prompt", "blend", "at"}:
        arguments["prompt"] = prompt_of(flags, dict(recipe["prompts"]))
    return Job("generate", flags, arguments | {"like": take})


def _inherited_flags(flags: Flags, recipe: Recipe) -> Flags:
    """A file cannot make us download anything, so the user names all but a shipped model."""
    import soundfile

    source, loras = flags["like"], recipe["loras"]
    inherited: Flags = {}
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
