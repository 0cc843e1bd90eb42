"""DPD: the multi-chunk velocity loss of the paper's Eq. 6."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.checks import check_count
from melody_hf.models.dpd import DualPathDiffusionModel
from melody_hf.models.dpd.blocks import DualPathBlock
from melody_hf.notices import warn
from melody_hf.scheduler import chunk_angles
from melody_hf.training.stage import Batch, Draw, Recipe, Stage, collate
from melody_hf.training.windows import Windows, added_tracks, embed_centres, masked_mean

CHUNKS = 4
SHORT_CROPS = 3
TIMBRE_SHARE, TIMBRE_TOKENS = 0.4, (25, 200)  # of the windows; the least and the most of one
MINI_WINDOWS = {"text_share": 0.6, "whole_every": 4}
SMALL_WINDOWS = MINI_WINDOWS | {"corruption": 0.04}
# Where a token and the notes disagree, it must learn to follow the notes.
BASE_WINDOWS = {"text_share": 0.6, "corruption": 0.15}
BASE_TEACHER = BASE_WINDOWS | {"lean_to_noise": 0.5}
BASE_STUDENT = BASE_WINDOWS | {"whole_every": 2}
# Four independent angles almost never give what sampling meets, so these are mixed in.
SHARES = {"chunks": 0.1, "whole": 0.5, "continuation": 0.25, "inpainting": 0.15}


def draw_angles(
    draw: Draw, count: int, frames_per_token: int, kind: str, lean: float = 0.0
) -> Tensor:
    """(1, L): each frame's angle. Known frames are at exactly zero.

    One angle for all new frames has a density that grows as its power `lean`.
    """
    if kind == "chunks":
        drawn = torch.tensor(draw.rng.uniform(0, math.pi / 2, (1, CHUNKS))).float()
        return chunk_angles(drawn, count * frames_per_token)
    first = 0 if kind == "whole" else int(draw.rng.random() ** 1.5 * 0.75 * count)
    last = count - int(draw.rng.random() * 0.5 * (count - first)) if kind == "inpainting" else count
    angles = torch.zeros(1, count * frames_per_token)
    angle = math.pi / 2 * draw.rng.random() ** (1 / (1 + lean))
    angles[:, first * frames_per_token : last * frames_per_token] = angle
    return angles


def rebuilt(config: Mapping[str, Any], **changes: Any) -> DualPathDiffusionModel:
    """An untrained DPD with `changes` to its config."""
    fields = {name: value for name, value in config.items() if not name.startswith("_")}
    return DualPathDiffusionModel(**fields | {"trained_with": None} | changes)


def with_student(
    dpd: DualPathDiffusionModel, student: dict[str, float] | None
) -> DualPathDiffusionModel:
    """The same weights, with or without the mark that a distilled model has."""
    changed = rebuilt(dpd.config, student=student, trained_with=dpd.config.trained_with)
    changed.load_state_dict(dpd.state_dict(), strict=False)
    return changed


def compile_blocks(dpd: DualPathDiffusionModel) -> None:
    for block in dpd.blocks:
        assert isinstance(block, DualPathBlock)
        coarse = block.coarse
        if coarse.cross_attention is None:  # whose rows would change the graph
            block.compile(dynamic=False)
            continue
        for part in coarse.self_attention, coarse.cross_attention, coarse.feed_forward, block.fine:
            part.compile(dynamic=False)


class DiffusionStage(Stage):
    """Options:
    text_share: the share of prompts that come from a clip's texts, and not from its audio.
    window_prompts: embed each window's own audio, and not its whole clip's.
    only_chunks: draw the paper's four independent angles for every window.
    whole_every: only every n-th step takes whole windows; the others, thirds of them.
    sample_latents: draw the latents from the VAE's posterior, in place of taking its mean.
    plain_blocks: start an untrained DPD without `near_identity`.
    estimate_plans: for a model that follows a plan, find the key and chords of clips with none.
    repeat_unplanned: draw clips that came with no plan, such as the few recordings in a rendered
        corpus, this many times as often as the others.
    plan_tracks: start an untrained DPD that follows a plan, at any size. The LM needs it too.
    note_tracks: likewise, one that also plays a score's notes.
    lean_to_noise: draw large angles more often, where the music is decided; 0 is evenly.
    corruption: the most of the tokens that are swapped for others, to learn to mend the LM's slips.
    """

    name = "dpd"
    components = ("dpd",)
    sources = ("semantic_tokenizer", "mulan", "vae")
    kinds: ClassVar = SHARES
    outdates_student: ClassVar = True
    blocks = ("FinePath", "SelfAttention", "FeedForward")
    recipes: ClassVar = {
        "paper": Recipe(96, 5e-4, 400_000, 10.0, warmup_steps=2000, ema_decay=0.9999),
        "large": Recipe(
            64, 3e-4, 200_000, 10.0, warmup_steps=2000, ema_decay=0.9995, options=SMALL_WINDOWS
        ),
        "mini": Recipe(5, 3e-3, 6000, 10.0, "muon", options=MINI_WINDOWS),
        "small": Recipe(
            12, 2e-3, 50_000, 10.0, "muon", options=SMALL_WINDOWS | {"lean_to_noise": 0.5}
        ),
        "base": Recipe(12, 2e-3, 100_000, 10.0, "muon", 100, 0.05, options=BASE_TEACHER),
        "tiny": Recipe(4, 5e-3, 20, 2.0, warmup_steps=2, options={"text_share": 0.5}),
    }
    option_defaults: ClassVar = {
        "text_share": 0.0,
        "window_prompts": False,
        "only_chunks": False,
        "whole_every": 1,
        "sample_latents": False,
        "plain_blocks": False,
        "estimate_plans": True,
        "repeat_unplanned": 1,
        "plan_tracks": False,
        "note_tracks": False,
        "lean_to_noise": 0.0,
        "corruption": 0.0,
    }
    published: ClassVar = {
        "only_chunks": True,
        "whole_every": 1,
        "sample_latents": True,
        "plain_blocks": True,
    }

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        check_count("--whole_every", self.options["whole_every"])
        if self.options["plain_blocks"] and self.pipe.dpd.config.near_identity:
            self.check_untrained("--plain_blocks")
            self.pipe.register_modules(dpd=rebuilt(self.pipe.dpd.config, near_identity=False))
        if tracks := added_tracks(self, self.pipe.dpd.config):
            self.pipe.register_modules(dpd=rebuilt(self.pipe.dpd.config, **tracks))
        if self.pipe.dpd.config.student and self.outdates_student:
            warn(
                "Fine-tuning would spoil this DPD's distilled steps, so the result takes its usual "
                "ones. To speed it up again, run examples/train_distill.py on it."
            )
            self.pipe.register_modules(dpd=with_student(self.pipe.dpd, None))
        self.dpd = self.pipe.dpd
        self.windows = Windows(self, self.dpd.config)
        self.latents = self.cache.latents(with_variance=self.options["sample_latents"])
        self.loss_weights = {"velocity": 1.0}

    def begin(self) -> None:
        if not self.is_fine_tuning:
            centres = self.pipe.semantic_tokenizer.centred_vocabulary()
            embed_centres(self.dpd.token_embedding.weight, centres, 0.4)
        instruments = self.windows.instruments
        self.dpd.register_to_config(trained_with=self.provenance(), instruments=instruments)

    def example(self, draw: Draw) -> Batch:
        count = max(SHORT_CROPS, round(self.recipe.seconds * TOKEN_RATE))
        if draw.step % self.options["whole_every"] == 0:
            return self._window(draw, count)
        clips = [draw.clip, *draw.rng.choice(self.training_clips, SHORT_CROPS - 1)]
        crops = [self._window(draw._replace(clip=clip), count // SHORT_CROPS) for clip in clips]
        return collate(crops)

    def _window(self, draw: Draw, count: int) -> Batch:
        frames = self.dpd.config.frames_per_token
        start, window = self.windows.draw(draw, count)
        stored = self.latents.rows(draw.clip, start * frames, count * frames)
        repeated = np.resize(stored, (count * frames, stored.shape[1]))
        latents = torch.from_numpy(repeated).float().T[None]
        if self.options["sample_latents"]:
            means, log_variances = latents.chunk(2, 1)
            latents = means + (log_variances / 2).exp() * draw.normal(*means.shape)
        kind = "chunks"
        if not self.options["only_chunks"]:
            kind = draw.rng.choice(list(self.kinds), p=list(self.kinds.values()))
        angles = draw_angles(draw, count, frames, kind, self.options["lean_to_noise"])
        if share := self.options["corruption"]:
            share *= draw.rng.random()
            window["tokens"] = self.windows.corrupted(draw, window["tokens"], share)
        if self.dpd.config.timbre_reference:
            window["timbre"] = self._timbre(draw)
        return window | {"latents": latents, "angles": angles, "noise": draw.normal(*latents.shape)}

    def _timbre(self, draw: Draw) -> Tensor:
        """(1, frames, D), from this clip or the next or last of its recording; or else zeros."""
        if not draw.chance(TIMBRE_SHARE):
            return torch.zeros(1, 1, self.dpd.config.latent_channels)
        clip = int(np.clip(draw.clip + draw.rng.choice((-1, 1)), 0, len(self.data) - 1))
        is_same = self.data.recording(clip) == self.data.recording(draw.clip)
        clip = clip if is_same else draw.clip
        count = int(draw.rng.integers(*TIMBRE_TOKENS)) * self.dpd.config.frames_per_token
        stored = self.latents.rows(clip, draw.start(self.latents.length(clip), count), count)
        means = stored[:, : self.dpd.config.latent_channels]
        return self.pipe.vae.normalize(torch.from_numpy(means).float().T[None]).mT

    def forward(self, batch: Batch) -> dict[str, Tensor]:
        scheduler, angles, noise = self.pipe.scheduler, batch["angles"], batch["noise"]
        latents = self.pipe.vae.normalize(batch["latents"])
        noisy = scheduler.add_noise(latents, noise, angles)  # Eq. 7
        target = scheduler.get_velocity(latents, noise, angles)  # Eq. 5
        conditions = self.windows.conditions(batch)
        predicted = self.dpd(noisy, angles, batch["tokens"], conditions=conditions).sample
        errors = (predicted.float() - target).square().mean(1)
        # At angle zero the velocity is pure noise, which nothing can predict.
        is_real = batch["real"].repeat_interleave(self.dpd.config.frames_per_token, 1)
        return {"velocity": masked_mean(errors, is_real & (angles > 0))}

    def compile_parts(self) -> None:
        compile_blocks(self.dpd)

    def samples(self, clip: int) -> dict[str, np.ndarray]:
        rate = self.data.sample_rate
        audio = self.data.audio(clip)[: 5 * rate]
        generator = torch.Generator().manual_seed(0)
        cover = self.pipe.vary((rate, audio), strength=1, generator=generator)
        return {"original": audio, "from_its_tokens": np.asarray(cover[0])[0, 0]}
