"""`like=`: the arguments that a take lends to a request, and what the request changes.

A revision is an ordinary request for the take's plan or score, as pipeline/revised_notes.py
changes that. pipeline/keeping.py then finds the samples that still hold.
"""

import json
import os
import zlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from melody_hf.checks import NOTE_FILES, PLAN_ARGS
from melody_hf.files import named_by_hash, user_path
from melody_hf.notices import warn
from melody_hf.options import Options
from melody_hf.pipeline.recipes import recipe_of
from melody_hf.pipeline.request import Request, Row
from melody_hf.pipeline.revised_notes import with_revised_notes
from melody_hf.pipeline.revision import FORMAT, LENGTHS, NOTES, SOUND, Revision
from melody_hf.pipeline.takes import Recipe, Take
from melody_hf.planning.constraints import check_constraints
from melody_hf.prompts.forms import Prompts, as_cues, as_prompt
from melody_hf.sampling.seeds import Replay
from melody_hf.storage.snapshot import Snapshot

NEED_A_NEW_PIECE = ("time_signature", "chords", "melody", "form")
MUSICAL = (*LENGTHS, "bpm", *PLAN_ARGS)
# The take's arguments that no longer describe it after each change.
OUTDATED = {
    **dict.fromkeys(LENGTHS, (*LENGTHS, "form")),
    **dict.fromkeys(("plan", "score"), MUSICAL),
    "loop": (*LENGTHS, "form", "ending", "hits"),
    "hits": ("bars", "form"),
    "bpm": ("audio_duration",),
    "key": ("chords",),
    "band": ("parts",),
    "parts": ("band",),
}


def inherited(
    take: Take, prompt: Prompts, loop: bool | None, options: Options, snapshot: Snapshot
) -> tuple[Prompts, bool | None, Options]:
    """With the take's prompts, format, settings and seed, where the call gives none."""
    recipe = take.recipe
    given: Any = {name: value for name, value in options.items() if value is not None}
    own: Any = {name: recipe["arguments"].get(name) for name in FORMAT}
    if given.get("output_type") == "latent":
        del own["loudness"]
    if "negative_prompt_embeds" not in given:
        own["negative_prompt"] = recipe["negative_prompt"] or None
    if _is_same_model(recipe, snapshot):  # another has its own defaults
        own |= recipe["settings"] | ({} if take.plan else {"plan_guidance_scale": None})
    if "redo" not in given and given.get("num_waveforms_per_prompt", 1) == 1:
        own["generator"] = Replay.of(recipe["seed"], recipe["stream"])
    if loop is None and take.is_loop:
        loop = given.get("ending", "none") == "none" and "hits" not in given
    if prompt is None and "prompt_embeds" not in given:
        prompt, loop = as_prompt(dict(recipe["prompts"])), bool(loop)
    if recipe["loras"] and not snapshot.loras:
        warn(f"{take.name} was made with a LoRA that is not loaded, so its sound will differ.")
    return prompt, loop, own | given | {"like": take}


def with_take(
    request: Request, take: Take, has_prompt: bool, options: Options, snapshot: Snapshot
) -> Request:
    """Each row as a revision. `options` are the call's own."""
    rows = []
    for row in request.rows:
        asked = recipe_of("generate", request, snapshot, row)
        changes = _changes(take, asked, options, snapshot)
        if has_prompt and asked["prompts"] != take.recipe["prompts"]:
            changes.add("prompt")
        rows.append(_revised(row, take, asked, frozenset(changes), snapshot.lm.config))
    return replace(request, rows=rows, files=[*request.files, *filter(None, [take.path])])


def _is_same_model(recipe: Recipe, snapshot: Snapshot) -> bool:
    return Path(recipe["model"] or "").name == Path(snapshot.name or "").name


def _changes(take: Take, asked: Recipe, options: Any, snapshot: Snapshot) -> set[str]:
    """The names of all that differs from the take, but for the prompt."""
    recipe = take.recipe
    earlier = json.loads(json.dumps(recipe["arguments"])) | {"redo": None}
    if take.plan:
        earlier["time_signature"] = take.plan.time_signature
    changes = {name for name, value in asked["arguments"].items() if value != earlier.get(name)}
    changes |= {name for name in ("loras", "stream") if asked[name] != recipe[name]}
    if asked["negative_prompt"].keys() != recipe["negative_prompt"].keys():
        changes.add("negative_prompt")
    if not recipe["settings"].items() <= asked["settings"].items():
        changes.add("settings")
    if not _is_same_model(recipe, snapshot):
        changes.add("model")
    if take.is_loop and "loop" not in asked["arguments"]:
        changes.add("loop")
    for name in asked["also"]:
        if isinstance(source := options.get(name), str | os.PathLike):
            changes |= {name} if named_by_hash(user_path(source)) not in recipe["inputs"] else set()
        elif name in NOTE_FILES or name not in recipe["also"]:
            changes.add(name)
        else:  # nothing tells whether it is the same
            changes.add("settings")
    return changes


def _revised(row: Row, take: Take, asked: Recipe, changes: frozenset[str], config: Any) -> Row:
    reasons = [name for name in NEED_A_NEW_PIECE if name in changes]
    is_new = bool(reasons) or take.plan is None
    take.check_nothing_is_missing(asked["also"], keeps_notes=not is_new)
    outdated = {"loop", "redo", *(each for name in changes for each in OUTDATED.get(name, ()))}
    earlier = {name: x for name, x in take.recipe["arguments"].items() if name not in outdated}
    if is_new:
        return _new_piece(row, take, earlier, changes, reasons)
    also = {*asked["also"]}
    if not changes & {"plan", "score"}:
        also |= {*take.recipe["also"]} - {"like"}
    revision = Revision(take, changes, earlier | asked["arguments"], sorted(also))
    if "redo" in changes:  # under the take's own seed, the same notes would be written again
        seed = row.generator.initial_seed() ^ zlib.crc32(
            str(take.recipe.get("fingerprint")).encode()
        )
        row = replace(row, generator=torch.Generator().manual_seed(seed))
    if not changes & {"plan", "score"}:
        return with_revised_notes(row, revision, config)
    if "redo" in changes:
        raise ValueError("A plan or a score is played as it is given, so it takes no redo.")
    if take.score and "plan" in changes:
        warn("A plan is arranged anew. To keep the take's other notes, edit its score instead.")
    return replace(row, revision=revision)


def _new_piece(
    row: Row, take: Take, earlier: Recipe, changes: frozenset[str], reasons: list[str]
) -> Row:
    """From the take's own arguments and the row's."""
    if "redo" in changes:
        cause = f"{reasons[0]} asks for a new piece" if reasons else f"{take.name} has no plan"
        raise ValueError(f"{cause}, so there is nothing to redo. Leave that out.")
    if reasons:
        warn(
            f"The take's notes cannot be kept with other {' and '.join(reasons)}, so this is a new "
            "piece, with its prompt and its other arguments."
        )
    elif changes & (NOTES | SOUND):
        warn(f"{take.name} has no plan or score to keep, so this is a new piece.")
    if not (row.has_prompt or "reference_audio" in take.recipe["also"]):
        as_cues(None, has_audio=False)
    own = row.constraints
    given = {name: getattr(own, name) for name in (*PLAN_ARGS, "bars", "bpm")}
    given["key"] = own.key and own.key.name
    constraints = check_constraints(earlier | {n: x for n, x in given.items() if x is not None})
    seconds = row.seconds or earlier.get("audio_duration")
    return replace(row, constraints=constraints, seconds=seconds, revision=Revision(take, changes))
