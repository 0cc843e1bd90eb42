"""What made an output, as JSON that goes into its file. docs/delivering.md describes it."""

import dataclasses
import hashlib
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from melody_hf import __version__
from melody_hf.audio.markup import RECIPE_VERSION
from melody_hf.music.plan import plan_to_text
from melody_hf.pipeline.request import Request
from melody_hf.sampling.session import Models

if TYPE_CHECKING:
    from melody_hf.pipeline.results import Result


def recipe_of(verb: str, request: Request, models: Models, result: "Result") -> dict[str, Any]:
    """Files go by their hashes, since a name may be private."""
    row, constraints = result.row, result.row.constraints
    arguments = {
        "audio_duration": row.seconds,
        "bars": constraints.bars,
        "bpm": constraints.bpm,
        "key": constraints.key and constraints.key.name,
        "time_signature": constraints.time_signature,
        "chords": constraints.chords,
        "form": constraints.form and " ".join(constraints.form),
        "ending": constraints.ending,
        "parts": constraints.parts,
        "hits": constraints.hits,
        "loop": result.loop_start is not None or None,
        "sample_rate": request.sample_rate,
        "channels": request.channels,
        "loudness": request.loudness,
    }
    has_embeds = row.embeds is not None or row.negative_embeds is not None
    uses = {
        "reference_audio": request.reference,
        "melody": constraints.melody,
        "plan": constraints.plan,
    }
    uses_more = {"prompt_embeds": has_embeds, "callback_on_step_end": request.callback}
    recipe = {
        "version": RECIPE_VERSION,
        "software": f"melody_hf {__version__}",
        "verb": verb,
        "model": models.name,
        "loras": models.loras,
        "prompts": row.texts,
        "negative_prompt": row.negative,
        "seed": row.seed,
        "stream": row.generator.initial_seed(),
        "arguments": {name: value for name, value in arguments.items() if value is not None},
        "settings": dataclasses.asdict(request.settings),
        "also": [name for name, given in (uses | uses_more).items() if given],
        "inputs": request.file_hashes,
        "fingerprint": fingerprint(result.audio),
        "bpm": result.bpm,
        "band": result.band,
        "plan": result.plan and plan_to_text(result.plan),
    }
    return _plain(recipe)


def fingerprint(samples: np.ndarray) -> str:
    """By which a replay can tell whether it has made the same samples."""
    return hashlib.sha256(np.ascontiguousarray(samples, np.float32).data).hexdigest()[:16]


def _plain(value: Any) -> Any:
    """As JSON would give it back."""
    if isinstance(value, Mapping):
        return {name: _plain(each) for name, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.item() if isinstance(value, np.generic) else value
