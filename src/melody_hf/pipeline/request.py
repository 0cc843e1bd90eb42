"""One call's arguments, checked before any model runs."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from melody_hf.audio.read import Audio, AudioInput, load_audio
from melody_hf.checks import (
    NOTE_FILES,
    check_bpm,
    check_count,
    check_format,
    check_loudness,
    check_output_size,
)
from melody_hf.files import named_by_hash
from melody_hf.music.score_changes import SLACK
from melody_hf.notices import warn
from melody_hf.options import Options, StepCallback
from melody_hf.pipeline.options import with_defaults
from melody_hf.pipeline.revision import Revision
from melody_hf.planning.constraints import Constraints, check_constraints
from melody_hf.prompts.facts import Facts, read_facts
from melody_hf.prompts.forms import Blend, Prompts, TextCue, as_batch, as_blend, as_cues
from melody_hf.sampling.callbacks import STEP_TENSORS
from melody_hf.sampling.seeds import row_generators
from melody_hf.sampling.settings import Settings


@dataclass(frozen=True)
class Row:
    """One output."""

    index: int  # among the call's outputs
    input: int  # which of an edit's inputs it is made from
    label: str  # its prompt, as the user gave it
    texts: list[TextCue]
    negative: Blend
    embeds: Tensor | None  # (E,), in place of the texts
    negative_embeds: Tensor | None
    facts: Facts  # that its first prompt states
    constraints: Constraints
    seconds: float | None  # as asked for, if it is not an edit
    generator: torch.Generator
    seed: int
    loop: bool = False
    revision: Revision | None = None  # if it is like a take

    @property
    def stated_seconds(self) -> float | None:
        """Its length, if that is known before it is planned."""
        plan, score = self.constraints.plan, self.constraints.score
        if score:
            return self.seconds or score.duration
        if plan and plan.sections:
            return self.seconds or plan.duration
        return self.seconds or (None if self.constraints.bars else self.facts.seconds)

    @property
    def has_prompt(self) -> bool:
        return bool(self.texts[0][1]) or self.embeds is not None

    @property
    def has_negative(self) -> bool:
        return bool(self.negative) or self.negative_embeds is not None

    @property
    def chooses_players(self) -> bool:
        """Whether it says who plays, or who must not. A recording's timbre would bring its own."""
        earlier = (self.revision and self.revision.arguments) or ()
        return self.has_negative or bool({"parts", "band"} & {*self.constraints.named, *earlier})

    @property
    def asks_for_nothing(self) -> bool:
        """But perhaps for a length and an ending. Such a row imitates the recording it is given."""
        has_constraints = self.constraints.bpm or set(self.constraints.named) - {"bars", "ending"}
        return not (self.has_prompt or self.has_negative or has_constraints)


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
    if (output_type := given["output_type"]) not in ("np", "pt", "latent"):
        raise ValueError(f'output_type must be "np", "pt" or "latent", not {output_type!r}.')
    reference = given["reference_audio"]
    sources = (*edited, reference, given["melody"], given["score"])
    paths = [each for each in sources if isinstance(each, str | os.PathLike)]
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
        output_type=output_type,
        return_dict=given["return_dict"],
        files=files,
        file_hashes=[named_by_hash(path) for path in files if path.is_file()],
    )


def with_loops(request: Request, loop: bool | None, has_latents: bool) -> Request:
    """Mark the rows that are loops: all or none as `loop` says, or else as each prompt does."""
    rows = []
    for row in request.rows:
        is_asked = row.facts.loop if loop is None else loop
        if is_asked and (obstacle := _obstacle_to_loop(row, has_latents)):
            if loop:
                raise ValueError(obstacle)
            warn(f"The prompt asks for a loop, but the result is not one. {obstacle}")
            is_asked = False
        rows.append(replace(row, loop=bool(is_asked)))
    return replace(request, rows=rows)


def _obstacle_to_loop(row: Row, has_latents: bool) -> str | None:
    if has_latents:
        return (
            "A loop is closed while it is decoded, so it has no latents. "
            'Use output_type="np", and leave latents out.'
        )
    if row.constraints.hits:
        return "A loop is whole bars, so it takes no hits. Leave that out."
    if row.constraints.ending not in (None, "none"):
        return "A loop never ends, so it takes no ending. Leave that out."
    if score := row.constraints.score:
        is_cut = row.seconds or row.constraints.bars
        has_whole_bars = is_cut or not sum(section.bars for section in score.plan.sections) % 1
        if abs(score.beats[0]) > SLACK or not has_whole_bars:
            return "A loop needs a score of whole bars from 0 s. Give bars, if it starts with one."
    plan = row.constraints.plan
    if plan and plan.sections:
        is_whole = not plan.first_beat and not sum(section.bars for section in plan.sections) % 1
        if not is_whole or (row.constraints.ending or plan.ending) not in (None, "none"):
            return (
                'A loop needs a plan of whole bars from 0 s, with ending = "none". Make one with '
                "plan(..., loop=True)."
            )
    return None


def _rows(prompt: Prompts, given: dict[str, Any], inputs: int) -> list[Row]:
    prompts = _texts_or_embeds("prompt", prompt, given["prompt_embeds"])
    negative_embeds = given["negative_prompt_embeds"]
    negatives = _texts_or_embeds("negative_prompt", given["negative_prompt"], negative_embeds)
    if inputs > 1 and len(prompts) not in (1, inputs):
        raise ValueError(f"There are {inputs} inputs. Give one prompt, or one for each.")
    lists = {name: as_list(given[name]) for name in ("bpm", "key", "bars", "audio_duration")}
    count, copies = max(len(prompts), inputs), given["num_waveforms_per_prompt"]
    count = max(map(len, lists.values())) if count == 1 else count
    for name, values in lists.items():
        if len(values) not in (1, count) or not values:
            raise ValueError(f"There are {count} prompts. Give one {name}, or one for each.")
    if len(negatives) not in (1, count):
        raise ValueError(f"There are {count} prompts. Give one negative_prompt, or one for each.")
    check_output_size(count * copies, 0)
    has_audio = inputs > 0 or given["reference_audio"] is not None or given["like"] is not None
    generators, seeds = row_generators(given["generator"], count * copies)

    rows = []
    for index in range(count):
        own = {name: values[index % len(values)] for name, values in lists.items()}
        check_bpm(own["bpm"])
        constraints = check_constraints(given | own)
        given = given | {name: getattr(constraints, name) for name in NOTE_FILES}  # read them once
        text, embeds = prompts[index % len(prompts)]
        negative, negative_embeds = negatives[index % len(negatives)]
        texts = as_cues(text, has_audio or embeds is not None or bool(constraints.score))
        facts = read_facts(texts[0][1])
        rows += [
            Row(
                index=row,
                input=index if inputs > 1 else 0,
                label=str(text or ""),
                texts=texts,
                facts=facts,
                negative=as_blend(negative),
                embeds=embeds,
                negative_embeds=negative_embeds,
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
