"""`melody-hf info`: the recipe in a file."""

import argparse
import json
from collections.abc import Mapping, Sequence
from typing import Any

from melody_hf.files import user_path
from melody_hf.pipeline.takes import read_recipe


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
    changed = recipe.get("changed")
    lines = {
        "made by": f"{recipe.get('software')}, {recipe['verb']}",
        "model": recipe["model"],
        "LoRA": ", ".join(f"{name} at {weight:g}" for name, weight in recipe["loras"].items()),
        "prompt": "; ".join(prompts),
        "negative prompt": _blend(recipe["negative_prompt"]),
        "inputs": ", ".join(map(str, recipe["inputs"])),
        "layer": recipe.get("layer"),
        "changed from a take": isinstance(changed, list) and ", ".join(map(str, changed)),
        "seed": str(recipe["seed"]),
        "arguments": _pairs(recipe["arguments"]),
        "settings": _pairs(recipe["settings"]),
        "band": band_text(recipe.get("band") or {}),
        "bpm": not recipe["plan"] and recipe.get("bpm"),
    }
    print(*(f"{name}: {printable(text)}" for name, text in lines.items() if text), sep="\n")
    if recipe["plan"]:
        print("", *map(printable, recipe["plan"].splitlines()), sep="\n")


def printable(text: object) -> str:
    """Text from a file must not reach the terminal as control codes."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in str(text))


def band_text(band: Mapping[str, Sequence[str]]) -> str:
    """As `--band` takes it."""
    return "; ".join(f"{part}: {', '.join(names)}" for part, names in band.items() if names)


def _blend(blend: Mapping[str, float]) -> str:
    weighted = (f"{weight:.2g} × {text}" for text, weight in blend.items())
    return " + ".join(weighted if len(blend) > 1 else blend)


def _pairs(values: Mapping[str, Any]) -> str:
    return ", ".join(f"{name}={value}" for name, value in values.items())
