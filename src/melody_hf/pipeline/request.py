"""One call's arguments, checked before any model runs."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from melody_hf.audio.read import Audio, AudioInput, load_audio
from melody_hf.checks import check_bpm, check_count, check_format, check_loudness, check_output_size
from melody_hf.options import Options, StepCallback
from melody_hf.pipeline.options import with_defaults
from melody_hf.planning.composer import Arrangement
from melody_hf.planning.constraints import Constraints, check_constraints
from melody_hf.prompts.forms import Blend, Cue, Prompts, as_batch, as_blend, as_cues
from melody_hf.sampling.denoising import STEP_TENSORS
from melody_hf.sampling.seeds import row_generators
from melody_hf.sampling.settings import Settings


@dataclass(frozen=True)
class Row:
    """One output."""

    label: str  # its prompt, as the user gave it
    cues: list[Cue]
    negative: Blend
    embeds: Tensor | None  # (E,), in place of the cues' texts
    negative_embeds: Tensor | None
    source: int  # which of the call's tasks it is for: an edit has one for each input
    generator: torch.Generator
    seed: int
    constraints: Constraints
    seconds: float | None  # as asked for, if it is not an edit
    arrangement: Arrangement | None = None  # if its plan is written before it is played


@dataclass(frozen=True)
class Request:
    rows: list[Row]
    copies: int  # consecutive rows that share a prompt
    settings: Settings
    reference: Audio | None
    sample_rate: int | None
    channels: int | None
    loudness: float | None
    output_type: str
    return_dict: bool
    callback: StepCallback | None
    callback_inputs: Sequence[str]
    files: list[Path]  # that the outputs are made from
    file_hashes: list[str]


def check_request(
    prompt: Prompts,
    options: Options,
    defaults: Mapping[str, Any],
    edited: Sequence[AudioInput] = (),
    durations: Any = None,
) -> Request:
    """`defaults` are the checkpoint's sampling settings, and `edited` the inputs of an edit."""
    given = with_defaults(options)
    sampling = {field.name: given[field.name] for field in fields(Settings)}
    sampling = {name: value for name, value in sampling.items() if value is not None}
    settings = Settings(**{**defaults, **sampling})
    check_count("num_waveforms_per_prompt", given["num_waveforms_per_prompt"])
    check_loudness(given["loudness"])
    check_format(given["sample_rate"], given["channels"])
    if given["output_type"] not in ("np", "pt", "latent"):
        raise ValueError(
            f'output_type must be "np", "pt" or "latent", not {given["output_type"]!r}.'
        )
    reference = given["reference_audio"]
    paths = [
        each
        for each in (*edited, reference, given["melody"])
        if isinstance(each, str | os.PathLike)
    ]
    files = [Path(path).expanduser().absolute() for path in paths]
    return Request(
        rows=_rows(prompt, given | {"audio_duration": durations}, len(edited)),
        copies=given["num_waveforms_per_prompt"],
        settings=settings,
        callback=given["callback_on_step_end"],
        callback_inputs=_callback_inputs(given),
        reference=None if reference is None else load_audio(reference),
        loudness=given["loudness"],
        sample_rate=given["sample_rate"],
        channels=given["channels"],
        output_type=given["output_type"],
        return_dict=given["return_dict"],
        files=files,
        file_hashes=[_hash_of(path) for path in files if path.is_file()],
    )


def _hash_of(path: Path) -> str:
    with path.open("rb") as file:
        return f"sha256:{hashlib.file_digest(file, 'sha256').hexdigest()}"


def _rows(prompt: Prompts, given: dict[str, Any], inputs: int) -> list[Row]:
    prompts = _texts_or_embeds("prompt", prompt, given["prompt_embeds"])
    negatives = _texts_or_embeds(
        "negative_prompt", given["negative_prompt"], given["negative_prompt_embeds"]
    )
    if inputs > 1 and len(prompts) not in (1, inputs):
        raise ValueError(f"There are {inputs} inputs. Give one prompt, or one for each.")
    lists = {name: as_list(given[name]) for name in ("bpm", "key", "audio_duration")}
    count, copies = max(len(prompts), inputs), given["num_waveforms_per_prompt"]
    count = max(map(len, lists.values())) if count == 1 else count
    for name, values in lists.items():
        if len(values) not in (1, count) or not values:
            raise ValueError(f"There are {count} prompts. Give one {name}, or one for each.")
    if len(negatives) not in (1, count):
        raise ValueError(f"There are {count} prompts. Give one negative_prompt, or one for each.")
    check_output_size(count * copies, 0)
    has_audio = inputs > 0 or given["reference_audio"] is not None

    generators, seeds = row_generators(given["generator"], count * copies)

    rows = []
    for index in range(count):
        own = {name: values[index % len(values)] for name, values in lists.items()}
        check_bpm(own["bpm"])
        constraints = check_constraints(given | own)
        given = given | {
            "melody": constraints.melody,
            "plan": constraints.plan,
        }  # read their files once
        text, embeds = prompts[index % len(prompts)]
        negative, negative_embeds = negatives[index % len(negatives)]
        cues = as_cues(text, has_audio or embeds is not None)
        rows += [
            Row(
                label=str(text or ""),
                cues=cues,
                negative=as_blend(negative),
                embeds=embeds,
                negative_embeds=negative_embeds,
                source=index if inputs > 1 else 0,
                generator=generators[row],
                seed=seeds[row],
                constraints=constraints,
                seconds=own["audio_duration"],
            )
            for row in range(index * copies, (index + 1) * copies)
        ]
    return rows


def as_list(value: Any) -> list[Any]:
    """Of an argument that a batch may give once or for each output."""
    if isinstance(value, np.ndarray) and value.ndim == 1:
        return value.tolist()
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _texts_or_embeds(name: str, texts: Prompts, embeds: Any) -> list[tuple[Any, Tensor | None]]:
    if embeds is None:
        return [(text, None) for text in as_batch(texts)]
    if texts is not None:
        raise ValueError(f"Give {name} or {name}_embeds, not both.")
    is_matrix = isinstance(embeds, Tensor) and embeds.ndim == 2 and len(embeds) > 0
    if not (is_matrix and embeds.isfinite().all()):
        raise ValueError(
            f"{name}_embeds must be a finite tensor shaped (prompts, embedding size), "
            "as encode_prompt returns it."
        )
    return [(None, row) for row in embeds]


def _callback_inputs(given: dict[str, Any]) -> Sequence[str]:
    """diffusers' `PipelineCallback` objects name their own."""
    names = given["callback_on_step_end_tensor_inputs"]
    names = getattr(given["callback_on_step_end"], "tensor_inputs", names)
    if names is None:
        return ["latents"]
    if not set(names) <= set(STEP_TENSORS):
        raise ValueError(
            f"callback_on_step_end_tensor_inputs must be a list of some of {list(STEP_TENSORS)}, "
            f"not {names!r}."
        )
    return names
