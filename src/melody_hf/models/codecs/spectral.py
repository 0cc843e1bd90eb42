"""The codec of the small presets: ConvNeXt on compressed spectra, which a CPU can train."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from melody_hf.audio.phase import KnownAudio, reconstruct
from melody_hf.audio.spectra import ALL, magnitudes

FFT_SIZE, FFT_HOP, COMPRESSION = 1536, 240, 0.3
BINS = FFT_SIZE // 2 + 1
ENVELOPE_BANDS = 48
RESIDUAL_FRAMES = 25  # the time constant of `carry_residual`
TYPICAL_VALUE = 0.5  # of a compressed magnitude at the working level


def compressed_magnitudes(audio: Tensor, frames: Tensor | slice = ALL) -> Tensor:
    """(B, N) -> (B, frames, BINS)."""
    plain = magnitudes(audio, FFT_SIZE, FFT_HOP, frames)
    return plain.log().mul(COMPRESSION).exp()  # faster than `pow`


def expanded(compressed: Tensor) -> Tensor:
    """The magnitudes themselves."""
    return compressed.clamp(min=1e-4).log().div(COMPRESSION).exp()


def recover_audio(
    decoded: Tensor, rounds: int, known: KnownAudio | None, generator: torch.Generator | None
) -> Tensor:
    """Compressed magnitudes (B, frames, BINS) -> (B, N), in phase with the `known` samples."""
    if known:
        heard = known._replace(weight=known.weight.ceil())
        # Further out, a window is nearly zero.
        frames = heard.frames(FFT_HOP, reach=FFT_SIZE // (2 * FFT_HOP) - 1)
        decoded = carry_residual(decoded, compressed_magnitudes(known.samples, frames), frames)
    device = generator.device if generator else None
    noise = torch.rand(decoded.shape, generator=generator, device=device).to(decoded.device)
    return reconstruct(expanded(decoded), FFT_HOP, rounds, noise, known)


def carry_residual(decoded: Tensor, known: Tensor, frames: Tensor) -> Tensor:
    """Fade the codec's error on known audio into the new frames, so that it does not stop at once.

    Both are compressed magnitudes (B, frames, BINS), but `known` has only those `frames`.
    """
    if not len(frames):
        return decoded
    distance = (torch.arange(decoded.shape[1], device=frames.device)[:, None] - frames).abs()
    nearest = distance.amin(-1, keepdim=True)
    # The limits keep denormal numbers out, which make a CPU's products very slow.
    share = ((nearest - distance) / 2).clamp(min=-20).softmax(-1)
    share = share * (-nearest / RESIDUAL_FRAMES).clamp(min=-20).exp()
    return (decoded + share @ (known - decoded[:, frames])).index_copy(1, frames, known)


class ConvNeXtBlock(nn.Module):
    """Over (B, L, D). The depthwise convolution is a sum of shifts, which needs no transposing."""

    def __init__(self, width: int, kernel: int) -> None:
        super().__init__()
        identity = torch.eye(kernel)[kernel // 2, :, None, None]
        self.taps = nn.Parameter(torch.randn(kernel, 1, width) * 0.2 + identity)
        self.norm = nn.LayerNorm(width)
        self.expand, self.contract = nn.Linear(width, 2 * width), nn.Linear(2 * width, width)

    def forward(self, x: Tensor) -> Tensor:
        reach, length = len(self.taps) // 2, x.shape[1]
        padded = F.pad(x, (0, 0, reach, reach))
        mixed = padded[:, :length] * self.taps[0]
        for shift in range(1, len(self.taps)):
            mixed = torch.addcmul(mixed, padded[:, shift : shift + length], self.taps[shift])
        return x + self.contract(F.gelu(self.expand(self.norm(mixed))))


class SpectralEncoder(nn.Module):
    """Compressed magnitudes (B, L * stack, BINS) -> (B, 2 * latent_channels, L).

    With `unit_frames`, the mean of every frame has unit power. Under a fixed noise, the encoder
    must then spend that power on what is heard most, which is also what DPD's loss weighs most.
    """

    def __init__(
        self,
        latent_channels: int,
        stack: int,
        width: int = 256,
        depth: int = 3,
        kernel: int = 5,
        unit_frames: bool = False,
    ) -> None:
        super().__init__()
        self.unit_frames = unit_frames
        self.input_projection = nn.Linear(stack * BINS, width)
        self.blocks = nn.Sequential(*(ConvNeXtBlock(width, kernel) for _ in range(depth)))
        self.output_projection = nn.Linear(width, 2 * latent_channels)
        # Early noise would drown the signal.
        nn.init.constant_(self.output_projection.bias[latent_channels:], -5.0)

    def forward(self, spectra: Tensor) -> Tensor:
        stacked = spectra.reshape(len(spectra), -1, self.input_projection.in_features)
        hidden = self.blocks(self.input_projection(stacked - TYPICAL_VALUE))
        moments = self.output_projection(hidden)
        if self.unit_frames:
            means, log_variances = moments.float().chunk(2, -1)
            moments = torch.cat([F.rms_norm(means, means.shape[-1:], eps=1e-6), log_variances], -1)
        return moments.transpose(1, 2)


class SpectralDecoder(nn.Module):
    """(B, latent_channels, L) -> compressed magnitudes (B, L * stack, BINS).

    The output is fine structure times a smooth envelope, so that one comb of partials serves every
    timbre.
    """

    def __init__(
        self, latent_channels: int, stack: int, width: int = 384, depth: int = 5, kernel: int = 5
    ) -> None:
        super().__init__()
        self.input_projection = nn.Linear(latent_channels, width)
        self.blocks = nn.Sequential(*(ConvNeXtBlock(width, kernel) for _ in range(depth)))
        self.norm = nn.LayerNorm(width)
        self.structure = nn.Linear(width, stack * BINS)
        self.envelope = nn.Linear(width, stack * ENVELOPE_BANDS)
        nn.init.zeros_(self.structure.weight)
        nn.init.zeros_(self.envelope.weight)

    def forward(self, latents: Tensor) -> Tensor:
        hidden = self.norm(self.blocks(self.input_projection(latents.transpose(1, 2))))
        structure = 1 + 0.5 * self.structure(hidden).reshape(len(latents), -1, BINS)
        bands = F.softplus(self.envelope(hidden).reshape(len(latents), -1, ENVELOPE_BANDS))
        places = torch.linspace(0, 1, BINS, device=latents.device).sqrt() * (ENVELOPE_BANDS - 1)
        centres = torch.arange(ENVELOPE_BANDS, device=latents.device)[:, None]
        spread = (1 - (places - centres).abs()).clamp(min=0)
        return structure.float() * (bands @ spread.to(bands.dtype))
