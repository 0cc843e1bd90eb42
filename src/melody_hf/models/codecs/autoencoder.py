"""The audio VAE of the paper's section 4.2, on waveforms; or on spectra, which a CPU can train."""

from typing import Any

import torch
from diffusers.configuration_utils import register_to_config
from torch import Tensor

from melody_hf.audio.phase import KnownAudio
from melody_hf.models.codecs import spectral, waveform
from melody_hf.models.codecs.base import Codec

CLAMP = 3.0  # in standard deviations


class AudioAutoencoderKL(Codec):
    """A mono codec. The defaults are the paper's."""

    latent_mean: Tensor
    latent_std: Tensor

    @register_to_config
    def __init__(
        self,
        codec: str = "waveform",  # or "spectral"
        sample_rate: int = 24_000,
        hop_length: int = 96,
        latent_channels: int = 16,
        encoder_options: dict[str, Any] | None = None,  # arguments of the encoder's class
        decoder_options: dict[str, Any] | None = None,
        standardize: bool = False,  # scale latents by each channel's statistics, and do not clamp
        phase_rounds: int = 16,  # of Griffin-Lim, in the spectral codec
        tile_frames: int = 2500,
        encoder_context: int = 320,  # frames that a tile needs on either side
        decoder_context: int = 32,
        weights_id: str | None = None,  # names the encoder, for the models trained on its latents
    ) -> None:
        super().__init__()
        encoding, decoding = encoder_options or {}, decoder_options or {}
        if codec == "waveform":
            self.encoder = waveform.WaveformEncoder(latent_channels, **encoding)
            self.decoder = waveform.WaveformDecoder(latent_channels, **decoding)
        elif codec == "spectral":
            stack = hop_length // spectral.FFT_HOP
            self.encoder = spectral.SpectralEncoder(latent_channels, stack, **encoding)
            self.decoder = spectral.SpectralDecoder(latent_channels, stack, **decoding)
        else:
            raise ValueError(f'codec must be "waveform" or "spectral", not {codec!r}.')
        self.register_buffer("latent_mean", torch.zeros(latent_channels, 1))
        self.register_buffer("latent_std", torch.ones(latent_channels, 1))

    @property
    def has_phase(self) -> bool:
        return self.config.codec == "waveform"

    def normalize(self, latents: Tensor) -> Tensor:
        if self.config.standardize:
            return (latents - self.latent_mean.to(latents)) / self.latent_std.to(latents)
        return (latents / CLAMP).clamp(-1, 1)

    def denormalize(self, latents: Tensor) -> Tensor:
        if self.config.standardize:
            return latents * self.latent_std.to(latents) + self.latent_mean.to(latents)
        return latents.clamp(-1, 1) * CLAMP

    def confine(self, latents: Tensor) -> Tensor:
        if not (self.config.encoder_options or {}).get("unit_frames"):
            return latents
        own = self.denormalize(latents)
        return self.normalize(own / own.square().mean(1, keepdim=True).sqrt().clamp(min=1))

    def represent(self, audio: Tensor) -> Tensor:
        audio = super().represent(audio)
        return audio if self.has_phase else spectral.compressed_magnitudes(audio[:, 0])

    def synthesize(
        self, decoded: Tensor, known: KnownAudio | None, generator: torch.Generator | None
    ) -> Tensor:
        if self.has_phase:
            return decoded
        mono = known and known._replace(samples=known.samples[:, 0])
        return spectral.recover_audio(decoded, self.config.phase_rounds, mono, generator)[:, None]
