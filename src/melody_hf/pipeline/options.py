"""The options that every verb of the pipeline takes, defined once."""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypedDict, TypeVar, cast

import torch
from torch import Tensor

from melody_hf.audio.read import AudioInput
from melody_hf.files import PathLike
from melody_hf.kernels.threads import threads_for
from melody_hf.music.plan import Plan
from melody_hf.prompts.forms import Prompts
from melody_hf.storage.pipeline import StoredPipeline

StepCallback = Callable[..., dict[str, Tensor] | None]
Verb = TypeVar("Verb", bound=Callable[..., Any])


class Options(TypedDict, total=False):
    """Options (a sampling setting left at None takes the checkpoint's default):
    negative_prompt: What to steer away from: one for all prompts, or one for each.
    reference_audio: Music whose style to follow, alone or mixed evenly with the prompt.
    prompt_embeds: (prompts, E) from `encode_prompt`, in place of `prompt`.
    negative_prompt_embeds: The same, in place of `negative_prompt`.
    bpm: The tempo. Without it, a tempo written in the prompt counts, or else the models choose.
        A batch takes a list of these, as of `key` and `audio_duration`.
    key: Such as "Eb minor". This and the next eight need a checkpoint that follows a plan.
    time_signature: Such as "3/4".
    chords: Such as "Cm7 F7 | Bbmaj7", where `|` ends a bar. They are repeated to fill the piece.
    melody: A MIDI file, or a recording of one voice or instrument, for the lead to play.
    form: Exactly these sections, such as "intro verse chorus verse chorus outro".
    ending: "final" (a closing chord), "fade" or "none".
    parts: Only these of "lead", "harmony", "bass" and "drums".
    hits: Seconds at which a section must start, with a lift.
    plan: A `Plan` or its file. The planner fills in what it leaves open.
    sample_rate: Of the result. Default: 24,000, or for an edit the input's.
    channels: 1 or 2. Default: 1, or for an edit the input's.
    loudness: In LUFS, such as -16. The true peak stays under -1 dBTP.
    num_inference_steps: DPD's steps for each window.
    guidance_scale: Classifier-free guidance on DPD; 1 is none.
    guided_share: The share of DPD's steps, from the first, that are guided.
    lm_guidance_scale: Classifier-free guidance on the LM; 1 is none.
    plan_guidance_scale: How strongly the LM is pulled to the plan's notes; 1 is no pull.
    temperature: Of the LM's sampling.
    top_k: The LM samples from this many of the likeliest tokens; 0 is all.
    top_p: The LM samples from the likeliest tokens that make up this probability.
    num_waveforms_per_prompt: Each prompt's waveforms come back together, best first by MuLan.
    generator: One, or one for each output. It covers every random choice.
    output_type: "np", "pt", or "latent" for what `vae.decode` takes.
    return_dict: If false, the result is the tuple `(audios,)`.
    callback_on_step_end: Called as `(pipe, step, angle, tensors)`; may return changed tensors.
    callback_on_step_end_tensor_inputs: Which of "latents" (the default), "prompt_embeds" and
        "negative_prompt_embeds" the callback gets.
    """

    negative_prompt: Prompts
    reference_audio: AudioInput | None
    prompt_embeds: Tensor | None
    negative_prompt_embeds: Tensor | None
    bpm: float | Sequence[float | None] | None
    key: str | Sequence[str | None] | None
    time_signature: str | None
    chords: str | None
    melody: AudioInput | None
    form: str | Sequence[str] | None
    ending: str | None
    parts: Sequence[str] | None
    hits: Sequence[float] | None
    plan: Plan | PathLike | None
    sample_rate: int | None
    channels: int | None
    loudness: float | None
    num_inference_steps: int | None
    guidance_scale: float | None
    guided_share: float | None
    lm_guidance_scale: float | None
    plan_guidance_scale: float | None
    temperature: float | None
    top_k: int | None
    top_p: float | None
    num_waveforms_per_prompt: int
    generator: torch.Generator | Sequence[torch.Generator] | None
    output_type: str
    return_dict: bool
    callback_on_step_end: StepCallback | None
    callback_on_step_end_tensor_inputs: Sequence[str] | None


DEFAULTS: dict[str, Any] = dict.fromkeys(Options.__annotations__) | {
    "num_waveforms_per_prompt": 1,
    "output_type": "np",
    "return_dict": True,
}


def with_defaults(options: Options) -> dict[str, Any]:
    if unknown := options.keys() - DEFAULTS.keys():
        raise TypeError(
            f"Unknown argument {min(unknown)!r}. See help(MeLoDyPipeline.__call__) for the names."
        )
    return DEFAULTS | dict(options)


def refuse(options: Options, names: Sequence[str], reason: str) -> None:
    """Those that make no sense for a verb."""
    for name in names:
        if options.get(name) is not None:
            raise ValueError(f"{reason}, so it takes no {name}. Leave that out.")


def shows_options(verb: Verb) -> Verb:
    """List `**options` one by one for `help()`. Editors get them from `Unpack[Options]`."""
    signature = inspect.signature(verb)
    own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
    shared = [
        inspect.Parameter(
            name, inspect.Parameter.KEYWORD_ONLY, default=DEFAULTS[name], annotation=kind
        )
        for name, kind in Options.__annotations__.items()
    ]
    verb.__signature__ = signature.replace(parameters=own + shared)  # type: ignore[attr-defined]
    listing = (inspect.getdoc(Options) or "").replace("\n", "\n    ")
    verb.__doc__ = f"{inspect.getdoc(verb)}\n\n{listing}"
    return verb


def runs_models(verb: Verb) -> Verb:
    """With no gradients, and on as many threads as suit the pipeline's size."""

    @functools.wraps(verb)
    def running(pipe: StoredPipeline, *arguments: Any, **options: Any) -> Any:
        with torch.no_grad(), threads_for(pipe.dpd, pipe._execution_device):
            return verb(pipe, *arguments, **options)

    return cast(Verb, running)
