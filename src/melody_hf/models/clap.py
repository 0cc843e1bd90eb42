"""A frozen CLAP in MuLan's place. Only the RVQ is ours."""

import copy
from typing import Any, Self

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from transformers import (
    ClapAudioModel,
    ClapConfig,
    ClapFeatureExtractor,
    ClapModel,
    PreTrainedModel,
)
from transformers.models.clap.modeling_clap import ClapProjectionLayer

from melody_hf.audio.rates import ANALYSIS_RATE
from melody_hf.audio.spectra import power, project
from melody_hf.models.mulan import MuLanConfig, MuLanModel


class ClapMuLanConfig(MuLanConfig):
    model_type = "melody_clap"

    clap: dict[str, Any] | None = None  # arguments of `ClapConfig`
    features: dict[str, Any] | None = None  # and of `ClapFeatureExtractor`
    source: str | None = None  # its Hub id, for the card


class ClapMuLan(MuLanModel):
    """As with MuLan, the text encoder is a pipeline component of its own."""

    config_class = ClapMuLanConfig

    def __init__(self, config: ClapMuLanConfig) -> None:
        PreTrainedModel.__init__(self, config)  # without MuLan's towers
        clap, size = ClapConfig(**config.clap or {}), config.text_size
        self.extractor = ClapFeatureExtractor(**config.features or {})
        self.audio_tower = ClapAudioModel(clap.audio_config)
        self.audio_projection = ClapProjectionLayer(clap.audio_config)
        pooler = nn.Linear(size, size), nn.Tanh()
        self.text_projection = nn.Sequential(*pooler, ClapProjectionLayer(clap.text_config))
        shape = (config.num_quantizers, config.codebook_size, config.embedding_size)
        self.register_buffer("codebooks", torch.zeros(shape))
        self.post_init()

    def _init_weights(self, module: nn.Module) -> None:
        """Every weight comes from CLAP, or is fitted."""

    @classmethod
    def from_stock(cls, clap: ClapModel, extractor: ClapFeatureExtractor, **fields: Any) -> Self:
        """`fields` are for its config."""
        lengths = extractor.fft_window_size, extractor.hop_length
        if any(length * ANALYSIS_RATE % extractor.sampling_rate for length in lengths):
            raise ValueError(
                "This CLAP's window and hop are no whole numbers of samples at 24 kHz."
            )
        settings = clap.config.to_diff_dict().items()
        config = ClapMuLanConfig(
            clap={name: value for name, value in settings if not name.startswith("_")},
            features=extractor.to_dict(),
            text_size=clap.config.text_config.hidden_size,
            embedding_size=clap.config.projection_dim,
            freeze_text_encoder=True,
            **fields,
        )
        model = cls(config)
        model.audio_tower, model.audio_projection = clap.audio_model, clap.audio_projection
        pooler = copy.deepcopy(clap.text_model.pooler.dense), nn.Tanh()
        model.text_projection = nn.Sequential(*pooler, clap.text_projection)
        return model.eval()

    @property
    def window_length(self) -> int:
        return self.extractor.max_length_s * ANALYSIS_RATE

    def filter_banks(self, audio: Tensor) -> Tensor:
        """(B, window_length) -> (B, frames, bands): CLAP's decibels, with no resampling.

        A window of the same duration has the same bins, as far as they go.
        """
        own = self.extractor
        ratio = own.sampling_rate / ANALYSIS_RATE
        size, hop = round(own.fft_window_size / ratio), round(own.hop_length / ratio)
        window = torch.hann_window(size, device=audio.device) * ratio
        spectrum = torch.stft(audio.float(), size, hop, window=window, return_complex=True).mT
        filters = own.mel_filters if own.truncation == "fusion" else own.mel_filters_slaney
        bins = min(len(filters), spectrum.shape[-1])
        energy = project(power(spectrum[..., :bins]), torch.tensor(filters[:bins]).float())
        return 10 * energy.clamp(min=1e-10).log10()

    def forward(self, audio: Tensor) -> Tensor:
        """(B, window_length) -> unit vectors (B, E)."""
        is_longer = torch.zeros(len(audio), 1, dtype=torch.bool, device=audio.device)
        states = self.audio_tower(self.filter_banks(audio)[:, None].to(self.dtype), is_longer)
        return F.normalize(self.audio_projection(states.pooler_output).float(), dim=-1)
