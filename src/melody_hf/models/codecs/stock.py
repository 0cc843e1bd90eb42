"""A public codec of diffusers or transformers, frozen, as a `Codec`."""

import copy
import math
from typing import Any, Self

import torch
import torch.nn.functional as F
from diffusers import AutoencoderOobleck
from diffusers.configuration_utils import register_to_config
from diffusers.models.autoencoders.autoencoder_oobleck import OobleckDiagonalGaussianDistribution
from torch import Tensor, nn
from torch.nn.utils import parametrize, remove_weight_norm
from transformers import DacModel, EncodecModel

from melody_hf.audio.phase import KnownAudio
from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.models.codecs.base import Codec

STOCK_CODECS = {kind.__name__: kind for kind in (AutoencoderOobleck, DacModel, EncodecModel)}
# The published codecs' convolutions reach less far. EnCodec's LSTM remembers longer, so its tiles
# only nearly agree, and are crossfaded.
CONTEXT_TOKENS = 12
TILE_TOKENS = 250
MOST_SLOWING = 1.25  # four semitones


class StockCodec(Codec):
    """A token must last whole frames. So music is resampled to the next `sample_rate` at which it
    does, and a codec that was made for a lower rate hears it slowed down, which decoding undoes.
    """

    latent_mean: Tensor
    latent_std: Tensor

    @register_to_config
    def __init__(
        self,
        kind: str,  # one of `STOCK_CODECS`
        stock: dict[str, Any],  # the config of that class
        sample_rate: int,
        channels: int,
        hop_length: int,
        latent_channels: int,
        encoder_context: int,
        decoder_context: int,
        tile_frames: int,
        source: str | None = None,  # its Hub id, for the card
        weights_id: str | None = None,  # names the encoder and the latents' statistics
    ) -> None:
        super().__init__()
        if kind == "AutoencoderOobleck":
            model = AutoencoderOobleck.from_config(stock)
        else:
            model = STOCK_CODECS[kind](STOCK_CODECS[kind].config_class.from_dict(stock))
        self.encoder, self.decoder = _halves(model)
        self.register_buffer("latent_mean", torch.zeros(latent_channels, 1))
        self.register_buffer("latent_std", torch.ones(latent_channels, 1))

    @classmethod
    def from_stock(cls, model: Any, source: str | None = None) -> Self:
        """It takes `model` apart."""
        config = model.config
        channels, hop, latent_channels = _shape(model)
        frames_per_token = math.ceil(config.sampling_rate / (hop * TOKEN_RATE))
        sample_rate = frames_per_token * TOKEN_RATE * hop
        if sample_rate > MOST_SLOWING * config.sampling_rate:
            raise ValueError(
                f"This codec has {config.sampling_rate / hop:.4g} frames a second. DPD needs a "
                f"multiple of {TOKEN_RATE}, or at most a fifth less than one."
            )
        fields = config if isinstance(config, dict) else config.to_diff_dict()
        codec = cls(
            kind=type(model).__name__,
            stock={name: value for name, value in fields.items() if not name.startswith("_")},
            sample_rate=sample_rate,
            channels=channels,
            hop_length=hop,
            latent_channels=latent_channels,
            encoder_context=CONTEXT_TOKENS * frames_per_token,
            decoder_context=CONTEXT_TOKENS * frames_per_token,
            tile_frames=TILE_TOKENS * frames_per_token,
            source=source,
        )
        # In fp64, every processor folds the weight norms to the same weights, and `weights_id`.
        halves = _halves(model.double())
        for own, half in zip((codec.encoder, codec.decoder), halves, strict=True):
            own.load_state_dict(half.state_dict())
        return codec.eval()

    @property
    def native_rate(self) -> int:
        """The rate that it was made for."""
        return self.config.stock["sampling_rate"]

    def normalize(self, latents: Tensor) -> Tensor:
        return (latents - self.latent_mean.to(latents)) / self.latent_std.to(latents)

    def denormalize(self, latents: Tensor) -> Tensor:
        return latents * self.latent_std.to(latents) + self.latent_mean.to(latents)

    def synthesize(
        self, decoded: Tensor, known: KnownAudio | None, generator: torch.Generator | None
    ) -> Tensor:
        """With an odd stride, the stock decoders stop a few samples short."""
        return F.pad(decoded, (0, -decoded.shape[-1] % self.hop_length), "replicate")

    def _encode(self, audio: Tensor) -> Tensor:
        # Half precision would choose other codes, and nothing says that these layers fit in fp16.
        with torch.autocast(audio.device.type, enabled=False):
            return super()._encode(audio)


def _shape(model: Any) -> tuple[int, int, int]:
    """Its audio's channels, its hop, and its latents' channels."""
    config = model.config
    if isinstance(model, AutoencoderOobleck):
        return config.audio_channels, model.hop_length, config.decoder_input_channels
    if isinstance(model, DacModel):  # whose config's own `hop_length` need not be the true one
        return 1, math.prod(config.downsampling_ratios), config.n_codebooks * config.codebook_dim
    if config.normalize or config.chunk_length_s or config.norm_type != "weight_norm":
        raise ValueError(
            "This EnCodec, like the one at 48 kHz, normalises each chunk of audio on its own, so "
            "its latents hold no loudness and cannot be cut or joined. Use the one at 24 or "
            "32 kHz, or an AutoencoderOobleck for stereo."
        )
    return config.audio_channels, config.hop_length, config.hidden_size


def _halves(model: Any) -> tuple[nn.Module, nn.Module]:
    """An encoder and a decoder that together sound as `model` does at its highest bitrate."""
    for layer in list(model.modules()):  # weight norm serves training, and cannot be copied
        if parametrize.is_parametrized(layer):
            parametrize.remove_parametrizations(layer, "weight")
        elif hasattr(layer, "weight_g"):
            remove_weight_norm(layer)
    if isinstance(model, AutoencoderOobleck):
        return nn.Sequential(model.encoder, _OobleckMoments()), model.decoder
    if isinstance(model, DacModel):
        encoder = nn.Sequential(model.encoder, _DacVectors(model.quantizer), _Certain())
        return encoder, nn.Sequential(_DacSum(model.quantizer), model.decoder)
    decoder = nn.Sequential(_EncodecQuantized(model.quantizer), model.decoder)
    return nn.Sequential(model.encoder, _Certain()), decoder


class _OobleckMoments(nn.Module):
    """Oobleck gives a deviation before its softplus, where a `Codec` gives a log-variance."""

    def forward(self, moments: Tensor) -> Tensor:
        posterior = OobleckDiagonalGaussianDistribution(moments.float())
        return torch.cat([posterior.mean, posterior.logvar], 1)


class _Certain(nn.Module):
    """The moments of latents that have no variance."""

    def forward(self, latents: Tensor) -> Tensor:
        return torch.cat([latents, torch.full_like(latents, -30)], 1)


class _DacVectors(nn.Module):
    """The chosen codes' short vectors, side by side: 72 channels in place of DAC's own 1,024."""

    def __init__(self, quantizer: Any) -> None:
        super().__init__()
        self.levels = quantizer.quantizers

    def forward(self, residual: Tensor) -> Tensor:
        vectors = []
        for level in self.levels:
            vectors.append(level.decode_latents(level.in_proj(residual))[0])
            residual = residual - level.out_proj(vectors[-1])
        return torch.cat(vectors, 1)


class _DacSum(nn.Module):
    """From those vectors to what DAC's decoder takes."""

    def __init__(self, quantizer: Any) -> None:
        super().__init__()
        # Copies, since safetensors stores no tensor twice.
        self.levels = nn.ModuleList(copy.deepcopy(level.out_proj) for level in quantizer.quantizers)

    def forward(self, vectors: Tensor) -> Tensor:
        pairs = zip(self.levels, vectors.chunk(len(self.levels), 1), strict=True)
        return torch.stack([level(own) for level, own in pairs]).sum(0)


class _EncodecQuantized(nn.Module):
    """DPD writes the encoder's own latents, and the decoder knows only sums of codes."""

    def __init__(self, quantizer: Any) -> None:
        super().__init__()
        self.quantizer = quantizer

    def forward(self, latents: Tensor) -> Tensor:
        return self.quantizer.decode(self.quantizer.encode(latents))
