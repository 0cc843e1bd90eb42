"""Calling the pipeline for a visitor, and writing the Python that does the same."""

import math
import threading
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import torch

from melody_hf.demo import limits
from melody_hf.demo.orders import Call
from melody_hf.jobs.job import mix_layers
from melody_hf.notices import collected
from melody_hf.pipeline.melody import MeLoDyPipeline
from melody_hf.pipeline.output import MeLoDyPipelineOutput
from melody_hf.prompts.facts import read_facts
from melody_hf.sampling.settings import Settings, defaults_of

LONGEST_GPU_CALL = 120  # seconds
LAYER_PASSES = 5  # the mix, and each part
Outputs = dict[str, MeLoDyPipelineOutput]  # "mix", and each layer if there are any
Progress = Callable[[float], object]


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
        self._run = self._sample
        if on_gpu is not None:
            self._run = on_gpu(duration=self._gpu_seconds)(self._sample)

    def run(self, call: Call, progress: Progress) -> tuple[Outputs, list[str]]:
        """With the notices for the visitor. On ZeroGPU, the callbacks are pickled."""
        with self.busy:
            fields, notices = self._run(call, progress)
        outputs = {name: MeLoDyPipelineOutput(**each) for name, each in fields.items()}
        if call.method == "layers":
            outputs["mix"] = mix_layers(outputs)
        return outputs, notices

    def python(self, call: Call, names: Mapping[str, str]) -> str:
        """`names` stand in for the files. A plan is read from `plan.toml`."""
        shown = {"plan": "plan.toml", **names}
        values = {name: shown.get(name, value) for name, value in call.arguments.items()}
        listed = ", ".join(f"{name}={value!r}".removesuffix(".0") for name, value in values.items())
        method = "" if call.method == "__call__" else f".{call.method}"
        result = f"pipe{method}({listed}, generator=seed)"
        saving = f"{result}.save('result.wav')"
        if call.method == "layers":
            saving = f"for part, layer in {result}.items():\n    layer.save(f'{{part}}.wav')"
        lines = [
            "import torch",
            "from melody_hf import MeLoDyPipeline\n",
            f"pipe = MeLoDyPipeline.from_pretrained({self.pipe.name!r})",
            *([f"pipe.load_lora_weights({self.lora!r})"] if self.lora else []),
            f"seed = torch.Generator().manual_seed({call.seed})",
            saving,
        ]
        return "\n".join(lines)

    def _steps(self, call: Call) -> int:
        steps = call.arguments.get("num_inference_steps", self.defaults.num_inference_steps)
        return int(steps) * (LAYER_PASSES if call.method == "layers" else 1)

    def _gpu_seconds(self, call: Call, _: Progress) -> int:
        """ZeroGPU's time limit for a call, which is also the quota that a visitor needs for it.

        A guess, on the safe side: more than two CPU cores take.
        """
        size = max(1.0, math.sqrt(self.pipe.dpd.num_parameters() / 12e6))
        work = max(0, call.seconds or limits.API_SECONDS) * size * (0.1 + 0.05 * self._steps(call))
        return min(LONGEST_GPU_CALL, math.ceil(10 + work))

    def _sample(self, call: Call, progress: Progress) -> tuple[dict[str, Any], list[str]]:
        """Takes and returns only what can be pickled."""
        files = [each for each in call.arguments.values() if isinstance(each, Path)]
        # From ZeroGPU's process, only a `gr.Error` reaches us with its text.
        with limits.refusals(*files), collected() as notices:
            outputs = self._outputs(call, progress)
        for each in outputs.values():
            for recipe in each.recipes or ():  # the callback changed nothing: --like need not ask
                recipe["also"] = [name for name in recipe["also"] if name != "callback_on_step_end"]
        fields = {name: dict(each) for name, each in outputs.items()}
        return fields, limits.for_visitors(notices, *files)

    def _outputs(self, call: Call, progress: Progress) -> Outputs:
        progress(0)
        done, total = 0.0, self._steps(call) * self._checked_seconds(call)

        def report(pipe: MeLoDyPipeline, step: int, angle: Any, tensors: dict[str, Any]) -> None:
            nonlocal done
            done += tensors["latents"].shape[-1] * pipe.vae.hop_length / pipe.vae.sample_rate
            progress(min(1, done / total))

        method = getattr(self.pipe, call.method)
        generator = torch.Generator().manual_seed(call.seed)
        output = method(**call.arguments, generator=generator, callback_on_step_end=report)
        return output if call.method == "layers" else {"mix": output}

    def _checked_seconds(self, call: Call) -> float:
        """A plan, a tune, a form or a loop's chords may make a piece of any length."""
        arguments = {n: x for n, x in call.arguments.items() if n != "callback_on_audio"}
        is_loop = arguments.get("loop") or read_facts({arguments.get("prompt", ""): 1}).loop
        is_open = not call.changed and (call.seconds is None or is_loop or "plan" in arguments)
        if not (is_open and self.pipe.lm.config.plan_tracks):
            return call.seconds or limits.USUAL_SECONDS
        with collected():  # they come again
            plan = self.pipe.plan(**arguments, generator=torch.Generator().manual_seed(call.seed))
        limits.check_length("This piece", plan.duration or 0)
        return plan.duration or limits.USUAL_SECONDS
