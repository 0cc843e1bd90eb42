"""`melody-hf info`, and making a file again from the recipe in it."""

import argparse
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from melody_hf.audio.markup import RECIPE_VERSION
from melody_hf.cli.jobs import Job, printable
from melody_hf.files import user_path
from melody_hf.prompts.forms import Timeline
from melody_hf.storage.defaults import SHIPPED_MODELS

FIELDS: dict[str, Any] = {
    "verb": str,
    "loras": dict,
    "prompts": list,
    "negative_prompt": dict,
    "seed": int,
    "stream": int,
    "arguments": dict,
    "settings": dict,
    "also": list,
    "inputs": list,
    "plan": str | None,
    "model": str | None,
}
# A change in one of the first needs a new plan. The plan holds those, and the second.
REPLANNING = (
    "audio_duration",
    "loop",
    "time_signature",
    "chords",
    "melody",
    "form",
    "hits",
    "plan",
)
IN_THE_PLAN = ("bpm", "key", "ending", "time_signature", "chords", "form", "hits")


def add_commands(commands: argparse._SubParsersAction) -> None:
    parser = commands.add_parser("info", help="show what made a file")
    parser.add_argument("file", type=user_path)
    parser.add_argument("--json", action="store_true", help="print the whole recipe as JSON")
    parser.set_defaults(run=run_info)


def run_info(args: argparse.Namespace) -> None:
    recipe = read_recipe(args.file)
    if args.json:
        print(json.dumps(recipe, indent=2))
        return
    prompts = [
        f"from {seconds:g} s: " * (len(recipe["prompts"]) > 1) + _blend(blend)
        for seconds, blend in recipe["prompts"]
    ]
    lines = {
        "made by": f"{recipe.get('software')}, {recipe['verb']}",
        "model": recipe["model"],
        "LoRA": ", ".join(f"{name} at {weight:g}" for name, weight in recipe["loras"].items()),
        "prompt": "; ".join(prompts),
        "negative prompt": _blend(recipe["negative_prompt"]),
        "inputs": ", ".join(map(str, recipe["inputs"])),
        "layer": recipe.get("layer"),
        "seed": str(recipe["seed"]),
        "arguments": _pairs(recipe["arguments"]),
        "settings": _pairs(recipe["settings"]),
        "band": _pairs(recipe.get("band") or {}),
        "bpm": not recipe["plan"] and recipe.get("bpm"),
    }
    print(*(f"{name}: {printable(text)}" for name, text in lines.items() if text), sep="\n")
    if recipe["plan"]:
        print("", *map(printable, recipe["plan"].splitlines()), sep="\n")


def find_recipe(path: Path) -> dict[str, Any] | None:
    """None if the file has none."""
    from melody_hf.audio.decode import AudioFile

    with AudioFile(path, str(path)) as file:
        text = file.read_markup().recipe
    if text is None:
        return None
    try:
        recipe = json.loads(text)
        if int(recipe["version"]) > RECIPE_VERSION:
            raise OSError(f"{path} has a recipe of version {recipe['version']}. Upgrade melody-hf.")
        _check_shape(recipe)
    except (
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        OverflowError,
        RecursionError,
    ) as error:
        raise ValueError(
            f"The recipe in {path} is damaged. Use the file as it was saved."
        ) from error
    return recipe


def read_recipe(path: Path) -> dict[str, Any]:
    if (recipe := find_recipe(path)) is None:
        from melody_hf.audio.decode import AudioFile

        with AudioFile(path, str(path)) as file:
            known = [
                f"{name} is {file.tags[name]!r}"
                for name in ("title", "comment")
                if name in file.tags
            ]
        raise ValueError(
            f"{path} has no recipe: another program or an early release wrote it."
            + f" Its {' and its '.join(known)}." * bool(known)
        )
    return recipe


def take_flags(args: argparse.Namespace, recipe: Mapping[str, Any]) -> None:
    """Set the model's flags, and --layers. A file cannot make us download anything."""
    args.layers |= bool(recipe.get("layer") or recipe.get("layers"))
    if args.model is None and recipe["model"] not in SHIPPED_MODELS:
        raise ValueError(
            f"{args.like} was made by the model {recipe['model']!r}. Say where it is, with --model."
        )
    args.model = args.model or recipe["model"]
    if recipe["loras"] and not args.lora:
        raise ValueError(
            f"{args.like} was made with the LoRA {', '.join(map(repr, recipe['loras']))}. Say "
            "where it is, with --lora."
        )
    if recipe["loras"] and args.lora_weight is None:
        args.lora_weight = next(iter(recipe["loras"].values()))


def take_arguments(job: Job, recipe: Mapping[str, Any], source: Path, model: str) -> None:
    """Fill in what the job leaves open. The plan is kept, unless a change needs a new one."""
    from melody_hf.music.plan_file import plan_from_text

    if recipe["verb"] != "generate":
        raise ValueError(f"{source} is an edit, made by {recipe['verb']!r}. Run that on its input.")
    changes = {name: x for name, x in job.arguments.items() if x is not None and x is not False}
    earlier, also = dict(recipe["arguments"]), set(recipe["also"])
    if recipe["plan"] and not _needs_new_plan(
        changes, earlier, plan := plan_from_text(recipe["plan"])
    ):
        stale = (*IN_THE_PLAN, *["audio_duration"] * ("bpm" in changes or "loop" in earlier))
        earlier = {name: x for name, x in earlier.items() if name not in stale} | {"plan": plan}
        also -= {"plan", "melody"}
    if "plan" in changes:
        earlier = {n: x for n, x in earlier.items() if n not in (*IN_THE_PLAN, "audio_duration")}
        also -= {"melody"}
    if missing := sorted(also - changes.keys()):
        raise ValueError(
            f"{source} was made with {' and '.join(missing)}, which it does not hold"
            + f" ({', '.join(map(repr, recipe['inputs']))})" * bool(recipe["inputs"])
            + ". Give that again, if there is a flag for it."
        )
    cues = dict(recipe["prompts"])
    earlier["prompt"] = Timeline(cues) if len(cues) > 1 else next(iter(cues.values())) or None
    earlier["negative_prompt"] = recipe["negative_prompt"] or None
    if recipe["model"] in (model, Path(model).resolve().name):  # another has its own defaults
        earlier |= recipe["settings"]
        if not recipe["plan"]:
            del earlier["plan_guidance_scale"]
    job.arguments |= earlier | changes
    if job.seed is None:
        job.seed = recipe["seed"]
        job.stream = recipe["stream"] if changes["num_waveforms_per_prompt"] == 1 else None


def _needs_new_plan(changes: Mapping[str, Any], earlier: Mapping[str, Any], plan: Any) -> bool:
    from melody_hf.music.keys import parse_key

    keys = [parse_key(name) for name in (changes.get("key"), plan.key) if name]
    has_times = "audio_duration" in earlier or "hits" in earlier
    return (
        any(name in changes and changes[name] != earlier.get(name) for name in REPLANNING)
        or len({key.mode for key in keys}) > 1
        or ("bpm" in changes and has_times)
        or ("parts" in changes and "parts" in earlier)
    )


def _check_shape(recipe: dict[str, Any]) -> None:
    from dataclasses import fields

    from melody_hf.sampling.settings import Settings

    known = {*REPLANNING, *IN_THE_PLAN, "parts", "sample_rate", "channels", "loudness"}
    blends = [
        recipe["negative_prompt"],
        recipe["loras"],
        *(blend for _, blend in recipe["prompts"]),
    ]
    numbers = [*(at for at, _ in recipe["prompts"]), *(x for each in blends for x in each.values())]
    is_whole = (
        all(isinstance(recipe[name], kind) for name, kind in FIELDS.items())
        and all(isinstance(number, int | float) for number in numbers)
        and all(isinstance(name, str) for name in recipe["also"])
        and all(0 <= recipe[name] < 2**64 for name in ("seed", "stream"))
        and isinstance(recipe.get("band") or {}, dict)
        and recipe["arguments"].keys() <= known - {"melody", "plan"}  # which would name files
        and recipe["settings"].keys() == {field.name for field in fields(Settings)}
    )
    if not (is_whole and recipe["prompts"]):
        raise ValueError


def _blend(blend: Mapping[str, float]) -> str:
    return " + ".join(
        f"{weight:.2g} × " * (len(blend) > 1) + text for text, weight in blend.items()
    )


def _pairs(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in values.items())
