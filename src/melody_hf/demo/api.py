"""The four verbs that make a clip.

Their parameters are the API's, and are named as the pipeline's are.
"""

import math
import re
import secrets
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gradio as gr
import torch
from PIL import Image

from melody_hf.audio.read import Audio
from melody_hf.checks import Region, check_count, check_number
from melody_hf.demo.limits import checked_prompt, read_upload, refusals
from melody_hf.demo.picture import spectrogram
from melody_hf.pipeline.melody import MeLoDyPipeline
from melody_hf.pipeline.output import MeLoDyPipelineOutput
from melody_hf.sampling.settings import Settings

Result = tuple[str, Image.Image, str]  # the WAV file, its picture, and Python that makes the same
LONGEST_GPU_CALL = 120  # seconds
PROGRESS = gr.Progress()  # Gradio finds the request that it belongs to


class Studio:
    """`on_gpu` is `spaces.GPU` on ZeroGPU, which calls the models in another process."""

    def __init__(
        self,
        pipe: MeLoDyPipeline,
        folder: Path,
        lora: str | None = None,
        on_gpu: Callable[..., Any] | None = None,
    ) -> None:
        self.pipe, self.folder = pipe, folder
        self.lora = Path(lora).resolve().name if lora and Path(lora).exists() else lora
        self.defaults = Settings(**pipe.config.defaults or {})
        self._perform = self._sample
        if on_gpu is not None:
            self._perform = on_gpu(duration=self._gpu_seconds)(self._sample)

    @refusals()
    def generate(
        self,
        prompt: str | None = None,
        audio_duration: float = 10,
        bpm: float | None = None,
        loop: bool = False,
        reference_audio: str | None = None,
        seed: int | None = None,
        negative_prompt: str | None = None,
        num_inference_steps: int | None = None,
        guidance_scale: float | None = None,
        temperature: float | None = None,
        progress: gr.Progress = PROGRESS,
    ) -> Result:
        """Make music from a prompt, a reference clip, or both."""
        arguments = {
            "prompt": checked_prompt(prompt),
            "audio_duration": audio_duration,
            "bpm": bpm or None,
        }
        arguments |= self._options(
            negative_prompt, num_inference_steps, guidance_scale, temperature
        )
        clips = {"reference_audio": read_upload(reference_audio)} if reference_audio else {}
        arguments |= {
            "loop": loop or None,
            "reference_audio": reference_audio and Path(reference_audio).name,
        }
        return self._make("__call__", arguments, clips, seed, audio_duration, progress)

    @refusals()
    def extend(
        self,
        audio: str,
        prompt: str | None = None,
        seconds: float = 10,
        seed: int | None = None,
        negative_prompt: str | None = None,
        num_inference_steps: int | None = None,
        guidance_scale: float | None = None,
        temperature: float | None = None,
        progress: gr.Progress = PROGRESS,
    ) -> Result:
        """Return the clip with more music after it."""
        clip = read_upload(audio)
        arguments = {
            "audio": Path(audio).name,
            "prompt": checked_prompt(prompt),
            "seconds": seconds,
        }
        arguments |= self._options(
            negative_prompt, num_inference_steps, guidance_scale, temperature
        )
        added = clip.seconds, clip.seconds + seconds
        return self._make("extend", arguments, {"audio": clip}, seed, seconds, progress, added)

    @refusals()
    def inpaint(
        self,
        audio: str,
        prompt: str | None = None,
        start: float = 3,
        end: float = 6,
        seed: int | None = None,
        negative_prompt: str | None = None,
        num_inference_steps: int | None = None,
        guidance_scale: float | None = None,
        temperature: float | None = None,
        progress: gr.Progress = PROGRESS,
    ) -> Result:
        """Return the clip with new music from `start` to `end`, in seconds."""
        clip = read_upload(audio)
        check_number("The start", start, 0)
        check_number("The end", end, 0)
        arguments = {
            "audio": Path(audio).name,
            "regions": [(start, end)],
            "prompt": checked_prompt(prompt),
        }
        arguments |= self._options(
            negative_prompt, num_inference_steps, guidance_scale, temperature
        )
        return self._make(
            "inpaint", arguments, {"audio": clip}, seed, end - start, progress, (start, end)
        )

    @refusals()
    def vary(
        self,
        audio: str,
        prompt: str | None = None,
        strength: float = 0.5,
        seed: int | None = None,
        negative_prompt: str | None = None,
        num_inference_steps: int | None = None,
        guidance_scale: float | None = None,
        temperature: float | None = None,
        progress: gr.Progress = PROGRESS,
    ) -> Result:
        """Play the clip's notes anew; with a prompt, in another sound."""
        clip = read_upload(audio)
        arguments = {
            "audio": Path(audio).name,
            "prompt": checked_prompt(prompt),
            "strength": strength,
        }
        arguments |= self._options(
            negative_prompt, num_inference_steps, guidance_scale, temperature
        )
        return self._make(
            "vary", arguments, {"audio": clip}, seed, clip.seconds, progress, (0, clip.seconds)
        )

    def _options(
        self,
        negative: str | None,
        steps: int | None,
        guidance: float | None,
        temperature: float | None,
    ) -> dict[str, Any]:
        """Only what differs from the checkpoint's defaults, which keeps the Python short."""
        given = {
            "num_inference_steps": steps,
            "guidance_scale": guidance,
            "temperature": temperature,
        }
        changed = {
            name: value for name, value in given.items() if value != getattr(self.defaults, name)
        }
        return {"negative_prompt": checked_prompt(negative), **changed}

    def _make(
        self,
        verb: str,
        arguments: dict[str, Any],
        clips: dict[str, Audio],
        seed: int | None,
        seconds: float,
        progress: gr.Progress,
        changed: Region | None = None,
    ) -> Result:
        """`arguments` are as the visitor would write them, and `clips` stand in for the file names
        among them.
        """
        seed = secrets.randbelow(2**31) if seed in (None, "") else seed
        check_count("The seed", seed, 0)
        check_number("The seed", seed, 0, 2**53)  # a browser rounds anything larger
        arguments = {name: value for name, value in arguments.items() if value is not None}
        output = MeLoDyPipelineOutput(
            **self._perform(verb, arguments | clips, seed, seconds, progress)
        )
        stem = (
            "-".join(re.findall(r"[a-z0-9]+", arguments.get("prompt", "").lower()))[:40].strip("-")
            or "music"
        )
        # Only its visitor knows the name.
        (path,) = output.save(self.folder / f"{stem}-{secrets.token_hex(8)}.wav")
        picture = spectrogram(Audio(output["audios"][0], output["sample_rate"]), changed)
        return str(path), picture, self._python(verb, arguments, seed)

    def _gpu_seconds(
        self, verb: str, arguments: dict[str, Any], seed: int, seconds: float, *_: Any
    ) -> int:
        """ZeroGPU's time limit for a call, which is also the quota that a visitor needs for it.

        A guess, on the safe side: about twice what two CPU cores take with `melody-mini`.
        """
        steps = arguments.get("num_inference_steps", self.defaults.num_inference_steps)
        size = max(1.0, math.sqrt(self.pipe.dpd.num_parameters() / 5e6))
        return min(LONGEST_GPU_CALL, math.ceil(10 + max(0, seconds) * size * (0.2 + 0.05 * steps)))

    @refusals()  # from ZeroGPU's process, only a `gr.Error` reaches the visitor with its text
    def _sample(
        self, verb: str, arguments: dict[str, Any], seed: int, seconds: float, progress: gr.Progress
    ) -> dict[str, Any]:
        """Takes and returns only what can be pickled."""
        steps, frames = arguments.get("num_inference_steps", self.defaults.num_inference_steps), 0

        def report(
            pipe: MeLoDyPipeline, step: int, angle: torch.Tensor, tensors: dict[str, torch.Tensor]
        ) -> None:
            nonlocal frames
            frames += tensors["latents"].shape[-1]
            progress(
                min(1, frames * pipe.vae.hop_length / pipe.vae.sample_rate / steps / seconds),
                desc="Rendering",
            )

        progress(0, desc="Composing")
        generator = torch.Generator().manual_seed(seed)
        return dict(
            getattr(self.pipe, verb)(**arguments, generator=generator, callback_on_step_end=report)
        )

    def _python(self, verb: str, arguments: dict[str, Any], seed: int) -> str:
        listed = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
        lines = [
            "import torch",
            "from melody_hf import MeLoDyPipeline\n",
            f"pipe = MeLoDyPipeline.from_pretrained({self.pipe.name!r})",
            *([f"pipe.load_lora_weights({self.lora!r})"] if self.lora else []),
            f"seed = torch.Generator().manual_seed({seed})",
            f"pipe{'' if verb == '__call__' else f'.{verb}'}({listed}, "
            "generator=seed).save('result.wav')",
        ]
        return "\n".join(lines)
