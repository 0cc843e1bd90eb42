"""How near a clip comes to the training data: the best match of its spectrogram anywhere in a
training clip.

An embedder cannot tell a copy from another piece in the same style. A spectrogram with each band's
mean taken out keeps little of the timbre and all of the notes.
"""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from melody_hf.audio.spectra import log_mel
from melody_hf.evaluation.clips import Clip
from melody_hf.evaluation.musicality import SAMPLE_RATE, at_working_level

FFT_SIZE, HOP, BANDS = 4096, 960, 96
EXCERPT_FRAMES = 99
# Every frame may start a match, so that a copy lines up, but comparing every other one is enough.
STRIDE = 2
WINDOWS_AT_ONCE = 1024


def excerpt(audio: np.ndarray) -> Tensor:
    """(frames, bands): the middle four seconds, which are what is looked for."""
    frames = _spectrogram(audio)
    start = max(0, len(frames) - EXCERPT_FRAMES) // 2
    return frames[start : start + EXCERPT_FRAMES].clone()


def nearest(excerpts: Sequence[Tensor], training: Iterable[Clip]) -> list[tuple[float, str]]:
    """For each excerpt, its highest correlation with any stretch of a clip, and that clip."""
    length = min(map(len, excerpts))
    queries = _patterns(torch.stack([frames[:length].T for frames in excerpts]))
    best, names = torch.full((len(queries),), -torch.inf), np.full(len(queries), "", object)
    for clip in training:
        if len(frames := _spectrogram(clip.audio)) < length:
            continue
        for windows in frames.unfold(0, length, 1).split(WINDOWS_AT_ONCE):
            correlations = (_patterns(windows) @ queries.T).amax(0)
            names[(correlations > best).numpy()] = clip.name
            best = best.maximum(correlations)
    if not best.isfinite().all():
        raise ValueError(
            f"The training data has no readable clip of {length * HOP / SAMPLE_RATE:g} s. Name "
            "other data."
        )
    return list(zip(best.tolist(), names.tolist(), strict=True))


def _spectrogram(audio: np.ndarray) -> Tensor:
    return log_mel(torch.from_numpy(at_working_level(audio)), SAMPLE_RATE, FFT_SIZE, HOP, BANDS)


def _patterns(windows: Tensor) -> Tensor:
    """(count, bands, frames) -> unit rows.

    Silence gives zeros, where its rounding errors would match each other.
    """
    windows = windows[..., ::STRIDE]
    return F.normalize((windows - windows.mean(-1, keepdim=True)).flatten(1), eps=0.1)
