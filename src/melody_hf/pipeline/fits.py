"""Fitted recordings as the pipeline's output."""

import os
from typing import Any

from melody_hf import checks
from melody_hf.audio.blocks import stack
from melody_hf.audio.read import load_audio
from melody_hf.files import user_path
from melody_hf.fitting.fit import Bridge, check_fit, fit_recording
from melody_hf.pipeline.output import MeLoDyPipelineOutput


def fit_each(
    sources: list[Any], seconds: float | None, loop: bool, bridge: Bridge | None
) -> MeLoDyPipelineOutput:
    check_fit(seconds, loop)
    clips, fits, paths, size = [], [], [], 0.0
    for source in sources:
        audio, is_file = load_audio(source), isinstance(source, str | os.PathLike)
        size += (seconds or audio.seconds) * audio.sample_rate * len(audio.samples)
        checks.check_output_size(len(sources), size)
        clip, fit = fit_recording(audio, seconds, loop, bridge, source if is_file else "the audio")
        clips.append(clip)
        fits.append(fit)
        paths += [user_path(source).absolute()] if is_file else []
    audios: Any = [clip.samples for clip in clips]
    rates = [clip.sample_rate for clip in clips]
    if len({(clip.samples.shape, clip.sample_rate) for clip in clips}) == 1:
        audios = stack(audios)
    return MeLoDyPipelineOutput(
        audios=audios,
        sample_rate=rates[0] if len(set(rates)) == 1 else rates,
        inputs=paths,
        loop_starts=[0] * len(clips) if loop else None,
        sources=[clip.markup for clip in clips],
        fits=fits,
    )
