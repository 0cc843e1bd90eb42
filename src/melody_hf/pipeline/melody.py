"""The pipeline: each verb is a few steps around the one sampler."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from melody_hf.audio.read import Audio, AudioInput, load_audio
from melody_hf.models.autoencoder import AudioAutoencoderKL
from melody_hf.models.clock import TOKEN_RATE
from melody_hf.models.dpd import DualPathDiffusionModel
from melody_hf.models.lm import SemanticLM
from melody_hf.models.mulan import SAMPLE_RATE, MuLanModel
from melody_hf.models.semantic import SemanticTokenizer
from melody_hf.pipeline import editing, rendering
from melody_hf.pipeline.checks import Region, check_duration, check_number, checked_regions
from melody_hf.pipeline.conditioning import to_mono
from melody_hf.pipeline.lora import MeLoDyLoraLoaderMixin
from melody_hf.pipeline.output import MeLoDyPipelineOutput
from melody_hf.pipeline.prompts import Prompt, Prompts
from melody_hf.pipeline.request import Request
from melody_hf.pipeline.sampler import Sampler, join
from melody_hf.pipeline.settings import StepCallback
from melody_hf.pipeline.storage import FORMAT_VERSION, StoredPipeline
from melody_hf.presets import build_components
from melody_hf.scheduler import AngleScheduler

Result = MeLoDyPipelineOutput | tuple[Any]


class MeLoDyPipeline(StoredPipeline, MeLoDyLoraLoaderMixin):
    """Text or music in, 24 kHz music out: MuLan tokens, then semantic tokens, then latents, then samples.

    `precision` is "auto", which runs DPD and the LM in half precision or 8 bits where that is faster, or "fp32".
    """

    model_cpu_offload_seq = "text_encoder->mulan->semantic_tokenizer->lm->dpd->vae"
    sample_rate = SAMPLE_RATE
    precision = "auto"

    def __init__(
        self,
        vae: AudioAutoencoderKL,
        text_encoder: PreTrainedModel,
        tokenizer: PreTrainedTokenizerBase,
        mulan: MuLanModel,
        semantic_tokenizer: SemanticTokenizer,
        lm: SemanticLM,
        dpd: DualPathDiffusionModel,
        scheduler: AngleScheduler,
        preset: str = "paper",
        defaults: dict[str, Any] | None = None,
        format_version: int = FORMAT_VERSION,
    ) -> None:
        super().__init__()
        self.register_modules(
            vae=vae,
            text_encoder=text_encoder,
            tokenizer=tokenizer,
            mulan=mulan,
            semantic_tokenizer=semantic_tokenizer,
            lm=lm,
            dpd=dpd,
            scheduler=scheduler,
        )
        self.register_to_config(preset=preset, defaults=defaults, format_version=format_version)

    @classmethod
    def from_preset(cls, name: str) -> "MeLoDyPipeline":
        """An untrained pipeline of size "paper", "mini" or "tiny", with no download: to train or to time."""
        return cls(**build_components(name))

    @torch.no_grad()
    def __call__(
        self,
        prompt: Prompts = None,
        audio_duration: float = 10.0,
        *,
        negative_prompt: Prompts = None,
        reference_audio: AudioInput | None = None,
        bpm: float | None = None,
        loop: bool = False,
        num_inference_steps: int | None = None,
        guidance_scale: float | None = None,
        guided_share: float | None = None,
        lm_guidance_scale: float | None = None,
        temperature: float | None = None,
        top_k: int | None = None,
        top_p: float | None = None,
        num_waveforms_per_prompt: int = 1,
        generator: torch.Generator | Sequence[torch.Generator] | None = None,
        output_type: str = "np",
        return_dict: bool = True,
        callback_on_step_end: StepCallback | None = None,
    ) -> Result:
        """Make `audio_duration` seconds of music. Settings left at None take the checkpoint's defaults.

        Args:
            prompt: A text, a dict of texts to weights, a `Timeline`, or a list of these for a batch.
            negative_prompt: What guidance steers away from: one for all prompts, or one for each.
            reference_audio: Music whose style to follow, alone or mixed evenly with the prompt.
            bpm: The tempo. Without it, a tempo written in the prompt counts, or else the LM chooses.
            loop: Make the end run into the start, in whole bars. With a fixed tempo the duration moves to fit.
            guidance_scale: Classifier-free guidance on DPD; 1 is none.
            guided_share: The share of DPD's steps, from the first, that are guided. The others cost half as much.
            lm_guidance_scale: Guidance on the LM, which `temperature`, `top_k` (0 is off) and `top_p` also shape.
            num_waveforms_per_prompt: Each prompt's waveforms come back together, best first by MuLan.
            generator: One, or one for each output. It covers every random choice.
            output_type: "np", "pt", or "latent" for what `vae.decode` takes.
            callback_on_step_end: Called as `(pipe, step, angle, {"latents": ...})`; may return changed latents.
        """
        check_duration("audio_duration", audio_duration, loop)
        if loop and output_type == "latent":
            raise ValueError(
                'A loop is closed while it is decoded, so it has no latents. Use output_type="np".'
            )
        request = Request(
            self,
            prompt,
            negative_prompt=negative_prompt,
            reference_audio=reference_audio,
            bpm=bpm,
            num_waveforms_per_prompt=num_waveforms_per_prompt,
            generator=generator,
            output_type=output_type,
            return_dict=return_dict,
            num_inference_steps=num_inference_steps,
            guidance_scale=guidance_scale,
            guided_share=guided_share,
            lm_guidance_scale=lm_guidance_scale,
            temperature=temperature,
            top_k=top_k,
            top_p=top_p,
            callback_on_step_end=callback_on_step_end,
        )
        length, parts = max(1, round(audio_duration * SAMPLE_RATE)), []
        for sampler in request.samplers(audio_duration):
            if output_type == "latent":
                latents = self.vae.denormalize(
                    join(*rendering.clip_passages(sampler, length)).latents
                )
                parts.append(
                    latents[..., : math.ceil(length / self.vae.config.hop_length)].cpu().numpy()
                )
                continue
            if loop:
                music = rendering.render_loop(sampler, rendering.fit_loop(sampler, audio_duration))
            else:
                music = rendering.fade_edges(
                    rendering.render(sampler, rendering.clip_passages(sampler, length), length)
                )
            request.score(sampler, music)
            parts.append(music[:, None])
        return request.deliver(parts, None if output_type == "latent" else SAMPLE_RATE)

    @torch.no_grad()
    def extend(
        self, audio: AudioInput, prompt: Prompts = None, seconds: float = 10.0, **options: Any
    ) -> Result:
        """The input, then `seconds` more. With no prompt, the input is the prompt. `options` are `__call__`'s."""
        check_duration("seconds", seconds)
        clip, request = load_audio(audio), self._edit_request(prompt, audio, options)
        rate, length = clip.sample_rate, clip.samples.shape[-1]
        added = max(1, round(seconds * rate))
        request.fallback = to_mono(
            editing.excerpt(clip, length / rate - editing.HEARD_SECONDS, length / rate)
        )
        return self._fill(request, clip, [(length / rate, (length + added) / rate)], length + added)

    @torch.no_grad()
    def inpaint(
        self, audio: AudioInput, regions: Iterable[Region], prompt: Prompts = None, **options: Any
    ) -> Result:
        """The input with new music in each (start, end) of `regions`, in seconds. `options` are `__call__`'s."""
        clip = load_audio(audio)
        regions = checked_regions(regions, clip.samples.shape[-1] / clip.sample_rate)
        request = self._edit_request(prompt, audio, options)
        request.fallback = editing.surroundings(clip, regions)
        return self._fill(request, clip, regions, clip.samples.shape[-1])

    @torch.no_grad()
    def vary(
        self, audio: AudioInput, prompt: Prompts = None, strength: float = 0.5, **options: Any
    ) -> Result:
        """The input's notes and rhythm played anew: nearly the same at strength 0, a cover with a prompt."""
        check_number("strength", strength, 0, 1)
        if options.get("bpm") is not None:
            raise ValueError("A variation keeps the input's rhythm, so it takes no bpm.")
        clip, request = load_audio(audio), self._edit_request(prompt, audio, options)
        request.fallback, parts = to_mono(clip), []
        for sampler in request.samplers(clip.samples.shape[-1] / clip.sample_rate):
            result, music = editing.render_variation(sampler, clip, strength)
            request.score(sampler, music)
            parts.append(result)
        return request.deliver(parts, clip.sample_rate)

    @torch.no_grad()
    def stream(
        self, prompt: Prompt = None, chunk_seconds: float = 3.0, **options: Any
    ) -> rendering.MusicStream:
        """An endless iterator of (channels, N) arrays that `steer` redirects. `options` are `__call__`'s."""
        check_number("chunk_seconds", chunk_seconds, 1, 60)
        request = Request(self, prompt, **options)
        if len(request.prompts) != 1 or request.output_type != "np":
            raise ValueError(
                "A stream plays one waveform of one prompt, as NumPy arrays. Open a stream for each."
            )
        sampler = Sampler(self, request.settings, request.generators, request.directions([0]))
        return rendering.MusicStream(sampler, request.redirect, round(chunk_seconds * TOKEN_RATE))

    def _edit_request(self, prompt: Prompts, audio: AudioInput, options: dict[str, Any]) -> Request:
        if options.get("output_type") == "latent":
            raise ValueError(
                'An edit keeps the input\'s own samples, so it has no latents. Use output_type="np".'
            )
        return Request(self, prompt, audio, **options)

    def _fill(self, request: Request, clip: Audio, regions: list[Region], length: int) -> Result:
        parts, rate = [], clip.sample_rate
        limits = [*(start for start, _ in regions[1:]), length / rate]
        for sampler in request.samplers(sum(end - start for start, end in regions)):
            result = np.zeros((len(sampler.generators), len(clip.samples), length), np.float32)
            result[..., : clip.samples.shape[-1]] = clip.samples
            music = [
                editing.fill_region(sampler, result, rate, *gap)
                for gap in zip(regions, limits, strict=True)
            ]
            request.score(sampler, np.concatenate(music, -1))
            parts.append(result)
        return request.deliver(parts, rate)
