"""The options that every verb of the pipeline takes, defined once."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypedDict, TypeVar

import torch
from torch import Tensor

from melody_hf.audio.read import AudioInput
from melody_hf.prompts.forms import Prompts

StepCallback = Callable[..., dict[str, Tensor] | None]
Verb = TypeVar("Verb", bound=Callable[..., Any])


class Options(TypedDict, total=False):
    """Options (a sampling setting left at None takes the checkpoint's default):
    negative_prompt: What to steer away from: one for all prompts, or one for each.
    reference_audio: Music whose style to follow, alone or mixed evenly with the prompt.
    prompt_embeds: (prompts, E) from `encode_prompt`, in place of `prompt`.
    negative_prompt_embeds: The same, in place of `negative_prompt`.
    bpm: The tempo. Without it, a tempo written in the prompt counts, or else the LM chooses.
    sample_rate: Of the result. Default: 24,000, or for an edit the input's.
    channels: 1 or 2. Default: 1, or for an edit the input's.
    num_inference_steps: DPD's steps for each window.
    guidance_scale: Classifier-free guidance on DPD; 1 is none.
    guided_share: The share of DPD's steps, from the first, that are guided.
    lm_guidance_scale: Classifier-free guidance on the LM; 1 is none.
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
    bpm: float | None
    sample_rate: int | None
    channels: int | None
    num_inference_steps: int | None
    guidance_scale: float | None
    guided_share: float | None
    lm_guidance_scale: float | None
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
