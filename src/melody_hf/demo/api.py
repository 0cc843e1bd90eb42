"""The four routes that make a clip.

Their parameters are the API's, and are named as the pipeline's are.
"""

import html
import re
import secrets
from pathlib import Path
from typing import Any

import gradio as gr
from PIL import Image

from melody_hf.audio.read import Audio
from melody_hf.checks import Region, check_count, check_number
from melody_hf.demo.limits import (
    UPLOAD_RATES,
    check_extension,
    checked_prompt,
    checked_seed,
    read_upload,
    refusals,
)
from melody_hf.demo.performer import Call
from melody_hf.demo.picture import spectrogram
from melody_hf.demo.studio import Studio

Result = tuple[str, Image.Image, str]  # the WAV file, its picture, and Python that makes the same
PROGRESS = gr.Progress()  # Gradio finds the request that it belongs to


class Api:
    def __init__(self, studio: Studio) -> None:
        self.studio, self.performer = studio, studio.performer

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
        sample_rate: int | None = None,
        channels: int | None = None,
        progress: gr.Progress = PROGRESS,
    ) -> Result:
        """Make music from a prompt, a reference clip, or both."""
        arguments = {
            "prompt": checked_prompt(prompt),
            "audio_duration": audio_duration,
            "bpm": bpm or None,
            "sample_rate": sample_rate,
            "channels": channels,
        }
        if sample_rate is not None:
            check_count("sample_rate", sample_rate, *UPLOAD_RATES)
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
        check_extension(clip.seconds, seconds)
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
            name: value
            for name, value in given.items()
            if value != getattr(self.performer.defaults, name)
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
        seed = checked_seed(seed)
        arguments = {name: value for name, value in arguments.items() if value is not None}
        self.studio.tidy()
        outputs, notices = self.performer.perform(
            Call(verb, arguments | clips, seed, seconds, progress)
        )
        for notice in notices:
            gr.Warning(html.escape(notice, quote=False))
        words = re.findall(r"[a-z0-9]+", arguments.get("prompt", "").lower())
        stem, output = "-".join(words)[:40].strip("-") or "music", outputs["mix"]
        # Only its visitor knows the name.
        (path,) = output.save(self.studio.shelf.folder / f"{stem}-{secrets.token_hex(8)}.wav")
        picture = spectrogram(Audio(output["audios"][0], output["sample_rate"]), changed)
        return str(path), picture, self.performer.python(verb, arguments, seed)
