"""Semantic tokens at 25 Hz: k-means on the states of a Wav2Vec2-Conformer."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from diffusers.utils.accelerate_utils import apply_forward_hook
from torch import Tensor, nn
from transformers import PreTrainedConfig, Wav2Vec2ConformerConfig
from transformers import initialization as init
from transformers.models.wav2vec2_conformer import modeling_wav2vec2_conformer as stock

from melody_hf.audio import descriptors, registers
from melody_hf.audio.rates import TOKEN_HOP
from melody_hf.models.base import LocalKernelsModel
from melody_hf.models.codebook import nearest
from melody_hf.models.tokens import pack

TILE_TOKENS, CONTEXT_TOKENS = 200, 25  # long audio is read in windows of 10 s
SPECTRAL_FRONT_ENDS = {"spectral": descriptors, "registers": registers}
PAPER_CONFORMER = {
    "hidden_size": 1024,
    "num_hidden_layers": 8,  # not published; these give the published 199.5M
    "num_attention_heads": 16,
    "intermediate_size": 4096,
    "position_embeddings_type": "rotary",
    "hidden_act": "swish",
    "feat_extract_norm": "layer",
    "conv_stride": [5, 3, 2, 2, 2, 2, 2, 2],  # 960 in all: the stock 320 would give 75 Hz
    "conv_kernel": [10, 5, 3, 3, 3, 3, 2, 2],
    "conv_dim": [512] * 8,
    "conv_bias": True,  # or silence would reach each norm as zeros, and its gradient overflow
    "layerdrop": 0.0,  # skipped layers would leave distributed training waiting for their gradients
    "hidden_dropout": 0.0,
    "attention_dropout": 0.0,
    "activation_dropout": 0.0,
    "conformer_conv_dropout": 0.0,
}


class SemanticTokenizerConfig(PreTrainedConfig):
    """The defaults are the paper's."""

    model_type = "melody_semantic_tokenizer"

    conformer: dict[str, Any] | None = None  # what differs from `PAPER_CONFORMER`
    # "spectral" reads spectra and clusters its predictions of pitch and onsets, which a CPU can
    # train. "registers" does so for four streams: the bass, the middle, the top and the rhythm.
    front_end: str = "waveform"
    num_clusters: int = 1024  # over all streams
    num_streams: int = 1  # see `tokens.py`
    batch_norm: bool = False  # the Conformer's own, in place of `FrameNorm`
    weights_id: str | None = None  # names these weights, for the models trained on their tokens


class FrameNorm(nn.LayerNorm):
    """In place of BatchNorm, whose result depends on how processes share a batch."""

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.transpose(1, 2)).transpose(1, 2)


class SemanticTokenizer(LocalKernelsModel):
    config_class = SemanticTokenizerConfig
    main_input_name = "audio"
    _supports_sdpa = True
    centres: Tensor

    def __init__(self, config: SemanticTokenizerConfig) -> None:
        super().__init__(config)
        conformer = Wav2Vec2ConformerConfig(**PAPER_CONFORMER | (config.conformer or {}))
        conformer._attn_implementation = "sdpa"
        self.conformer_config = conformer
        size, spectral = conformer.hidden_size, self.spectral
        convolutions = None if spectral else stock.Wav2Vec2ConformerFeatureEncoder(conformer)
        self.feature_encoder = convolutions
        features = descriptors.FEATURE_SIZE if spectral else conformer.conv_dim[-1]
        self.projection = nn.Linear(features, size)
        self.mask_embedding = nn.Embedding(1, size)
        self.encoder = stock.Wav2Vec2ConformerEncoder(conformer)
        del self.encoder.pos_conv_embed  # built by transformers, but never called
        for layer in () if config.batch_norm else self.encoder.layers:
            layer.conv_module.batch_norm = FrameNorm(size)
        self.head = nn.Linear(size, spectral.DESCRIPTOR_SIZE) if spectral else nn.Identity()
        clustered = (spectral.DESCRIPTOR_SIZE if spectral else size) // config.num_streams
        self.register_buffer("centres", torch.empty(config.num_clusters, clustered))
        self.post_init()

    @property
    def spectral(self) -> Any:
        """The module that reads spectra and describes them, or None for the waveform."""
        return SPECTRAL_FRONT_ENDS.get(self.config.front_end)

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if isinstance(module, nn.Conv1d) and self.feature_encoder is not None:
            # As in transformers' own model: smaller ones are lost in a few steps.
            init.kaiming_normal_(module.weight)
            if module.bias is not None:
                init.normal_(module.bias, std=0.1)
        if module is self:
            init.normal_(self.centres, std=0.1)
        elif isinstance(module, stock.Wav2Vec2ConformerRotaryEmbedding):
            init.copy_(module.inv_freq, type(module)(self.conformer_config).inv_freq)

    def features(self, audio: Tensor) -> Tensor:
        """(B, T * TOKEN_HOP) -> (B, T, features): the front end."""
        if self.feature_encoder is None:
            return self.spectral.analyse(audio).features().to(self.dtype)
        strides, kernels = self.conformer_config.conv_stride, self.conformer_config.conv_kernel
        reaches = ((kernel - 1) * math.prod(strides[:i]) for i, kernel in enumerate(kernels))
        overhang = 1 + sum(reaches) - TOKEN_HOP
        # Unit variance at the working level.
        padded = F.pad(10 * audio, (overhang // 2, overhang - overhang // 2))
        features = self.feature_encoder(padded.to(self.dtype)).transpose(1, 2)
        return F.layer_norm(features, features.shape[-1:])

    def contextualize(self, features: Tensor, masked: Tensor | None = None) -> Tensor:
        """The states that k-means clusters. `masked` (B, T) hides frames from the Conformer."""
        hidden = self.projection(features)
        if masked is not None:
            hidden = self.mask_embedding.weight.to(hidden.dtype).where(masked[..., None], hidden)
        return self.head(self.encoder(hidden).last_hidden_state)

    def forward(self, audio: Tensor) -> Tensor:
        """(B, N) -> states (B, ⌈N / TOKEN_HOP⌉, D)."""
        return self.contextualize(self.features(F.pad(audio, (0, -audio.shape[-1] % TOKEN_HOP))))

    @apply_forward_hook
    def encode(self, audio: Tensor) -> Tensor:
        """24 kHz audio (B, N) of any length -> tokens (B, ⌈N / TOKEN_HOP⌉)."""
        tiles = []
        for start in range(0, math.ceil(audio.shape[-1] / TOKEN_HOP), TILE_TOKENS):
            first = max(0, start - CONTEXT_TOKENS)
            last = start + TILE_TOKENS + CONTEXT_TOKENS
            states = self(audio[:, first * TOKEN_HOP : last * TOKEN_HOP])
            tiles.append(self.quantize(states[:, start - first : start - first + TILE_TOKENS]))
        return torch.cat(tiles, 1)

    def quantize(self, states: Tensor) -> Tensor:
        """(..., D) -> (...) tokens: the nearest centre in each stream."""
        streams = self.config.num_streams
        pairs = zip(states.chunk(streams, -1), self.centres.chunk(streams), strict=True)
        choices = torch.stack([nearest(part, centres) for part, centres in pairs], -1)
        return pack(choices, self.config.num_clusters)

    def centred_vocabulary(self) -> Tensor:
        """(V, D): each centre less its stream's mean, in that stream's own columns."""
        streams = self.centres.chunk(self.config.num_streams)
        return torch.block_diag(*(centres - centres.mean(0) for centres in streams))
