"""Calling the pipeline for a visitor."""

import math
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch

from melody_hf.checks import check_count
from melody_hf.demo import limits
from melody_hf.demo.listing import python_of
from melody_hf.demo.orders import Call
from melody_hf.jobs.job import mix_layers
from melody_hf.jobs.rehearsal import request_of
from melody_hf.music.plan import Plan
from melody_hf.notices import collected
from melody_hf.pipeline.melody import MeLoDyPipeline
from melody_hf.pipeline.output import MeLoDyPipelineOutput
from melody_hf.pipeline.request import Row
from melody_hf.sampling.settings import Settings, defaults_of

# ZeroGPU charges 1.5 times the seconds that are asked for, and an anonymous visitor has 120 a day.
LONGEST_GPU_CALL = 80
LAYER_PASSES = 5  # the mix, and each part
CALLBACK = "callback_on_step_end"
UNSHAPING = {"key", "time_signature", "ending", "parts", "band"}  # these leave the length alone
Outputs = dict[str, MeLoDyPipelineOutput]  # "mix", and each layer if there are any
Progress = Callable[[float], object]  # it may raise a ValueError, to stop the work


class PipelineRunner:
    """`on_gpu` is `spaces.GPU` on ZeroGPU, which calls the models in another process."""

    def __init__(
        self,
        pipe: MeLoDyPipeline,
        lora: str | None = None,
        on_gpu: Callable[..., Any] | None = None,
    ) -> None:
        self.pipe, self.busy = pipe, threading.Lock()
        self.lora = Path(lora).resolve().name if lora and Path(lora).exists() else lora
        self.defaults = Settings(**defaults_of(pipe.config.defaults, pipe.dpd.config.student))
        self._run: Callable[[Call, Progress], tuple[Any, list[str]]] = self._sample
        if on_gpu is not None:
            self._run = on_gpu(duration=self.gpu_seconds)(self._sample)

    def checked(self, call: Call) -> Call:
        """Raises all that the pipeline would refuse before a model runs, and what is over a limit.

        A piece comes back with its length, if that is known by then.
        """
        if call.method == "fit":  # which has no request
            return call
        arguments = call.arguments | {"generator": generator_of(call)}
        try:
            request = request_of(self.pipe, call.method, arguments)
        except ValueError as error:
            raise ValueError(limits.without_paths(str(error), *call.files)) from None
        row, steps = request.rows[0], request.settings.num_inference_steps
        call = call._replace(steps=steps)
        if "like" in call.arguments:  # whose recipe anyone may have written
            check_count("The take's number of steps", steps, 1, limits.STEPS)
            texts = (text for _, blend in row.texts for text in blend)
            limits.checked_text("".join(texts), "The take's prompt")
            limits.checked_text("".join(row.negative), "The take's negative prompt")
        if row.constraints.melody:
            limits.check_tune(row.constraints.melody)
        if "audio" not in call.arguments:
            limits.check_length("The piece", row.stated_seconds or 0)
            call = call._replace(seconds=self._known_seconds(row))
        _check_copies(call, call.seconds or 0)
        return call

    def run(self, call: Call, progress: Progress) -> tuple[Outputs, list[str]]:
        """Of a `checked` call, with its notices. On ZeroGPU, the callbacks are pickled."""
        with self.busy:
            fields, notices = self._run(call, progress)
        outputs = {name: MeLoDyPipelineOutput(**each) for name, each in fields.items()}
        if call.method == "layers":
            outputs["mix"] = mix_layers(outputs)
        if call.copies > 1:
            outputs["mix"] = outputs["mix"].take(0)
            notices.append(f"Of the {call.copies} takes, this is the closest to the prompt.")
        return outputs, notices

    def plan(self, call: Call, progress: Progress) -> tuple[Plan, list[str]]:
        """Likewise, for the method `plan`."""
        with self.busy:
            return self._run(call, progress)

    def python(self, call: Call, names: Mapping[str, str]) -> str:
        return python_of(call, self.pipe.name, self.lora, names)

    def gpu_seconds(self, call: Call, _: Progress) -> int:
        """ZeroGPU's time limit for a call, which also sets the quota that a visitor needs for it.

        A guess: a few seconds to start, and a little more than two CPU cores take.
        """
        size = max(1.0, math.sqrt(self.pipe.dpd.num_parameters() / 12e6))
        new = self._passes(call) * (call.seconds or limits.GUESSED_SECONDS)
        work = size * new * (0.04 + 0.015 * call.steps) + 0.03 * call.source_seconds
        return min(LONGEST_GPU_CALL, math.ceil(4 + work))

    def _known_seconds(self, row: Row) -> float | None:
        """A tune, a form or chords may make a piece of any length, and a loop outlast its own."""
        own, facts, seconds = row.constraints, row.facts, row.stated_seconds
        is_written = own.score or (own.plan and own.plan.sections)
        is_shaped = {*own.named} - UNSHAPING or facts.bars or facts.chords or facts.dynamics
        is_open = is_shaped and (not seconds or (row.loop and not is_written))
        if is_open and self.pipe.lm.config.plan_tracks:
            return None
        return seconds or limits.USUAL_SECONDS

    def _passes(self, call: Call) -> int:
        return LAYER_PASSES if call.method == "layers" else call.copies

    def _sample(self, call: Call, progress: Progress) -> tuple[Any, list[str]]:
        """Takes and returns only what can be pickled."""
        # From ZeroGPU's process, only a `gr.Error` reaches us with its text.
        with limits.refusals(*call.files), collected() as notices:
            if call.method == "plan":
                return self._planned(call), limits.for_visitors(notices, *call.files)
            outputs = self._outputs(call, progress)
        for each in outputs.values():
            for recipe in each.recipes or ():  # the callback changed nothing: --like need not ask
                for field in recipe.keys() & {"also", "changed"}:
                    recipe[field] = [name for name in recipe[field] if name != CALLBACK]
        fields = {name: dict(each) for name, each in outputs.items()}
        return fields, limits.for_visitors(notices, *call.files)

    def _outputs(self, call: Call, progress: Progress) -> Outputs:
        progress(0)
        seconds = call.seconds or self._planned_seconds(call)
        done, total = 0.0, call.steps * self._passes(call) * seconds

        def report(pipe: MeLoDyPipeline, step: int, angle: Any, tensors: dict[str, Any]) -> None:
            nonlocal done
            done += tensors["latents"].shape[-1] * pipe.vae.hop_length / pipe.vae.sample_rate
            progress(min(1, done / total))

        arguments = call.arguments | ({} if call.method == "fit" else {CALLBACK: report})
        output = getattr(self.pipe, call.method)(**arguments, generator=generator_of(call))
        return output if call.method == "layers" else {"mix": output}

    def _planned_seconds(self, call: Call) -> float:
        with collected():  # they come again
            seconds = self._planned(call).duration or limits.USUAL_SECONDS
        _check_copies(call, seconds)
        return seconds

    def _planned(self, call: Call) -> Plan:
        unplanned = ("callback_on_audio", "num_waveforms_per_prompt")
        arguments = {name: x for name, x in call.arguments.items() if name not in unplanned}
        plan = self.pipe.plan(**arguments, generator=generator_of(call))
        limits.check_length("This piece", plan.duration or 0)
        return plan


def _check_copies(call: Call, seconds: float) -> None:
    if call.copies > 1:
        limits.check_length(f"The {call.copies} takes together", call.copies * seconds)


def generator_of(call: Call) -> torch.Generator | None:
    return None if call.seed is None else torch.Generator().manual_seed(call.seed)
