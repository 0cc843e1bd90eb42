"""The audio VAE of the paper's section 4.2, with `AutoencoderKL`'s interface. Its config chooses the codec."""

import math
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from diffusers.configuration_utils import ConfigMixin, register_to_config
from diffusers.models.autoencoders.vae import (
    AutoencoderMixin,
    DecoderOutput,
    DiagonalGaussianDistribution,
)
from diffusers.models.modeling_outputs import AutoencoderKLOutput
from diffusers.models.modeling_utils import ModelMixin
from diffusers.utils.accelerate_utils import apply_forward_hook
from torch import Tensor

from melody_hf.audio.phase import KnownAudio, reconstruct
from melody_hf.audio.spectra import magnitudes
from melody_hf.models.autoencoder.spectral import (
    COMPRESSION,
    FFT_HOP,
    FFT_SIZE,
    SpectralDecoder,
    SpectralEncoder,
    carry_residual,
)
from melody_hf.models.autoencoder.tiles import DecodingStream
from melody_hf.models.autoencoder.waveform import WaveformDecoder, WaveformEncoder

Generators = torch.Generator | Sequence[torch.Generator] | None
CLAMP = 3.0  # in standard deviations


class LatentDistribution(DiagonalGaussianDistribution):
    """diffusers' diagonal Gaussian, over (B, D, L)."""

    def kl(self) -> Tensor:
        """(B,): KL(q ‖ N(0, I)), summed over channels and frames."""
        return 0.5 * (self.mean.square() + self.var - 1 - self.logvar).sum((1, 2))


class AudioAutoencoderKL(ModelMixin, AutoencoderMixin, ConfigMixin):
    """Mono audio (B, 1, N) to latents (B, D, ⌈N / hop_length⌉) and back. The defaults are the paper's."""

    latent_mean: Tensor
    latent_std: Tensor

    @register_to_config
    def __init__(
        self,
        codec: str = "waveform",  # or "spectral", which a CPU can train
        sample_rate: int = 24_000,
        hop_length: int = 96,
        latent_channels: int = 16,
        encoder_options: dict[str, Any]
        | None = None,  # arguments of the codec's encoder and decoder classes
        decoder_options: dict[str, Any] | None = None,
        standardize: bool = False,  # scale latents by each channel's statistics, in place of the clamp of z / 3
        phase_rounds: int = 16,  # of Griffin-Lim, in the spectral codec
        tile_frames: int = 2500,
        encoder_context: int = 320,  # frames that a tile needs on either side: the receptive fields
        decoder_context: int = 32,
        weights_id: str
        | None = None,  # names the trained encoder, for the models trained on its latents
    ) -> None:
        super().__init__()
        if codec == "waveform":
            self.encoder = WaveformEncoder(latent_channels, **(encoder_options or {}))
            self.decoder = WaveformDecoder(latent_channels, **(decoder_options or {}))
        elif codec == "spectral":
            self.encoder = SpectralEncoder(
                latent_channels, hop_length // FFT_HOP, **(encoder_options or {})
            )  # type: ignore[assignment]
            self.decoder = SpectralDecoder(
                latent_channels, hop_length // FFT_HOP, **(decoder_options or {})
            )  # type: ignore[assignment]
        else:
            raise ValueError(f'codec must be "waveform" or "spectral", not {codec!r}.')
        self.register_buffer("latent_mean", torch.zeros(latent_channels, 1))
        self.register_buffer("latent_std", torch.ones(latent_channels, 1))
        self.use_tiling, self.use_slicing = True, False

    def normalize(self, latents: Tensor) -> Tensor:
        """The encoder's latents in the range that DPD works in."""
        if self.config.standardize:
            return (latents - self.latent_mean.to(latents)) / self.latent_std.to(latents)
        return (latents / CLAMP).clamp(-1, 1)

    def denormalize(self, latents: Tensor) -> Tensor:
        if self.config.standardize:
            return latents * self.latent_std.to(latents) + self.latent_mean.to(latents)
        return latents.clamp(-1, 1) * CLAMP

    def represent(self, audio: Tensor) -> Tensor:
        """What the encoder reads and the decoder writes: the samples themselves, or their compressed magnitudes."""
        audio = F.pad(audio, (0, -audio.shape[-1] % self.config.hop_length))
        if self.config.codec == "waveform":
            return audio
        return (
            magnitudes(audio[:, 0], FFT_SIZE, FFT_HOP).log().mul(COMPRESSION).exp()
        )  # faster than `pow`

    @apply_forward_hook
    def encode(
        self, x: Tensor, return_dict: bool = True
    ) -> AutoencoderKLOutput | tuple[LatentDistribution]:
        if x.ndim != 3 or x.shape[1] != 1:
            raise ValueError(
                f"The VAE encodes mono audio shaped (batch, 1, samples), not {tuple(x.shape)}."
            )
        moments = torch.cat(
            [self._encode(rows) for rows in x.split(1 if self.use_slicing else len(x))]
        )
        distribution = LatentDistribution(moments.float())
        return AutoencoderKLOutput(latent_dist=distribution) if return_dict else (distribution,)

    def _encode(self, audio: Tensor) -> Tensor:
        hop, context = self.config.hop_length, self.config.encoder_context
        frames = math.ceil(audio.shape[-1] / hop)
        size = self.config.tile_frames if self.use_tiling else frames
        tiles = []
        for start in range(0, frames, size):
            first = max(0, start - context)
            tile = self.represent(audio[..., first * hop : (start + size + context) * hop])
            tiles.append(
                self.encoder(tile.to(self.dtype))[..., start - first : start - first + size]
            )
        return torch.cat(tiles, -1)

    @apply_forward_hook
    def decode(
        self, z: Tensor, return_dict: bool = True, generator: Generators = None
    ) -> DecoderOutput | tuple[Tensor]:
        """`generator`, one or one for each row, draws the spectral codec's phase."""
        stream = self.decoding_stream(
            z[..., :0], z.new_zeros(len(z), 0, dtype=torch.float32), generator
        )
        *tiles, last = z.split(self.config.tile_frames if self.use_tiling else z.shape[-1], -1)
        audio = torch.cat([*(stream.push(tile) for tile in tiles), stream.finish(last)], -1)[
            :, None
        ]
        return DecoderOutput(sample=audio) if return_dict else (audio,)

    def decoding_stream(
        self, latents: Tensor, samples: Tensor, generator: Generators = None
    ) -> DecodingStream:
        """A decoder that carries on from `samples` (B, N), the audio of `latents`. Both may be empty."""
        generators = generator if isinstance(generator, Sequence) else [generator] * len(latents)

        def decode(tile: Tensor, known: KnownAudio | None) -> Tensor:
            # Row by row: phase recovery magnifies rounding, and a row must not depend on its batch.
            known_rows = [
                known and KnownAudio(known.samples[i : i + 1], known.weight)
                for i in range(len(tile))
            ]
            return torch.cat(
                [
                    self._decode(*row)
                    for row in zip(tile.split(1), known_rows, generators, strict=True)
                ]
            )

        return DecodingStream(
            decode, self.config.hop_length, self.config.decoder_context, latents, samples
        )

    @apply_forward_hook
    def _decode(
        self, latents: Tensor, known: KnownAudio | None, generator: torch.Generator | None
    ) -> Tensor:
        decoded = self.decoder(latents.to(self.dtype)).float()
        if self.config.codec == "waveform":
            audio = decoded[:, 0]
        else:
            if known:
                decoded = carry_residual(
                    decoded, self.represent(known.samples[:, None]), known.weight
                )
            noise = torch.rand(
                decoded.shape, generator=generator, device=generator.device if generator else None
            )
            magnitude = decoded.clamp(min=1e-4).log().div(COMPRESSION).exp()
            audio = reconstruct(
                magnitude, FFT_HOP, self.config.phase_rounds, noise.to(decoded.device), known
            )
        return known.impose(audio) if known else audio

    def forward(
        self,
        sample: Tensor,
        sample_posterior: bool = False,
        return_dict: bool = True,
        generator: Generators = None,
    ) -> DecoderOutput | tuple[Tensor]:
        distribution = self.encode(sample, return_dict=False)[0]
        latents = distribution.sample(generator) if sample_posterior else distribution.mode()
        audio = self.decode(latents, return_dict=False, generator=generator)[0][
            ..., : sample.shape[-1]
        ]
        return DecoderOutput(sample=audio) if return_dict else (audio,)
