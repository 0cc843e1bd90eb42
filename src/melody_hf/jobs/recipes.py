"""Reading the recipe in a file, which anyone may have written."""

import json
from dataclasses import fields
from pathlib import Path
from typing import Any

from melody_hf.audio.markup import RECIPE_VERSION
from melody_hf.jobs.flags import ARGUMENT_OF_FLAG, FLAGS
from melody_hf.music.score import Score
from melody_hf.sampling.settings import Settings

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
TELLING_TAGS = ("title", "comment")  # shown for a file with no recipe
_MALFORMED = (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError)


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
        if isinstance(levels := recipe["arguments"].get("intensity"), dict):  # JSON's keys are text
            recipe["arguments"]["intensity"] = {float(at): level for at, level in levels.items()}
    except _MALFORMED as error:
        raise ValueError(
            f"The recipe in {path} is damaged. Use the file as it was saved."
        ) from error
    return recipe


def find_score(path: Path) -> Score | None:
    """None if the take's file has none."""
    from melody_hf.audio.decode import AudioFile

    with AudioFile(path, str(path)) as file:
        has_score = file.read_markup().score is not None
    return Score.load(path) if has_score else None


def read_recipe(path: Path) -> dict[str, Any]:
    if (recipe := find_recipe(path)) is None:
        from melody_hf.audio.decode import AudioFile

        with AudioFile(path, str(path)) as file:
            known = [f"{tag} is {file.tags[tag]!r}" for tag in TELLING_TAGS if tag in file.tags]
        raise ValueError(
            f"{path} has no recipe: it was saved without one, or by another program."
            + f" Its {' and its '.join(known)}." * bool(known)
        )
    return recipe


def _check_shape(recipe: dict[str, Any]) -> None:
    # An argument that is a file would let a recipe make us read it.
    known = {name for flag, name in ARGUMENT_OF_FLAG.items() if FLAGS[flag].kind != "file"}
    blends = [recipe["negative_prompt"], recipe["loras"], *(own for _, own in recipe["prompts"])]
    numbers = [*(at for at, _ in recipe["prompts"]), *(x for each in blends for x in each.values())]
    band = recipe.get("band") or {}
    is_whole = (
        all(isinstance(recipe[name], kind) for name, kind in FIELDS.items())
        and all(isinstance(number, int | float) for number in numbers)
        and all(isinstance(name, str) for name in recipe["also"])
        and all(0 <= recipe[name] < 2**64 for name in ("seed", "stream"))
        and all(isinstance(names, list) for names in band.values())
        and all(isinstance(name, str) for names in band.values() for name in names)
        and recipe["arguments"].keys() <= known
        and recipe["settings"].keys() <= {field.name for field in fields(Settings)}
    )
    if not (is_whole and recipe["prompts"]):
        raise ValueError
