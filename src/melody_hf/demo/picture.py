"""The spectrogram of a result.

Pillow draws it: a matplotlib figure holds megabytes until the next full collection.
"""

import math

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.ticker import MaxNLocator
from PIL import Image, ImageDraw, ImageFont

from melody_hf.audio.channels import to_mono
from melody_hf.audio.loudness import gain_to_working_level
from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.audio.read import Audio
from melody_hf.audio.spectra import log_mel
from melody_hf.checks import Region
from melody_hf.threads import half_of_the_threads

INK = "#858b98"  # readable on the light page and on the dark one
MARK = "#22d3ee"  # not in the colour map
SIZE, LEFT, TOP, WIDTH, HEIGHT = (900, 330), 80, 8, 784, 280
STRIP_WIDTH = 1200
FFT_SIZE, DARKEST, BRIGHTEST = 2048, -2.5, 5.5


@half_of_the_threads()
def spectrogram(audio: Audio, changed: Region | None = None) -> Image.Image:
    """On a transparent ground, with a frame around the seconds that `changed`."""
    seconds = audio.samples.shape[-1] / audio.sample_rate
    picture = Image.new("RGBA", SIZE)
    picture.paste(_bands(to_mono(audio), WIDTH).resize((WIDTH, HEIGHT)), (LEFT, TOP))
    draw, font = ImageDraw.Draw(picture), ImageFont.load_default(22)
    for hertz, label in ((250, "250 Hz"), (1000, "1 kHz"), (4000, "4 kHz")):
        draw.text((LEFT - 6, TOP + HEIGHT * (1 - _height(hertz))), label, INK, font, anchor="rm")
    for tick in MaxNLocator(7, steps=[1, 2, 5, 10]).tick_values(0, seconds):
        if tick <= seconds:
            x = LEFT + WIDTH * tick / seconds
            draw.line((x, TOP + HEIGHT, x, TOP + HEIGHT + 6), INK, 2)
            draw.text((x, TOP + HEIGHT + 12), f"{tick:g} s", INK, font, anchor="mt")
    if changed:
        start, end = (LEFT + WIDTH * edge / seconds for edge in changed)
        middle = (start + end) / 2
        draw.rectangle((start - 2, TOP - 2, end + 2, TOP + HEIGHT + 2), outline=MARK, width=5)
        draw.rectangle((middle - 28, TOP, middle + 28, TOP + 26), MARK)
        draw.text((middle, TOP + 11), "new", "black", font, anchor="mm")
    return picture


def strip(audio: Audio) -> Image.Image:
    """With no axes: the page draws over it."""
    return _bands(to_mono(audio), STRIP_WIDTH).convert("RGB")


def _bands(mono: np.ndarray, width: int) -> Image.Image:
    mono = np.pad(mono * gain_to_working_level(mono), (0, max(0, FFT_SIZE - len(mono))))
    levelled = torch.from_numpy(mono)
    hop = min(FFT_SIZE, max(120, len(mono) // width))
    levels = log_mel(levelled, ANALYSIS_RATE, FFT_SIZE, hop, bands=128).T.flip(0).numpy()
    brightness = (levels - DARKEST) / (BRIGHTEST - DARKEST)
    return Image.fromarray(colormaps["magma"](brightness, bytes=True))


def _height(hertz: float) -> float:
    low, place, high = (math.log1p(value / 700) for value in (20, hertz, ANALYSIS_RATE / 2))
    return (place - low) / (high - low)
