"""Fitted recordings as the pipeline's output."""

from typing import Any

import numpy as np

from melody_hf import checks
from melody_hf.fitting.fit import Bridge, check_fit, fit_recording
from melody_hf.fitting.recording import Recording
from melody_hf.pipeline.output import MeLoDyPipelineOutput


def fit_each(
    sources: list[Any], seconds: float | None, loop: bool, bridge: Bridge | None
) -> MeLoDyPipelineOutput:
    check_fit(seconds, loop)
    clips, fits, paths, size = [], [], [], 0.0
    for recording in map(Recording, sources):
        size += (seconds or recording.seconds) * recording.rate * recording.channels
        checks.check_output_size(len(sources), size)
        clip, fit = fit_recording(recording, seconds, loop, bridge)
        clips.append(clip)
        fits.append(fit)
        paths += [recording.path.absolute()] if recording.path else []
    audios: Any = [clip.samples for clip in clips]
    rates = [clip.sample_rate for clip in clips]
    if len({(clip.samples.shape, clip.sample_rate) for clip in clips}) == 1:
        audios = audios[0][None] if len(audios) == 1 else np.stack(audios)
    return MeLoDyPipelineOutput(
        audios=audios,
        sample_rate=rates[0] if len(set(rates)) == 1 else rates,
        inputs=paths,
        loop_starts=[0] * len(clips) if loop else None,
        sources=[clip.markup for clip in clips],
        fits=fits,
    )
