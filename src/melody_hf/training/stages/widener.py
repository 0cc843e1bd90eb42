"""The widener: the levels of the top octave and of the side, and where each band lies."""

from typing import Any, ClassVar

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from melody_hf.audio.resample import fit_length, resample
from melody_hf.audio.spectra import power, project, stft
from melody_hf.models import widener
from melody_hf.models.widener import NARROW_RATE, WIDE_RATE, MidSide, Widener
from melody_hf.presets import PRESETS
from melody_hf.training.cache import weights_id
from melody_hf.training.stage import Batch, Draw, NothingToLearnError, Recipe, Stage

CROPS = 4  # of each clip, which is slow to decode
POOLED = 8  # frames; a side's level matters, but not its fine detail
FLOOR = 1e-2  # a band's power about 70 dB under that of music at the working level
NARROWEST = 3e-3  # of the mid's power: a quieter side counts as none


class WidenerStage(Stage):
    """It learns from the clips that `prepare --stereo` kept in stereo."""

    name = "widener"
    components = ("widener",)
    blocks = ("ConvNeXtBlock",)
    recipes: ClassVar = {
        "paper": Recipe(32, 1e-3, 20_000, 1.0),
        "small": Recipe(6, 3e-3, 2000, 1.0, "muon"),
        "base": Recipe(6, 3e-3, 2000, 1.0, "muon"),
        "mini": Recipe(6, 3e-3, 2000, 1.0, "muon"),
        "tiny": Recipe(2, 5e-3, 20, 0.2, warmup_steps=2),
    }

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        if (self.pipe.vae.sample_rate, self.pipe.vae.channels) != (NARROW_RATE, 1):
            raise NothingToLearnError("A widener follows a codec that is mono at 24 kHz.")
        self.training_clips = self.training_clips[self.data.has_stereo(self.training_clips)]
        if not len(self.training_clips):
            raise NothingToLearnError(
                "The data has no stereo, so the widener has nothing to learn. Prepare stereo "
                "recordings with --stereo."
            )
        if not self.is_fine_tuning:
            sizes = PRESETS[self.pipe.config.preset].get("widener", {})
            self.pipe.register_modules(widener=Widener(**sizes))
        self.widener = self.pipe.widener
        self.loss_weights = {"top": 1.0, "side": 1.0, "pan": 5.0}

    def finish(self, rng: np.random.Generator) -> None:
        self.widener.register_to_config(weights_id=weights_id(self.widener))

    def example(self, draw: Draw) -> Batch:
        has_stereo = self.data.has_stereo(draw.clip)
        clip = draw.clip if has_stereo else draw.rng.choice(self.training_clips)
        rate, samples = self.data.stereo(int(clip)) or (0, np.zeros(0))
        step = 2 * widener.HOP * POOLED
        length = step * max(1, round(self.recipe.seconds * WIDE_RATE / step))
        own = round(length * rate / WIDE_RATE)
        starts = [draw.start(samples.shape[-1], own) for _ in range(CROPS)]
        crops = [resample(samples[:, at : at + own], rate, WIDE_RATE) for at in starts]
        wide = np.stack([fit_length(crop, length) for crop in crops])
        wide *= 10 ** (draw.rng.normal(0, 3) / 20)
        narrow = resample(wide.mean(1), WIDE_RATE, NARROW_RATE)
        return {"wide": torch.from_numpy(wide), "narrow": torch.from_numpy(narrow)}

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        left, right = stft(batch["wide"], 2 * widener.FFT_SIZE, 2 * widener.HOP).unbind(1)
        real = _measured(MidSide((left + right) / 2, (left - right) / 2))
        fake = _measured(self.widener.spectra(batch["narrow"]))
        # Nothing in a mono mix says which side is left, so either will do for a whole clip.
        pans = [
            (fake[2] - sign * real[2]).square().view(len(left) // CROPS, -1) for sign in (1, -1)
        ]
        return {
            "top": F.l1_loss(fake[0], real[0]),
            "side": F.l1_loss(fake[1], real[1]),
            "pan": torch.minimum(pans[0].mean(1), pans[1].mean(1)).mean(),
        }

    def compile_parts(self) -> None:
        self.widener.blocks.compile(dynamic=False)


def _measured(spectra: MidSide) -> tuple[Tensor, Tensor, Tensor]:
    """By band: the level of the top, that of the side against the mid, and the pan from -1 to 1."""
    mid, side = spectra
    filters = widener.band_filters()
    products = power(mid), power(side), mid.real * side.real + mid.imag * side.imag
    mids, sides, crossed = (project(each, filters) for each in products)
    top = (mids[..., -int(filters[widener.CROSSOVER :].any(0).sum()) :] + FLOOR).log()
    mids, sides, crossed = (x.unflatten(1, (-1, POOLED)).mean(2) for x in (mids, sides, crossed))
    return top, (sides / (mids + FLOOR) + NARROWEST).log(), 2 * crossed / (mids + sides + FLOOR)
