"""The pipeline. A request flows one way: arguments, prompt embeddings, plan, score, conditions,
tokens, latents, samples, output.
"""

import copy
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Unpack

import torch
from torch import Tensor
from transformers import PreTrainedModel, PreTrainedTokenizerBase

from melody_hf import checks
from melody_hf.analysis.hearing import hear
from melody_hf.audio.channels import to_mono
from melody_hf.audio.read import Audio, AudioInput, load_audio, split_inputs
from melody_hf.kernels.heap import warm_heap
from melody_hf.kernels.placement import shares_cores
from melody_hf.kernels.precision import check_precision
from melody_hf.models.arranger import Arranger
from melody_hf.models.codecs import Codec
from melody_hf.models.dpd import DualPathDiffusionModel
from melody_hf.models.lm import SemanticLM
from melody_hf.models.mulan import MuLanModel
from melody_hf.models.planner import Planner
from melody_hf.models.semantic import SemanticTokenizer
from melody_hf.models.widener import Widener
from melody_hf.music.plan import Plan
from melody_hf.notices import warn
from melody_hf.options import Options
from melody_hf.pipeline import edits, pieces
from melody_hf.pipeline.accompaniments import check_accompanies, render_accompaniments, to_accompany
from melody_hf.pipeline.batches import render_in_batches
from melody_hf.pipeline.compatibility import (
    check_fit,
    check_follows_plan,
    check_reads_notes,
    check_request_fits,
)
from melody_hf.pipeline.covers import render_covers, to_cover
from melody_hf.pipeline.fits import fit_each
from melody_hf.pipeline.following import arranges
from melody_hf.pipeline.formats import Format, output_format, plain_format
from melody_hf.pipeline.given_score import with_changed_score
from melody_hf.pipeline.keeping import with_sound_of_take
from melody_hf.pipeline.layers import play_layers
from melody_hf.pipeline.like import inherited, with_take
from melody_hf.pipeline.options import refuse, runs_models, shows_options
from melody_hf.pipeline.output import MeLoDyPipelineOutput
from melody_hf.pipeline.prompting import encode_cues
from melody_hf.pipeline.rearranging import arrange_piece
from melody_hf.pipeline.reference import Reference
from melody_hf.pipeline.request import Request, as_list, check_request, with_loops
from melody_hf.pipeline.results import as_output
from melody_hf.pipeline.streams import MusicStream
from melody_hf.pipeline.takes import load_take
from melody_hf.planning.constraints import ARGUMENTS
from melody_hf.presets import build_components
from melody_hf.prompts.encoding import PromptEncoder
from melody_hf.prompts.facts import without_numbers
from melody_hf.prompts.forms import Prompt, Prompts, as_batch, as_blend, as_cues, warn_of_idle_cues
from melody_hf.sampling.callbacks import STEP_TENSORS
from melody_hf.sampling.session import Models, Session
from melody_hf.sampling.settings import LM_SETTINGS, defaults_of
from melody_hf.scheduler import AngleScheduler
from melody_hf.storage.lora import MeLoDyLoraLoaderMixin
from melody_hf.storage.pipeline import StoredPipeline
from melody_hf.storage.previous import advice_on_previous
from melody_hf.storage.snapshot import Snapshot
from melody_hf.threads import half_of_the_threads

Returned = MeLoDyPipelineOutput | tuple[Any]
Inputs = AudioInput | Sequence[AudioInput]


@dataclass(frozen=True)
class _Origin:
    """A pipeline's settings. DPD carries them, since `pipe.components` holds only the models."""

    preset: str = "paper"
    defaults: dict[str, Any] | None = None
    default_format: dict[str, int] | None = None
    precision: str = "auto"


class MeLoDyPipeline(StoredPipeline, MeLoDyLoraLoaderMixin):
    """Text or music in, music out: MuLan tokens, semantic tokens, latents, and then samples.

    `precision` is "auto", which runs DPD and the LM in half precision or 8 bits where that is
    faster, or "fp32".
    """

    model_cpu_offload_seq = (
        "text_encoder->mulan->planner->arranger->semantic_tokenizer->lm->dpd->vae->widener"
    )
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
        format_version: int = 1,
        planner: Planner | None = None,
        widener: Widener | None = None,
        arranger: Arranger | None = None,
        default_format: dict[str, int] | None = None,
    ) -> None:
        """Without a `preset`, the settings are those of the pipeline that `dpd` comes from."""
        super().__init__()
        warm_heap()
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
            arranger=arranger,
        )
        origin = _Origin(preset) if preset else getattr(dpd, "_origin", _Origin())
        self.register_to_config(
            preset=origin.preset,
            defaults=origin.defaults if defaults is None else defaults,
            default_format=default_format or origin.default_format,
            format_version=format_version,
        )
        if origin.precision != "auto":
            self.precision = origin.precision

    @property
    def components(self) -> dict[str, Any]:
        """The models. `MeLoDyPipeline(**pipe.components)` plays as `pipe` does."""
        if self.dpd is not None:
            stored = self.config.preset, self.config.defaults, self.config.default_format
            self.dpd._origin = _Origin(*stored, self.precision)
        return super().components

    @property
    def sample_rate(self) -> int:
        """Of new music, unless a call asks for another."""
        return self._format.sample_rate

    @property
    def _format(self) -> Format:
        """The checkpoint's own default holds only with a widener to fill it."""
        stored = self.config.default_format
        return Format(**stored) if stored and self.widener else plain_format(self.vae)

    @property
    def _execution_device(self) -> torch.device:
        """diffusers' own searches every layer for kinds of offloading that are not offered here."""
        hook = getattr(self.mulan, "_hf_hook", None)
        return torch.device(hook.execution_device) if hook else self.mulan.device

    @classmethod
    def from_preset(cls, name: str) -> "MeLoDyPipeline":
        """An untrained pipeline of size "paper", "large", "base", "small", "mini" or "tiny"."""
        return cls(**build_components(name))

    @runs_models
    @shows_options
    def __call__(
        self,
        prompt: Prompts = None,
        audio_duration: float | Sequence[float | None] | None = None,
        *,
        loop: bool | None = None,
        latents: Tensor | None = None,
        callback_on_audio: pieces.AudioCallback | None = None,
        **options: Unpack[Options],
    ) -> Returned:
        """Make `audio_duration` seconds of music.

        Args:
            prompt: A text, a dict of texts to weights, a `Timeline`, or a list of these.
            audio_duration: Default: that of the bars, score, plan, melody or form; or one that the
                prompt states; or else 10.
            loop: Make the end run into the start, in whole bars. At a fixed tempo, the duration
                moves to fit. If the `form` or `plan` starts with an intro, that is played once.
                Default: only if the prompt asks for a loop.
            latents: The noise to start from, shaped like the result of `output_type="latent"`.
            callback_on_audio: Gets each stretch (channels, N) of one piece as soon as it is made,
                to play early: before `loudness` and rests, and if it is resampled without the last
                few samples. A loop comes whole. It may be called on another thread.
        """
        request = self._check_piece(prompt, audio_duration, loop, options, latents)
        if callback_on_audio and (len(request.rows) > 1 or request.output_type == "latent"):
            raise ValueError("callback_on_audio follows one piece: no batch or latents.")
        session, reference = self._begin(request)
        models, sound = session.models, reference.embedding if reference else None
        form = output_format(request, models, self._format)
        # By what was asked, before any work; and again as each length becomes known.
        lengths = [row.stated_seconds or 0.0 for row in request.rows]
        ready, has_latents = [], latents is not None or request.output_type == "latent"
        for row in request.rows:
            checks.check_output_size(len(lengths), form.size(sum(lengths)))
            cues = encode_cues(models.encoder, row, sound)
            arrangement = arrange_piece(models, row, cues, reference)
            piece = pieces.condition_piece(row, arrangement, reference)
            ready.append(with_sound_of_take(models, piece, has_latents))
            lengths[row.index] = arrangement.seconds
        checks.check_output_size(len(lengths), form.size(sum(lengths)))
        if latents is not None:
            pieces.check_noise(latents, ready, models.codec)
        render = partial(pieces.render_pieces, form=form, noise=latents, on_audio=callback_on_audio)
        if request.output_type == "latent":
            render = partial(pieces.render_latents, noise=latents)
        return self._render("generate", request, session, ready, render)

    @runs_models
    @shows_options
    def plan(
        self,
        prompt: Prompt = None,
        audio_duration: float | None = None,
        *,
        loop: bool | None = None,
        **options: Unpack[Options],
    ) -> Plan:
        """The plan that a call with the same arguments and seed would play."""
        check_follows_plan(self.lm.config, ["plan()"])
        request = self._check_piece(prompt, audio_duration, loop, options)
        if len(request.rows) != 1:
            raise ValueError("plan() writes one plan for one prompt. Call it once for each.")
        [row], (session, reference) = request.rows, self._begin(request)
        cues = encode_cues(session.models.encoder, row, reference.embedding if reference else None)
        write = arrange_piece if row.revision else pieces.plan_piece
        plan = write(session.models, row, cues, reference).plan
        self.maybe_free_model_hooks()
        assert plan is not None
        return plan

    @shows_options
    def layers(
        self,
        prompt: Prompt = None,
        audio_duration: float | None = None,
        *,
        loop: bool | None = None,
        **options: Unpack[Options],
    ) -> dict[str, MeLoDyPipelineOutput]:
        """Each part of one piece, played alone. Together they make the piece, at its `loudness`."""
        check_follows_plan(self.lm.config, ["layers()"])
        snapshot, fixed = self.snapshot(), copy.copy(self)
        fixed.__dict__.update(lm=snapshot.lm, dpd=snapshot.dpd)  # the same LoRAs for every part
        is_shared = shares_cores(self.dpd, self._execution_device)
        return play_layers(fixed, prompt, audio_duration, loop, options, is_shared)

    @staticmethod
    @half_of_the_threads()
    def analyze(audio: AudioInput) -> Plan:
        """A recording's tempo, metre, key, sections, chords and tune, as far as it can tell."""
        return hear(to_mono(load_audio(audio))).plan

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
    ) -> Returned:
        """The input, or each of a list, then `seconds` more. With no prompt, it is the prompt.

        With `side="start"`, the new music is an intro that leads into the input.
        """
        if side not in ("start", "end"):
            raise ValueError(f'side must be "start" or "end", not {side!r}.')
        if side == "start":
            refuse(options, ["ending"], "An intro leads into its input")
            if self.lm.config.plan_tracks and options.get("melody") is None:
                options["form"] = options.get("form") or "intro"
        checks.check_duration("seconds", seconds)
        refuse(options, ["plan", "score", "hits", "bars"], "An extension follows its input")
        prepare = partial(edits.to_extend, seconds=seconds, side=side)
        return self._edit("extend", audio, prompt, options, prepare, edits.render_gaps)

    @runs_models
    @shows_options
    def inpaint(
        self,
        audio: Inputs,
        regions: Iterable[checks.Region],
        prompt: Prompts = None,
        **options: Unpack[Options],
    ) -> Returned:
        """The input, or each of a list, with new music in each (start, end) of `regions`."""
        unsuited = ["plan", "score", "form", "ending", "hits", "bars"]
        refuse(options, unsuited, "Inpainting fills a gap in its input")
        regions = list(regions) if isinstance(regions, Iterable) else regions

        def prepare(clip: Audio, form: Format) -> edits.EditInput:
            return edits.to_inpaint(clip, form, checks.checked_regions(regions, clip.seconds))

        return self._edit("inpaint", audio, prompt, options, prepare, edits.render_gaps)

    @runs_models
    @shows_options
    def vary(
        self,
        audio: Inputs,
        prompt: Prompts = None,
        strength: float = 0.5,
        **options: Unpack[Options],
    ) -> Returned:
        """The input's notes played anew: nearly the same at strength 0, a cover with a prompt."""
        checks.check_number("strength", strength, 0, 1)
        if options.get("bpm") is not None:
            raise ValueError("A variation keeps the input's rhythm, so it takes no bpm.")
        refuse(options, ARGUMENTS, "A variation keeps its input's notes")
        is_cover = strength and any(as_batch(prompt)) and arranges(self.components)
        idle = [name for name in LM_SETTINGS if options.get(name) is not None]
        if idle and not is_cover:
            warn(f"A variation keeps its input's tokens, so {' and '.join(idle)} can do nothing.")
        prepare = to_cover if is_cover else edits.to_vary
        render = partial(render_covers, strength=strength)
        return self._edit("vary", audio, prompt, options, prepare, render)

    @runs_models
    @shows_options
    def accompany(
        self,
        audio: Inputs,
        prompt: Prompts = None,
        *,
        mix: bool = False,
        **options: Unpack[Options],
    ) -> Returned:
        """New parts for the input, or for each of a list, on its beats and its chords.

        `parts` and `band` choose who plays. By default that is the prompt's band, without its lead.

        Args:
            mix: Add the input. Otherwise the result is the new parts alone.
        """
        check_accompanies(self.components)
        refuse(options, checks.SET_BY_A_RECORDING, "An accompaniment follows its input")
        render = partial(render_accompaniments, mix=mix)
        return self._edit("accompany", audio, prompt, options, to_accompany, render)

    def fit(
        self,
        audio: Inputs,
        seconds: float | None = None,
        *,
        loop: bool = False,
        bridge: bool = True,
        generator: torch.Generator | None = None,
    ) -> MeLoDyPipelineOutput:
        """The input, or each of a list, cut from its own bars to exactly `seconds`.

        Args:
            loop: Make a seamless loop, of about `seconds` if given.
            bridge: Let the model replace the second before a join, where no clean one exists.
            generator: For those bridges. Nothing else is random.
        """

        def inpainted(clip: Audio, region: checks.Region) -> Any:
            return self.inpaint(clip, [region], generator=generator)[0][0]

        return fit_each(split_inputs(audio), seconds, loop, inpainted if bridge else None)

    @runs_models
    @shows_options
    def stream(
        self, prompt: Prompt = None, chunk_seconds: float = 3.0, **options: Unpack[Options]
    ) -> MusicStream:
        """An endless iterator of (channels, N) arrays, whose `steer` changes the prompt."""
        checks.check_number("chunk_seconds", chunk_seconds, 1, 60)
        unsuited = ["plan", "score", "ending", "hits", "bars", "loudness", "like", "redo"]
        refuse(options, unsuited, "A stream never ends")
        request = self._check(prompt, options)
        if len(request.rows) != 1 or request.output_type != "np":
            raise ValueError(
                "A stream plays one waveform of one prompt, as NumPy arrays. Open one for each."
            )
        warn_of_idle_cues(request.rows[0].texts, 0, float("inf"))
        session, reference = self._begin(request)
        form = output_format(request, session.models, self._format)
        return MusicStream(session, request.rows[0], reference, chunk_seconds, form)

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
            texts, bpm = encoder.split_tempo(cues[0][1])
            if bpm:
                warn(f"Embeddings hold no tempo. Also pass bpm={bpm:g}.")
            if any(without_numbers(text) != text for text in texts):
                warn("Embeddings hold no length or chords. Also pass those as arguments.")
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
        check_reads_notes(self.lm.config, ["score"] * (options.get("score") is not None))
        need_plans = (*ARGUMENTS, "plan_guidance_scale")
        check_follows_plan(self.lm.config, [n for n in need_plans if options.get(n) is not None])
        defaults = defaults_of(self.config.defaults, self.dpd and self.dpd.config.student)
        request = check_request(prompt, options, defaults, edited, durations)
        check_request_fits(self.lm.config, request)
        if options.get("lm_passes") and not self.lm.config.note_tracks:
            warn("This checkpoint reads no notes, so lm_passes can do nothing.")
        check_precision(self.precision)
        self.check_components()
        return request

    def _check_piece(
        self,
        prompt: Prompts,
        durations: Any,
        loop: bool | None,
        options: Options,
        latents: Tensor | None = None,
    ) -> Request:
        for seconds in as_list(durations):
            if seconds is not None:
                checks.check_duration("audio_duration", seconds, bool(loop))
        if options.get("output_type") == "latent":
            refuse(options, ["loudness"], "A latent has no level")
        given, has_prompt, take = options, prompt is not None, None
        if options.get("like") is None:
            refuse(options, ["redo"], "Without like= there is no take to change")
        else:
            take = load_take(options["like"])
            prompt, loop, options = inherited(take, prompt, loop, options, self.snapshot())
        request = self._check(prompt, options, durations=durations)
        request = with_loops(request, loop, latents is not None or request.output_type == "latent")
        if take:
            request = with_take(request, take, has_prompt, given, self.snapshot())
            check_follows_plan(self.lm.config, ["like= with a plan"] * bool(take.plan))
        known = self.lm.config.instruments or []
        return replace(request, rows=[with_changed_score(row, known) for row in request.rows])

    def _edit(
        self,
        verb: str,
        audio: Inputs,
        prompt: Prompts,
        options: Options,
        prepare: Callable[[Audio, Format], edits.EditInput],
        render: Callable[..., Any],
    ) -> Returned:
        if options.get("output_type") == "latent":
            raise ValueError(
                'An edit keeps the input\'s samples, so it has no latents. Use output_type="np".'
            )
        refuse(options, ["like", "redo"], "An edit works on its input")
        sources = split_inputs(audio)
        request = self._check(prompt, options, sources)
        session, reference = self._begin(request)
        inputs, samples = [], 0.0
        for number, clip in enumerate(map(load_audio, sources), 1):
            form = output_format(request, session.models, self._format, clip)
            try:
                inputs.append(own := prepare(clip, form))
            except ValueError as error:
                raise ValueError(f"Input {number}: {error}") if sources[1:] else error from None
            size = max(own.format.size(own.seconds), clip.samples.size)
            samples += size * len(request.rows) / len(sources)
            checks.check_output_size(len(request.rows), samples)
        ready = edits.encode_edits(session.models, request.rows, inputs, reference)
        return self._render(verb, request, session, ready, render)

    def _begin(self, request: Request) -> tuple[Session, Reference | None]:
        def on_step(step: int, angle: Tensor, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
            assert request.callback is not None
            asked = {name: tensors[name] for name in request.callback_inputs}
            return request.callback(self, step, angle, asked) or {}

        snapshot = self.snapshot()
        encoder = prompt_encoder(self, snapshot)
        models = Models(
            name=snapshot.name,
            loras=snapshot.loras,
            encoder=encoder,
            semantic_tokenizer=self.semantic_tokenizer,
            lm=snapshot.lm,
            dpd=snapshot.dpd,
            codec=self.vae,
            widener=self.widener,
            scheduler=self.scheduler,
            device=encoder.device,
            precision=self.precision,
            arranger=self.arranger,
        )
        generators = [row.generator for row in request.rows]
        session = Session(models, request.settings, generators, request.callback and on_step)
        return session, Reference(models, request.reference) if request.reference else None

    def _render(
        self,
        verb: str,
        request: Request,
        session: Session,
        outputs: Sequence[Any],
        render: Callable[..., Any],
    ) -> Returned:
        bar_options = getattr(self, "_progress_bar_config", {})
        results = render_in_batches(render, session, outputs, bar_options)
        output = as_output(verb, request, session.models, results)
        self.maybe_free_model_hooks()
        return output if request.return_dict else (output.audios,)


def prompt_encoder(pipe: MeLoDyPipeline, snapshot: Snapshot | None = None) -> PromptEncoder:
    models = pipe.tokenizer, pipe.text_encoder, pipe.mulan
    is_adapted, reads_tempo = (snapshot or pipe.snapshot()).is_adapted, pipe.lm.config.beat_clock
    return PromptEncoder(*models, pipe._execution_device, pipe.planner, is_adapted, reads_tempo)
