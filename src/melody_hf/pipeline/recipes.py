"""What made an output, as JSON that goes into its file. docs/delivering.md describes it."""

import dataclasses
import hashlib
import json
from typing import Any

import numpy as np

from melody_hf.audio.blocks import blocks, rows
from melody_hf.audio.markup import RECIPE_VERSION, SOFTWARE
from melody_hf.pipeline.request import Request, Row
from melody_hf.sampling.session import Models
from melody_hf.storage.snapshot import Snapshot


def recipe_of(verb: str, request: Request, models: Models | Snapshot, row: Row) -> dict[str, Any]:
    """What was asked of whom. Files go by their hashes, since a name may be private."""
    constraints = row.constraints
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
        "band": constraints.band,
        "intensity": constraints.intensity,
        "hits": constraints.hits,
        "redo": constraints.redo,
        "loop": row.loop or None,
        "sample_rate": request.sample_rate,
        "channels": request.channels,
        "loudness": request.loudness,
    }
    not_held = {
        "reference_audio": request.reference,
        "melody": constraints.melody,
        "plan": constraints.plan,
        "score": constraints.score,
        "prompt_embeds": row.embeds is not None or row.negative_embeds is not None,
        "callback_on_step_end": request.callback,
    }
    recipe = {
        "version": RECIPE_VERSION,
        "software": SOFTWARE,
        "verb": verb,
        "model": models.name,
        "loras": models.loras,
        "prompts": row.texts,
        "negative_prompt": row.negative,
        "seed": row.seed,
        "stream": row.generator.initial_seed(),
        "arguments": {name: value for name, value in arguments.items() if value is not None},
        "settings": dataclasses.asdict(request.settings),
        "also": [name for name, given in not_held.items() if given],
        "inputs": request.file_hashes,
    }
    recipe |= row.revision.recipe if row.revision else {}
    return json.loads(json.dumps(recipe, default=np.generic.item))


def fingerprint(samples: np.ndarray) -> str:
    """By which a replay can tell whether it has made the same samples."""
    digest = hashlib.sha256()
    for row in rows(samples):
        for block in blocks(row):
            digest.update(np.ascontiguousarray(block, np.float32).data)
    return digest.hexdigest()[:16]
