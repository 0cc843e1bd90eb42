"""The pipeline. Each verb checks its request, makes a task of it, and has the task played."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Unpack

import numpy as np
import torch
from torch import Tensor
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from melody_hf.analysis.harmony import analyze
from melody_hf.audio.channels import to_mono
from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.audio.read import Audio, AudioInput, load_audio, split_inputs
from melody_hf.checks import (
    Region,
    check_duration,
    check_number,
    check_output_size,
    checked_regions,
)
from melody_hf.kernels.precision import check_precision
from melody_hf.models.codecs import Codec
from melody_hf.models.dpd import DualPathDiffusionModel
from melody_hf.models.lm import SemanticLM
from melody_hf.models.mulan import MuLanModel
from melody_hf.models.planner import Planner
from melody_hf.models.semantic import SemanticTokenizer
from melody_hf.models.widener import Widener
from melody_hf.music.plan import Plan
from melody_hf.notices import warn
from melody_hf.pipeline import tasks
from melody_hf.pipeline.batches import Take, check_tasks, play_batches
from melody_hf.pipeline.compatibility import check_fit, check_follows_plan
from melody_hf.pipeline.directing import Director
from melody_hf.pipeline.layers import play_layers
from melody_hf.pipeline.options import Options, refuse, runs_models, shows_options
from melody_hf.pipeline.output import MeLoDyPipelineOutput
from melody_hf.pipeline.recipes import recipe_of
from melody_hf.pipeline.request import Request, as_list, check_request
from melody_hf.planning.constraints import ARGUMENTS
from melody_hf.presets import build_components
from melody_hf.prompts.encoding import PromptEncoder
from melody_hf.prompts.forms import Prompt, Prompts, as_batch, as_blend, as_cues, warn_of_idle_cues
from melody_hf.prompts.tempo import split_tempo
from melody_hf.sampling.denoising import STEP_TENSORS
from melody_hf.sampling.settings import defaults_of
from melody_hf.sampling.state import Models, Playhead, Session
from melody_hf.sampling.streams import MusicStream
from melody_hf.scheduler import AngleScheduler
from melody_hf.storage.lora import MeLoDyLoraLoaderMixin
from melody_hf.storage.pipeline import StoredPipeline
from melody_hf.storage.previous import advice_on_previous

Result = MeLoDyPipelineOutput | tuple[Any]
Inputs = AudioInput | Sequence[AudioInput]


@dataclass(frozen=True)
class _Origin:
    """A pipeline's settings. DPD carries them, since `pipe.components` holds only the models."""

    preset: str = "paper"
    defaults: dict[str, Any] | None = None
    precision: str = "auto"


class MeLoDyPipeline(StoredPipeline, MeLoDyLoraLoaderMixin):
    """Text or music in, music out: MuLan tokens, semantic tokens, latents, and then samples.

    `precision` is "auto", which runs DPD and the LM in half precision or 8 bits where that is
    faster, or "fp32".
    """

    model_cpu_offload_seq = (
        "text_encoder->mulan->planner->semantic_tokenizer->lm->dpd->vae->widener"
    )
    sample_rate = tasks.DEFAULT_RATE
    precision = "auto"
    _callback_tensor_inputs: ClassVar = list(STEP_TENSORS)

    def __init__(
        self,
        vae: Codec,
        text_encoder: PreTrainedModel,
        tokenizer: PreTrainedTokenizerBase,
        mulan: MuLanModel,
        semantic_tokenizer: SemanticTokenizer,
        lm: SemanticLM,
        dpd: DualPathDiffusionModel,
        scheduler: AngleScheduler,
        preset: str | None = None,
        defaults: dict[str, Any] | None = None,
        format_version: int = 1,  # a save writes the one that its components need
        planner: Planner | None = None,
        widener: Widener | None = None,
    ) -> None:
        """Without a `preset`, the settings are those of the pipeline that `dpd` comes from."""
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
            planner=planner,
            widener=widener,
        )
        origin = _Origin(preset) if preset else getattr(dpd, "_origin", _Origin())
        defaults = origin.defaults if defaults is None else defaults
        self.register_to_config(
            preset=origin.preset, defaults=defaults, format_version=format_version
        )
        if origin.precision != "auto":
            self.precision = origin.precision

    @property
    def components(self) -> dict[str, Any]:
        """The models. `MeLoDyPipeline(**pipe.components)` plays as `pipe` does."""
        if self.dpd is not None:
            self.dpd._origin = _Origin(self.config.preset, self.config.defaults, self.precision)
        return super().components

    @classmethod
    def from_preset(cls, name: str) -> "MeLoDyPipeline":
        """An untrained pipeline of size "paper", "small", "mini" or "tiny", with no download."""
        return cls(**build_components(name))

    @runs_models
    @shows_options
    def __call__(
        self,
        prompt: Prompts = None,
        audio_duration: float | Sequence[float | None] | None = None,
        *,
        loop: bool = False,
        latents: Tensor | None = None,
        callback_on_audio: tasks.AudioCallback | None = None,
        **options: Unpack[Options],
    ) -> Result:
        """Make `audio_duration` seconds of music.

        Args:
            prompt: A text, a dict of texts to weights, a `Timeline`, or a list of these.
            audio_duration: Default: that of the plan, melody or form; or one that the prompt
                states, on a checkpoint that follows a plan; or else 10.
            loop: Make the end run into the start, in whole bars. At a fixed tempo, the duration
                moves to fit. If the `form` or `plan` starts with an intro, that is played once.
            latents: The noise to start from, shaped like the result of `output_type="latent"`.
            callback_on_audio: Gets each stretch (channels, N) of one piece as soon as it is made,
                to play early: before `loudness` and rests, and without the last 0.2 s. It may be
                called on another thread.
        """
        if loop and (latents is not None or options.get("output_type") == "latent"):
            raise ValueError(
                "A loop is closed while it is decoded, so it has no latents. "
                'Use output_type="np", and leave latents out.'
            )
        request = self._check_piece(prompt, audio_duration, loop, options)
        if callback_on_audio and (loop or len(request.rows) > 1 or request.output_type == "latent"):
            raise ValueError("callback_on_audio follows one piece: no batch, loop or latents.")
        director = self._director(request)
        durations = director.arrange(self.lm, loop)
        if latents is not None:
            for seconds in durations:
                tasks.check_noise(latents, len(request.rows), seconds, self.vae)
        form = tasks.output_format(request, self.vae, self.widener)
        if loop:
            work = [tasks.loop_task(seconds, form) for seconds in durations]
        elif request.output_type == "latent":
            work = [tasks.latent_task(seconds, form, latents) for seconds in durations]
        else:
            work = [tasks.clip_task(each, form, latents, callback_on_audio) for each in durations]
        return self._play("generate", director, work)

    @runs_models
    @shows_options
    def plan(
        self,
        prompt: Prompt = None,
        audio_duration: float | None = None,
        *,
        loop: bool = False,
        **options: Unpack[Options],
    ) -> Plan:
        """The plan that a call with the same arguments and seed would play."""
        check_follows_plan(self.lm.config, ["plan()"])
        request = self._check_piece(prompt, audio_duration, loop, options)
        if len(request.rows) != 1:
            raise ValueError("plan() writes one plan for one prompt. Call it once for each.")
        director = self._director(request)
        director.arrange(self.lm, loop)
        self.maybe_free_model_hooks()
        arrangement = director.request.rows[0].arrangement
        assert arrangement is not None
        return arrangement.plan

    @shows_options
    def layers(
        self,
        prompt: Prompt = None,
        audio_duration: float | None = None,
        *,
        loop: bool = False,
        **options: Unpack[Options],
    ) -> dict[str, MeLoDyPipelineOutput]:
        """Each part of one plan, played alone. Together they make the piece, at its `loudness`."""
        check_follows_plan(self.lm.config, ["layers()"])
        return play_layers(self, prompt, audio_duration, loop, options)

    @staticmethod
    def analyze(audio: AudioInput) -> Plan:
        """A recording's tempo, metre, key and chords, with None for what it cannot tell."""
        return analyze(to_mono(load_audio(audio)))

    @runs_models
    @shows_options
    def extend(
        self,
        audio: Inputs,
        prompt: Prompts = None,
        seconds: float = 10.0,
        *,
        side: str = "end",
        **options: Unpack[Options],
    ) -> Result:
        """The input, or each of a list, then `seconds` more. With no prompt, it is the prompt.

        With `side="start"`, the new music is an intro that leads into the input.
        """
        if side not in ("start", "end"):
            raise ValueError(f'side must be "start" or "end", not {side!r}.')
        if side == "start":
            refuse(options, ["ending"], "An intro leads into its input")
            if self.lm.config.plan_tracks and options.get("melody") is None:
                options["form"] = options.get("form") or "intro"
        check_duration("seconds", seconds)
        refuse(options, ["plan", "hits"], "An extension follows its input")
        request, inputs = self._check_edit(audio, prompt, options)
        work = [tasks.extend_task(clip, seconds, form, side) for clip, form in inputs]
        return self._play("extend", self._director(request), work)

    @runs_models
    @shows_options
    def inpaint(
        self,
        audio: Inputs,
        regions: Iterable[Region],
        prompt: Prompts = None,
        **options: Unpack[Options],
    ) -> Result:
        """The input, or each of a list, with new music in each (start, end) of `regions`."""
        refuse(options, ["plan", "form", "ending", "hits"], "Inpainting fills a gap in its input")
        request, inputs = self._check_edit(audio, prompt, options)
        regions = list(regions) if isinstance(regions, Iterable) else regions
        work = [
            tasks.inpaint_task(clip, checked_regions(regions, clip.seconds), form)
            for clip, form in inputs
        ]
        return self._play("inpaint", self._director(request), work)

    @runs_models
    @shows_options
    def vary(
        self,
        audio: Inputs,
        prompt: Prompts = None,
        strength: float = 0.5,
        **options: Unpack[Options],
    ) -> Result:
        """The input's notes played anew: nearly the same at strength 0, a cover with a prompt."""
        check_number("strength", strength, 0, 1)
        if options.get("bpm") is not None:
            raise ValueError("A variation keeps the input's rhythm, so it takes no bpm.")
        refuse(options, ARGUMENTS, "A variation keeps its input's notes")
        request, inputs = self._check_edit(audio, prompt, options)
        work = [tasks.vary_task(clip, strength, form) for clip, form in inputs]
        return self._play("vary", self._director(request), work)

    @runs_models
    @shows_options
    def stream(
        self, prompt: Prompt = None, chunk_seconds: float = 3.0, **options: Unpack[Options]
    ) -> MusicStream:
        """An endless iterator of (channels, N) arrays, whose `steer` changes the prompt."""
        check_number("chunk_seconds", chunk_seconds, 1, 60)
        refuse(options, ["plan", "ending", "hits", "loudness"], "A stream never ends")
        request = self._check(prompt, options)
        if len(request.rows) != 1 or request.output_type != "np":
            raise ValueError(
                "A stream plays one waveform of one prompt, as NumPy arrays. Open a stream for "
                "each."
            )
        warn_of_idle_cues(request.rows[0].cues, 0, float("inf"))
        session, director = self._session(request), self._director(request)
        if self.lm.config.plan_tracks:
            session = replace(session, composer=director.composer(request.rows[0], self.lm))
        playhead = Playhead.at_start(session, director.directions(request.rows))
        form, tokens = (
            tasks.output_format(request, self.vae, self.widener),
            round(chunk_seconds * TOKEN_RATE),
        )
        return MusicStream(session, playhead, director.redirect, tokens, *form)

    @runs_models
    def encode_prompt(
        self, prompt: Prompts, negative_prompt: Prompts = None
    ) -> tuple[Tensor, Tensor | None]:
        """`prompt_embeds` and `negative_prompt_embeds`, each (prompts, E), of texts or blends.

        They are unit vectors of MuLan, so they can be mixed. They cannot hold a tempo: give `bpm`.
        """
        encoder, embeds = prompt_encoder(self), []
        for each in as_batch(prompt):
            cues = as_cues(each, has_audio=False)
            if len(cues) > 1:
                raise ValueError("A Timeline has no one embedding. Encode each of its prompts.")
            texts, bpm = (
                split_tempo(cues[0][1]) if self.lm.config.beat_clock else (cues[0][1], None)
            )
            if bpm:
                warn(f"Embeddings hold no tempo. Also pass bpm={bpm:g}.")
            embeds.append(encoder.blend(texts))
        if negative_prompt is None:
            return torch.stack(embeds), None
        negatives = [encoder.blend(as_blend(each), False) for each in as_batch(negative_prompt)]
        return torch.stack(embeds), torch.stack(negatives)

    def check_components(self) -> None:
        """Tokens and latents mean something only to the models that were trained on them."""
        check_fit(self.components, advice_on_previous(self.folder))

    def enable_sequential_cpu_offload(self, *arguments: Any, **options: Any) -> None:
        """Not offered: the LM would have to copy every layer again for each of its tokens."""
        raise NotImplementedError(
            "MeLoDy cannot offload layer by layer, since its LM reads every layer for each token. "
            "Use enable_model_cpu_offload(), which keeps one model on the GPU at a time."
        )

    enable_group_offload = enable_sequential_cpu_offload

    def _check(
        self, prompt: Prompts, options: Options, edited: Sequence[Any] = (), durations: Any = None
    ) -> Request:
        asked = [
            name for name in (*ARGUMENTS, "plan_guidance_scale") if options.get(name) is not None
        ]
        check_follows_plan(self.lm.config, asked)
        defaults = defaults_of(self.config.defaults, self.dpd and self.dpd.config.student)
        request = check_request(prompt, options, defaults, edited, durations)
        check_precision(self.precision)
        self.check_components()
        return request

    def _check_piece(
        self, prompt: Prompts, durations: Any, loop: bool, options: Options
    ) -> Request:
        for seconds in as_list(durations):
            if seconds is not None:
                check_duration("audio_duration", seconds, loop)
        if loop:
            refuse(options, ["hits"], "A loop is whole bars")
        if loop and options.get("ending") != "none":
            refuse(options, ["ending"], "A loop never ends")
        if options.get("output_type") == "latent":
            refuse(options, ["loudness"], "A latent has no level")
        return self._check(prompt, options, durations=durations)

    def _check_edit(
        self, audio: Inputs, prompt: Prompts, options: Options
    ) -> tuple[Request, list[tuple[Audio, tasks.Format]]]:
        """The request, and each input with the format of its result."""
        if options.get("output_type") == "latent":
            raise ValueError(
                'An edit keeps the input\'s samples, so it has no latents. Use output_type="np".'
            )
        sources = split_inputs(audio)
        request, inputs, samples = self._check(prompt, options, sources), [], 0
        for source in sources:
            clip = load_audio(source)
            samples += clip.samples.size * len(request.rows) // len(sources)
            check_output_size(len(request.rows), samples)
            inputs.append((clip, tasks.output_format(request, self.vae, self.widener, clip)))
        return request, inputs

    def _director(self, request: Request) -> Director:
        reads_tempo = self.lm.config.beat_clock
        return Director(request, prompt_encoder(self), self.semantic_tokenizer, reads_tempo)

    def _session(self, request: Request) -> Session:
        def on_step(step: int, angle: Tensor, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
            assert request.callback is not None
            asked = {name: tensors[name] for name in request.callback_inputs}
            return request.callback(self, step, angle, asked) or {}

        models = Models(
            mulan=self.mulan,
            semantic_tokenizer=self.semantic_tokenizer,
            lm=self.lm,
            dpd=self.dpd,
            codec=self.vae,
            widener=self.widener,
            scheduler=self.scheduler,
            device=self._execution_device,
            precision=self.precision,
        )
        generators = [row.generator for row in request.rows]
        return Session(models, request.settings, generators, on_step if request.callback else None)

    def _play(self, verb: str, director: Director, work: list[tasks.Task]) -> Result:
        request = director.request
        check_tasks(request, work)
        bar_options = getattr(self, "_progress_bar_config", {})
        takes = play_batches(self._session(request), director, work, bar_options)
        self.maybe_free_model_hooks()
        maker = {"verb": verb, "model": self.name, "loras": self._active_loras()}
        output = _as_output(request, takes, maker)
        return output if request.return_dict else (output.audios,)


def prompt_encoder(pipe: MeLoDyPipeline) -> PromptEncoder:
    models = pipe.tokenizer, pipe.text_encoder, pipe.mulan
    is_adapted = bool(getattr(pipe.lm, "peft_config", None))
    return PromptEncoder(*models, pipe._execution_device, pipe.planner, is_adapted)


def _as_output(request: Request, takes: list[Take], maker: dict[str, Any]) -> MeLoDyPipelineOutput:
    audios: Any = [take.audio for take in takes]
    rates: Any = [take.sample_rate for take in takes]
    is_uniform = len({(take.audio.shape, take.sample_rate) for take in takes}) == 1
    if is_uniform:
        audios = audios[0][None] if len(audios) == 1 else np.stack(audios)
    if request.output_type != "np":
        audios = torch.from_numpy(audios) if is_uniform else [*map(torch.from_numpy, audios)]
    if len(set(rates)) == 1:
        rates = rates[0]
    return MeLoDyPipelineOutput(
        audios=audios,
        sample_rate=None if request.output_type == "latent" else rates,
        prompts=[take.row.label for take in takes],
        seeds=[take.row.seed for take in takes],
        bpms=[take.bpm for take in takes],
        model=maker["model"],
        loop_starts=[take.loop_start for take in takes if take.loop_start is not None] or None,
        recipes=[recipe_of(request, take, maker) for take in takes],
        inputs=request.files,
        plans=[take.plan for take in takes if take.plan] or None,
    )
