"""Calling the pipeline for a visitor, and writing the Python that does the same."""

import math
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import torch

from melody_hf.demo import limits
from melody_hf.music.plan import Plan
from melody_hf.notices import collected
from melody_hf.pipeline.melody import MeLoDyPipeline
from melody_hf.pipeline.output import MeLoDyPipelineOutput
from melody_hf.sampling.settings import Settings, defaults_of

LONGEST_GPU_CALL = 120  # seconds
LAYER_PASSES = 5  # the mix, and each part


class Call(NamedTuple):
    """It can be pickled, and so can its callbacks."""

    verb: str
    arguments: dict[str, Any]
    seed: int
    seconds: float | None  # of new music, if that is known
    progress: Callable[[float], object]


class Performance(NamedTuple):
    outputs: dict[str, MeLoDyPipelineOutput]  # "mix", or each layer
    notices: list[str]


class Performer:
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
        self._perform = self._sample
        if on_gpu is not None:
            self._perform = on_gpu(duration=self._gpu_seconds)(self._sample)

    def perform(self, call: Call) -> Performance:
        with self.busy:
            outputs, notices = self._perform(call)
        return Performance(
            {n: MeLoDyPipelineOutput(**each) for n, each in outputs.items()}, notices
        )

    def python(self, verb: str, arguments: dict[str, Any], seed: int) -> str:
        """`arguments` has names in place of files. A plan is read from `plan.toml`."""
        shown = {n: "plan.toml" if isinstance(x, Plan) else x for n, x in arguments.items()}
        listed = ", ".join(f"{name}={value!r}" for name, value in shown.items())
        call = f"pipe{'' if verb == '__call__' else f'.{verb}'}({listed}, generator=seed)"
        saving = f"{call}.save('result.wav')"
        if verb == "layers":
            saving = f"for part, layer in {call}.items():\n    layer.save(f'{{part}}.wav')"
        lines = [
            "import torch",
            "from melody_hf import MeLoDyPipeline\n",
            f"pipe = MeLoDyPipeline.from_pretrained({self.pipe.name!r})",
            *([f"pipe.load_lora_weights({self.lora!r})"] if self.lora else []),
            f"seed = torch.Generator().manual_seed({seed})",
            saving,
        ]
        return "\n".join(lines)

    def _steps(self, call: Call) -> int:
        steps = call.arguments.get("num_inference_steps", self.defaults.num_inference_steps)
        return int(steps) * (LAYER_PASSES if call.verb == "layers" else 1)

    def _gpu_seconds(self, call: Call) -> int:
        """ZeroGPU's time limit for a call, which is also the quota that a visitor needs for it.

        A guess, on the safe side: more than two CPU cores take.
        """
        size = max(1.0, math.sqrt(self.pipe.dpd.num_parameters() / 12e6))
        work = max(0, call.seconds or limits.API_SECONDS) * size * (0.1 + 0.05 * self._steps(call))
        return min(LONGEST_GPU_CALL, math.ceil(10 + work))

    @limits.refusals()  # from ZeroGPU's process, only a `gr.Error` reaches us with its text
    def _sample(self, call: Call) -> tuple[dict[str, dict[str, Any]], list[str]]:
        """Takes and returns only what can be pickled."""
        call.progress(0)
        done, total = 0.0, self._steps(call) * self._checked_seconds(call)

        def report(pipe: MeLoDyPipeline, step: int, angle: Any, tensors: dict[str, Any]) -> None:
            nonlocal done
            done += tensors["latents"].shape[-1] * pipe.vae.hop_length / pipe.vae.sample_rate
            call.progress(min(1, done / total))

        verb, generator = getattr(self.pipe, call.verb), torch.Generator().manual_seed(call.seed)
        with collected() as notices:
            output = verb(**call.arguments, generator=generator, callback_on_step_end=report)
        outputs = output if call.verb == "layers" else {"mix": output}
        for each in outputs.values():
            for recipe in each.recipes:  # the callback changed nothing, so --like need not ask
                recipe["also"] = [name for name in recipe["also"] if name != "callback_on_step_end"]
        return {name: dict(each) for name, each in outputs.items()}, notices

    def _checked_seconds(self, call: Call) -> float:
        """A plan, a tune, a form or a loop's chords may make a piece of any length."""
        arguments = {n: x for n, x in call.arguments.items() if n != "callback_on_audio"}
        is_open = call.seconds is None or arguments.get("loop") or "plan" in arguments
        if not (is_open and self.pipe.lm.config.plan_tracks):
            return call.seconds or limits.USUAL_SECONDS
        with collected():  # they come again
            plan = self.pipe.plan(**arguments, generator=torch.Generator().manual_seed(call.seed))
        limits.check_length("This piece", plan.duration or 0)
        return plan.duration or limits.USUAL_SECONDS
