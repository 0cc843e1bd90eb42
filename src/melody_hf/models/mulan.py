"""MuLan: music and text in one embedding space, and the RVQ that makes 12 tokens of an embedding.

The text tower's encoder is a pipeline component of its own; this model holds its projection.
"""

import math
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from diffusers.utils.accelerate_utils import apply_forward_hook
from torch import Tensor, nn
from transformers import ASTConfig, ASTModel, PreTrainedConfig
from transformers import initialization as init

from melody_hf.audio.spectra import mel_filters, power, project
from melody_hf.models.base import LocalKernelsModel
from melody_hf.models.codebook import nearest

# Of the log filter banks that AST was trained on.
AUDIOSET_MEAN, AUDIOSET_STD = (-4.2677393, 4.5689974)


class MuLanTokens(NamedTuple):
    codes: Tensor  # (B, 12)
    vectors: Tensor  # (B, 12, E): the codebook rows, which sum to the quantised embedding


class MuLanConfig(PreTrainedConfig):
    """The defaults are the paper's."""

    model_type = "melody_mulan"

    ast: dict[str, Any] | None = None  # arguments of `ASTConfig`
    hop_length: int = 240
    text_size: int = 768
    projection_size: int = 512
    embedding_size: int = 128
    num_quantizers: int = 12
    codebook_size: int = 1024
    text_encoder_name: str | None = None  # the pretrained encoder that training starts from
    freeze_text_encoder: bool = False  # a frozen one need not be stored: it is loaded by its name
    weights_id: str | None = None  # names these weights, for the models trained on their tokens


class MuLanModel(LocalKernelsModel):
    config_class = MuLanConfig
    main_input_name = "audio"
    _supports_sdpa = True
    codebooks: Tensor

    def __init__(self, config: MuLanConfig) -> None:
        super().__init__(config)
        self.audio_tower = ASTModel(ASTConfig(**(config.ast or {})))
        self.audio_projection = self._projection(self.audio_tower.config.hidden_size)
        self.text_projection = self._projection(config.text_size)
        shape = (config.num_quantizers, config.codebook_size, config.embedding_size)
        self.register_buffer("codebooks", torch.empty(shape))
        self.post_init()

    def _projection(self, size: int) -> nn.Module:
        inner, final = self.config.projection_size, self.config.embedding_size
        layers = nn.LayerNorm(size), nn.Linear(size, inner), nn.GELU(), nn.Linear(inner, final)
        return nn.Sequential(*layers)

    def _init_weights(self, module: nn.Module) -> None:
        super()._init_weights(module)
        if module is self:
            init.normal_(self.codebooks, std=0.25 / math.sqrt(self.config.embedding_size))
            # AST starts these at zero, where a layer norm's gradient is too large for fp16.
            init.normal_(self.audio_tower.embeddings.cls_token, std=0.02)
            init.normal_(self.audio_tower.embeddings.distillation_token, std=0.02)

    @property
    def window_length(self) -> int:
        """The samples that the audio tower reads at once."""
        return self.audio_tower.config.max_length * self.config.hop_length

    def filter_banks(self, audio: Tensor) -> Tensor:
        """(B, window_length) -> (B, frames, bands): AST's Kaldi features, with no resampling.

        600 and 768 samples last as long as Kaldi's 400 and 512 at 16 kHz, so the bins are the same.
        """
        tower = self.audio_tower.config
        frames = F.pad(audio.float(), (0, 600)).unfold(-1, 600, self.config.hop_length)
        window = torch.hann_window(600, periodic=False, device=audio.device)
        spectrum = torch.fft.rfft(frames[:, : tower.max_length] * window, 768)[..., :257]
        emphasis = 1 + 0.97**2 - 2 * 0.97 * torch.linspace(0, math.pi, 257).cos()
        filters = mel_filters(512, tower.num_mel_bins, 16_000) * emphasis[:, None] / 1.5**2
        energy = project(power(spectrum), filters)
        return (energy.clamp(min=1.1920929e-07).log() - AUDIOSET_MEAN) / (2 * AUDIOSET_STD)

    def forward(self, audio: Tensor) -> Tensor:
        """(B, window_length) -> unit vectors (B, E)."""
        hidden = self.audio_tower(self.filter_banks(audio).to(self.dtype)).last_hidden_state
        return F.normalize(self.audio_projection(hidden.mean(1)).float(), dim=-1)

    @apply_forward_hook
    def embed_audio(self, audio: Tensor) -> Tensor:
        """(B, N) -> (B, E): the mean over evenly spread windows. A short clip is repeated."""
        size = self.window_length
        if audio.shape[-1] < size:
            audio = audio.repeat(1, math.ceil(size / audio.shape[-1]))[:, :size]
        count = math.ceil(audio.shape[-1] / size)
        starts = torch.linspace(0, audio.shape[-1] - size, count, dtype=torch.float64)
        total = audio.new_zeros(len(audio), self.config.embedding_size, dtype=torch.float32)
        for group in starts.long().split(8):
            windows = torch.stack([audio[:, start : start + size] for start in group.tolist()], 1)
            total += self(windows.flatten(0, 1)).unflatten(0, windows.shape[:2]).sum(1)
        return F.normalize(total, dim=-1)

    @apply_forward_hook
    def embed_text(self, pooled: Tensor) -> Tensor:
        """The text encoder's `pool_text` states (B, text_size) -> unit vectors (B, E)."""
        return F.normalize(self.text_projection(pooled.to(self.dtype)).float(), dim=-1)

    @apply_forward_hook
    def quantize(self, embeddings: Tensor) -> MuLanTokens:
        """Residual vector quantisation: each codebook encodes what the ones before it left over."""
        residual, codes, vectors = embeddings.float(), [], []
        for codebook in self.codebooks:
            codes.append(nearest(residual, codebook))
            vectors.append(codebook[codes[-1]].float())
            residual = residual - vectors[-1]
        return MuLanTokens(torch.stack(codes, 1), torch.stack(vectors, 1))


def pool_text(text_encoder: nn.Module, input_ids: Tensor, attention_mask: Tensor) -> Tensor:
    """(B, text_size): one state for each text."""
    states = text_encoder(input_ids, attention_mask=attention_mask).last_hidden_state
    return pool_states(text_encoder, states, attention_mask)


def pool_states(text_encoder: Any, states: Tensor, attention_mask: Tensor) -> Tensor:
    """The mean over each text's real tokens. CLAP was trained on the first token's state."""
    if text_encoder.config.model_type == "clap_text_model":
        return states[:, 0].float()
    mask = attention_mask[..., None].to(states.device)
    return (states.float() * mask).sum(1) / mask.sum(1)
