"""A take that is to be revised: an output, or a file, whose recipe anyone may have written.

Importing this needs no torch.
"""

import json
import os
from collections.abc import Collection
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from melody_hf.audio.markup import RECIPE_VERSION
from melody_hf.files import user_path
from melody_hf.music.plan import Plan, plan_from_text
from melody_hf.music.score import Score
from melody_hf.music.score_changes import SLACK
from melody_hf.music.tracks import Tracks
from melody_hf.options import OPTIONS, VERB_OPTIONS
from melody_hf.sampling.settings import Settings

if TYPE_CHECKING:
    from melody_hf.audio.read import Audio

Recipe = dict[str, Any]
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


class Take(NamedTuple):
    name: str  # for messages
    audio: "Audio"
    recipe: Recipe
    plan: Plan | None
    score: Score | None  # a layer's own is not the piece's, and is left out
    path: Path | None = None

    @property
    def is_loop(self) -> bool:
        return bool(self.recipe["arguments"].get("loop"))

    @property
    def tracks(self) -> Tracks:
        assert self.plan
        return Tracks.of_score(self.score) if self.score else Tracks(self.plan)

    @property
    def is_of_layers(self) -> bool:
        """Whether it is one, or their sum."""
        return bool(self.recipe.get("layer") or self.recipe.get("layers"))

    @property
    def is_whole(self) -> bool:
        """Whether its samples are those of its whole plan: no layer, and not trimmed since."""
        seconds = self.score.duration if self.score else self.plan and self.plan.duration
        is_uncut = abs((seconds or -1) - self.audio.seconds) < 2 * SLACK
        return is_uncut and not self.recipe.get("layer")

    def noting(self, **fields: Any) -> "Take":
        """With other fields in its recipe."""
        return self._replace(recipe=self.recipe | fields)

    def check_nothing_is_missing(self, given: Collection[str], keeps_notes: bool = True) -> None:
        """Of the inputs that its recipe knows only by name."""
        missing = set(self.recipe["also"]).difference(given, ["like"])
        if keeps_notes:
            is_held = self.score or {"plan", "score"}.intersection(given)
            missing -= {"melody", "plan", "score"} if is_held else {"melody", "plan"}
        elif {"plan", "score"}.intersection(given):
            missing -= {"melody", "plan", "score"}
        if missing:
            raise ValueError(
                f"{self.name} was made with {' and '.join(sorted(missing))}, which it does not "
                "hold. Give that again."
            )


def load_take(like: Any) -> Take:
    if isinstance(like, Take):
        return like
    take = _of_file(like) if isinstance(like, str | os.PathLike) else _of_output(like)
    if (verb := take.recipe["verb"]) != "generate":
        raise ValueError(f"{take.name} is an edit, made by {verb!r}. Run that on its input.")
    plan = plan_from_text(take.recipe["plan"]) if take.recipe["plan"] else None
    if plan and not (plan.bpm and plan.duration):
        raise ValueError(f"The plan in {take.name} is damaged. Use the file as it was saved.")
    score = None if take.recipe.get("layer") or not plan else take.score
    return take._replace(plan=plan, score=score)


def _of_file(name: str | os.PathLike[str]) -> Take:
    from melody_hf.audio.read import load_audio

    path = user_path(name)
    recipe = read_recipe(path)
    return Take(str(path), load_audio(path), recipe, None, find_score(path), path.absolute())


def _of_output(output: Any) -> Take:
    from melody_hf.audio.read import borrow_audio

    if not (getattr(output, "recipes", None) and getattr(output, "sample_rate", None)):
        raise ValueError(
            "like must be a take that the pipeline generated, as audio, or its file. To follow "
            "any other recording's style, give it as reference_audio."
        )
    if (count := len(output.recipes)) > 1:
        raise ValueError(f"like has {count} takes. Choose one, as in like=out.take(0).")
    audio = borrow_audio(output.audios[0], output.sample_rate)
    recipe = _parsed(json.dumps(output.recipes[0]), "the take")
    return Take("The take", audio, recipe, None, (output.scores or [None])[0])


def find_recipe(path: Path) -> Recipe | None:
    """None if the file has none."""
    from melody_hf.audio.decode import AudioFile

    with AudioFile(path, str(path)) as file:
        text = file.read_markup().recipe
    return None if text is None else _parsed(text, str(path))


def find_score(path: Path) -> Score | None:
    """None if the take's file has none."""
    from melody_hf.audio.decode import AudioFile

    with AudioFile(path, str(path)) as file:
        has_score = file.read_markup().score is not None
    return Score.load(path) if has_score else None


def read_recipe(path: Path) -> Recipe:
    if (recipe := find_recipe(path)) is None:
        from melody_hf.audio.decode import AudioFile

        with AudioFile(path, str(path)) as file:
            known = [f"{tag} is {file.tags[tag]!r}" for tag in TELLING_TAGS if tag in file.tags]
        raise ValueError(
            f"{path} has no recipe: it was saved without one, or by another program."
            + f" Its {' and its '.join(known)}." * bool(known)
        )
    return recipe


def _parsed(text: str, name: str) -> Recipe:
    try:
        recipe = json.loads(text)
        if int(recipe["version"]) > RECIPE_VERSION:
            raise OSError(f"{name} has a recipe of version {recipe['version']}. Upgrade melody-hf.")
        _check_shape(recipe)
        if isinstance(levels := recipe["arguments"].get("intensity"), dict):  # JSON's keys are text
            recipe["arguments"]["intensity"] = {float(at): level for at, level in levels.items()}
    except _MALFORMED as error:
        raise ValueError(
            f"The recipe in {name} is damaged. Use the file as it was saved."
        ) from error
    return recipe


def _check_shape(recipe: Recipe) -> None:
    # An argument that is a file would let a recipe make us read it.
    known = {
        n for n, option in (OPTIONS | VERB_OPTIONS).items() if option.kind not in (None, "file")
    }
    arguments = recipe["arguments"]
    blends = [recipe["negative_prompt"], recipe["loras"], *(own for _, own in recipe["prompts"])]
    numbers = [*(at for at, _ in recipe["prompts"]), *(x for each in blends for x in each.values())]
    numbers += [arguments.get("audio_duration", 0), *arguments.get("hits", ())]
    band = recipe.get("band") or {}
    is_whole = (
        all(isinstance(recipe[name], kind) for name, kind in FIELDS.items())
        and all(isinstance(number, int | float) for number in numbers)
        and all(isinstance(name, str) for name in recipe["also"])
        and all(0 <= recipe[name] < 2**64 for name in ("seed", "stream"))
        and all(isinstance(names, list) for names in band.values())
        and all(isinstance(name, str) for names in band.values() for name in names)
        and arguments.keys() <= known
        and recipe["settings"].keys() <= {field.name for field in fields(Settings)}
    )
    if not (is_whole and recipe["prompts"]):
        raise ValueError
