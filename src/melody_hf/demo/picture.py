"""The spectrogram of a result."""

import io
import math

import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image

from melody_hf.audio.read import Audio
from melody_hf.audio.spectra import log_mel
from melody_hf.models.mulan import SAMPLE_RATE
from melody_hf.pipeline.checks import Region
from melody_hf.pipeline.conditioning import gain_to_working_level, to_mono

INK = "#858b98"  # readable on the light page and on the dark one
MARK = "#22d3ee"  # not in the colour map
COLUMNS = 1000


def spectrogram(audio: Audio, changed: Region | None = None) -> Image.Image:
    """On a transparent ground, with a frame around the seconds that `changed`."""
    mono = to_mono(audio)
    levelled = torch.from_numpy(np.pad(mono * gain_to_working_level(mono), (0, max(0, 2048 - len(mono)))))
    hop = min(2048, max(120, len(mono) // COLUMNS))
    bands = log_mel(levelled, SAMPLE_RATE, size=2048, hop=hop, bands=128).T.numpy()
    seconds = audio.samples.shape[-1] / audio.sample_rate

    figure = Figure(figsize=(6, 2.2), dpi=150)
    axes = figure.add_axes((0.085, 0.13, 0.885, 0.85))
    axes.imshow(bands, origin="lower", aspect="auto", extent=(0, seconds, 0, 1), cmap="magma", vmin=-2.5, vmax=5.5)
    axes.set_yticks([_height(hertz) for hertz in (250, 1000, 4000)], ["250", "1 k", "4 k"])
    axes.xaxis.set_major_formatter("{x:g} s")
    axes.tick_params(colors=INK, labelsize=11)
    axes.set_frame_on(False)
    if changed:
        axes.axvspan(*changed, fill=False, edgecolor=MARK, linewidth=2.5, clip_on=False)
        label = {"facecolor": MARK, "linewidth": 0, "pad": 2}
        axes.text(sum(changed) / 2, 0.97, "new", ha="center", va="top", fontsize=11, bbox=label)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="tiff", transparent=True)  # uncompressed, since Gradio encodes it again
    figure.clear()  # its cycles would hold the arrays until the next full collection
    return Image.open(buffer).copy()


def _height(hertz: float) -> float:
    low, place, high = (math.log1p(value / 700) for value in (20, hertz, SAMPLE_RATE / 2))
    return (place - low) / (high - low)
