"""What the rest of the package knows of a codec. It has the interface of `AutoencoderKL`."""

import contextlib
import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from diffusers.configuration_utils import ConfigMixin
from diffusers.models.autoencoders.vae import (
    AutoencoderMixin,
    DecoderOutput,
    DiagonalGaussianDistribution,
)
from diffusers.models.modeling_outputs import AutoencoderKLOutput
from diffusers.models.modeling_utils import ModelMixin
from diffusers.utils.accelerate_utils import apply_forward_hook
from torch import Tensor, nn

from melody_hf.audio.phase import KnownAudio
from melody_hf.audio.rates import TOKEN_RATE
from melody_hf.models.codecs.stream import DecodingStream

Generators = torch.Generator | Sequence[torch.Generator] | None


class LatentDistribution(DiagonalGaussianDistribution):
    """diffusers' diagonal Gaussian, over (B, D, L)."""

    def kl(self) -> Tensor:
        """(B,): KL(q ‖ N(0, I)), summed over channels and frames."""
        return 0.5 * (self.mean.square() + self.var - 1 - self.logvar).sum((1, 2))


class Codec(ModelMixin, AutoencoderMixin, ConfigMixin):
    """Audio (B, channels, N) to latents (B, D, ⌈N / hop_length⌉) and back.

    A subclass builds an `encoder`, which gives the latents' means and then their log-variances,
    and a `decoder`. Its config has `sample_rate`, `hop_length` and `latent_channels`, and may have
    `channels` (1), `encoder_context` and `decoder_context` (their receptive fields on either side,
    in frames; 1), `tile_frames` (500) and `weights_id`.
    """

    encoder: nn.Module
    decoder: nn.Module
    use_tiling = True
    use_slicing = False

    @property
    def sample_rate(self) -> int:
        return self.config.sample_rate

    @property
    def channels(self) -> int:
        return self.config.get("channels", 1)

    @property
    def hop_length(self) -> int:
        """Samples for each latent frame."""
        return self.config.hop_length

    @property
    def token_length(self) -> int:
        """Samples for each semantic token."""
        return self.sample_rate // TOKEN_RATE

    @property
    def look_ahead(self) -> int:
        """How many later frames the sound of a frame depends on."""
        return max(1, self.config.get("decoder_context", 1))

    @property
    def tile_frames(self) -> int:
        return self.config.get("tile_frames", 500)

    @property
    def has_phase(self) -> bool:
        """Whether the decoder writes samples. If not, it writes magnitudes: see `represent`."""
        return True

    def normalize(self, latents: Tensor) -> Tensor:
        """The encoder's latents in the range that DPD works in."""
        return latents

    def denormalize(self, latents: Tensor) -> Tensor:
        return latents

    def confine(self, latents: Tensor) -> Tensor:
        """Normalised latents, moved into the range that the encoder can give, if it has one."""
        return latents

    def represent(self, audio: Tensor) -> Tensor:
        """The encoder's input and the decoder's output: by default, whole frames of samples."""
        return F.pad(audio, (0, -audio.shape[-1] % self.hop_length))

    def synthesize(
        self, decoded: Tensor, known: KnownAudio | None, generator: torch.Generator | None
    ) -> Tensor:
        """The inverse of `represent`. `known` holds samples that the result should pass through."""
        return decoded

    @apply_forward_hook
    def encode(
        self, x: Tensor, return_dict: bool = True
    ) -> AutoencoderKLOutput | tuple[LatentDistribution]:
        if x.ndim != 3 or x.shape[1] != self.channels:
            raise ValueError(
                f"The codec encodes audio shaped (batch, {self.channels}, samples), "
                f"not {tuple(x.shape)}."
            )
        slices = x.split(1 if self.use_slicing else len(x))
        moments = torch.cat([self._encode(rows) for rows in slices])
        distribution = LatentDistribution(moments.float())
        return AutoencoderKLOutput(latent_dist=distribution) if return_dict else (distribution,)

    def _encode(self, audio: Tensor) -> Tensor:
        hop, context = self.hop_length, self.config.get("encoder_context", 1)
        frames = math.ceil(audio.shape[-1] / hop)
        size = self.tile_frames if self.use_tiling else frames
        tiles = []
        for start in range(0, frames, size):
            first = max(0, start - context)
            tile = self.represent(audio[..., first * hop : (start + size + context) * hop])
            moments = self.encoder(tile.to(self.dtype))
            tiles.append(moments[..., start - first : start - first + size])
        return torch.cat(tiles, -1)

    @apply_forward_hook
    def decode(
        self, z: Tensor, return_dict: bool = True, generator: Generators = None
    ) -> DecoderOutput | tuple[Tensor]:
        """`generator`, one or one for each row, draws whatever `synthesize` needs at random."""
        nothing = z.new_zeros(len(z), self.channels, 0, dtype=torch.float32)
        stream = self.decoding_stream(z[..., :0], nothing, generator)
        *tiles, last = z.split(self.tile_frames if self.use_tiling else z.shape[-1], -1)
        audio = torch.cat([*map(stream.push, tiles), stream.finish(last)], -1)
        return DecoderOutput(sample=audio) if return_dict else (audio,)

    def decoding_stream(
        self,
        latents: Tensor,
        samples: Tensor,
        generator: Generators = None,
        dtype: torch.dtype | None = None,
    ) -> DecodingStream:
        """A decoder that carries on from `latents` and their audio `samples`; both may be empty.

        It gives audio shaped as `samples` is: (B, channels, N), or (B, N) for a mono codec.
        `dtype` is a half precision for the network, whatever that of its weights.
        """
        generators = generator if isinstance(generator, Sequence) else [generator] * len(latents)

        def decode(tile: Tensor, known: KnownAudio | None) -> Tensor:
            # Row by row: phase recovery magnifies rounding, and a row must not depend on its batch.
            rows, shape = [], (1, self.channels, -1)
            for row, own_generator in enumerate(generators):
                own = known and known._replace(samples=known.samples[row].view(shape))
                rows.append(self._decode(tile[row : row + 1], own, own_generator, dtype))
            return torch.cat(rows).reshape(*samples.shape[:-1], -1)

        return DecodingStream(decode, self.hop_length, self.look_ahead, latents, samples)

    @apply_forward_hook
    def _decode(
        self,
        latents: Tensor,
        known: KnownAudio | None,
        generator: torch.Generator | None,
        dtype: torch.dtype | None,
    ) -> Tensor:
        with torch.autocast(latents.device.type, dtype) if dtype else contextlib.nullcontext():
            decoded = self.decoder(latents.to(self.dtype))
        audio = self.synthesize(decoded.float(), known, generator)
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
        audio = self.decode(latents, return_dict=False, generator=generator)[0]
        audio = audio[..., : sample.shape[-1]]
        return DecoderOutput(sample=audio) if return_dict else (audio,)
