"""Training on a stock codec and a CLAP, which stay frozen: --vae and --clap."""

import argparse
from collections.abc import Collection
from typing import Any

import numpy as np
import torch
from torch import Tensor

from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.data import PreparedDataset
from melody_hf.models.clap import ClapMuLan
from melody_hf.models.codecs import StockCodec
from melody_hf.models.lm import SemanticLM, SemanticLMConfig
from melody_hf.models.widener import NARROW_RATE
from melody_hf.notices import warn
from melody_hf.pipeline.melody import MeLoDyPipeline
from melody_hf.storage.stock import load_clap, load_stock_codec
from melody_hf.training.cache import FeatureCache, is_wide, weights_id
from melody_hf.training.stage import NothingToLearnError, Stage
from melody_hf.training.stages.dpd import rebuilt
from melody_hf.training.stages.mulan import MuLanStage

STATISTICS_CLIPS = 400
RVQ_CLIPS = 30_000
RVQ_SIZES = ("num_quantizers", "codebook_size")  # those of the MuLan that CLAP replaces
LEAST_DEVIATION = 0.01  # of the largest channel's, so that an unused channel is not magnified


def adopt_parts(pipe: MeLoDyPipeline, vae: str | None, clap: str | None) -> set[str]:
    """Put the named parts in `pipe`, unless it has them. Returns the components that changed.

    What was trained on the old part starts afresh, at its own size and in the new part's shapes.
    """
    parts: dict[str, Any] = {}
    if vae is not None:
        codec = load_stock_codec(vae)
        if _weights_of(codec) != _weights_of(pipe.vae):
            parts["vae"] = codec
            if pipe.widener and (codec.sample_rate, codec.channels) != (NARROW_RATE, 1):
                parts["widener"] = None
    if clap is not None:
        sizes = {name: getattr(pipe.mulan.config, name) for name in RVQ_SIZES}
        loaded = load_clap(clap, **sizes)
        if _weights_of(loaded["mulan"]) != _weights_of(pipe.mulan):
            parts |= loaded | {
                name: None for name in ("planner", "arranger") if getattr(pipe, name)
            }
    readers = ["lm"] * ("mulan" in parts) + ["dpd"] * bool(parts)
    lost = [name for name in readers if getattr(pipe, name).config.trained_with]
    if lost := lost + [name for name, part in parts.items() if part is None]:
        warn(f"These do not fit the new part, and are left untrained or out: {', '.join(lost)}.")
    pipe.register_modules(**parts)
    start_afresh(pipe, readers)
    return {*parts, *readers}


def _weights_of(part: torch.nn.Module) -> str:
    """Without the statistics and codebooks that were fitted to the music."""
    return weights_id(*part.children())


def start_afresh(pipe: MeLoDyPipeline, names: Collection[str]) -> None:
    """Replace the LM and DPD, if `names` has them, with untrained ones that fit the parts."""
    if "lm" in names:
        changes = {"trained_with": None, "instruments": None, **_style(pipe, pipe.lm.config)}
        lm = SemanticLM(SemanticLMConfig(**pipe.lm.config.to_dict() | changes))
        pipe.register_modules(lm=lm.eval())
    if "dpd" in names:
        codec, changes = pipe.vae, {"student": None, "instruments": None}
        changes["latent_channels"] = codec.config.latent_channels
        changes["frames_per_token"] = codec.sample_rate // (codec.hop_length * TOKEN_RATE)
        dpd = rebuilt(pipe.dpd.config, **changes, **_style(pipe, pipe.dpd.config))
        pipe.register_modules(dpd=dpd.eval())


def _style(pipe: MeLoDyPipeline, config: Any) -> dict[str, int]:
    return {"style_size": config.style_size and pipe.mulan.config.embedding_size}


def has_public_parts(pipe: MeLoDyPipeline) -> bool:
    return isinstance(pipe.vae, StockCodec) or isinstance(pipe.mulan, ClapMuLan)


def needs_stereo(pipe: MeLoDyPipeline) -> bool:
    return isinstance(pipe.vae, StockCodec) and is_wide(pipe.vae)


def check_stereo(data: PreparedDataset) -> None:
    if not data.keeps_stereo:
        raise ValueError(
            f"{data.folder} holds only mono at 24 kHz, so the model would learn no more, whatever "
            "its codec. Prepare the music with --stereo."
        )
    if not data.has_stereo(np.arange(len(data))).any():
        warn("No recording has two channels, so the model will learn only mono at 24 kHz.")


def fit_codec(cache: FeatureCache) -> None:
    """Give a new stock codec its statistics. Every process, and a resumed run, finds the same."""
    codec, data = cache.pipe.vae, cache.data
    if needs_stereo(cache.pipe):
        check_stereo(data)
    if not isinstance(codec, StockCodec) or codec.config.weights_id:
        return
    latents, clips = cache.latents(), data.indices("train")
    chosen = clips[:: 1 + len(clips) // STATISTICS_CLIPS]
    frames = torch.from_numpy(np.concatenate([latents[clip] for clip in chosen])).float()
    deviation, mean = torch.std_mean(frames.T, -1, correction=0, keepdim=True)
    if not (deviation.isfinite().all() and deviation.any()):
        raise ValueError("This codec's latents are constant or not finite. Check its weights.")
    codec.latent_mean.copy_(mean)
    codec.latent_std.copy_(deviation.clamp(min=LEAST_DEVIATION * deviation.max()))
    codec.register_to_config(weights_id=weights_id(codec))


class StockCodecStage(Stage):
    """`fit_codec` has done all that there is to do."""

    name = "vae"
    components = ("vae",)


class ClapStage(MuLanStage):
    """Fits the RVQ to embeddings from the cache, which the LM and DPD need anyway."""

    def __init__(self, *arguments: Any) -> None:
        Stage.__init__(self, *arguments)
        self.mulan = self.pipe.mulan
        self.of_audio, self.of_texts = self.cache.audio_embeddings(), self.cache.text_states()

    def finish(self, rng: np.random.Generator) -> None:
        if not self.is_fine_tuning:  # other codebooks would outdate the LM and DPD
            self._fit_codebooks(rng)

    def _embeddings(self, rng: np.random.Generator) -> Tensor:
        clips = rng.permutation(self.training_clips)[:RVQ_CLIPS]
        audio = torch.from_numpy(np.concatenate([self.of_audio[clip] for clip in clips])).float()
        if not self.options["rvq_texts"]:
            return audio.to(self.device)
        states = np.stack([rng.choice(self.of_texts[clip]) for clip in clips])
        texts = self.mulan.embed_text(torch.from_numpy(states).to(self.device))
        return torch.cat([audio.to(self.device), texts])


def frozen_stage(
    stage: type[Stage], pipe: MeLoDyPipeline, args: argparse.Namespace
) -> type[Stage] | None:
    """What takes the place of `stage`, if its component is a public part."""
    frozen: type[Stage]
    if stage.name == "vae" and isinstance(pipe.vae, StockCodec):
        frozen, is_named, what = StockCodecStage, args.vae, "A stock codec"
    elif stage.name == "mulan" and isinstance(pipe.mulan, ClapMuLan):
        frozen, is_named, what = ClapStage, args.clap, "CLAP"
    else:
        return None
    if not is_named:
        raise NothingToLearnError(f"{what} is frozen. To train your own, start from --preset.")
    given = [name for name in stage.option_defaults if getattr(args, name) is not None]
    if idle := [f"--{name}" for name in given if not name.startswith("rvq_")]:
        raise ValueError(f"{what} is frozen, so it takes no {', '.join(idle)}.")
    return frozen
