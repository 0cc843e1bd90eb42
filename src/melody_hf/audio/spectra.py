"""Short-time spectra in torch, in fp32 whatever the dtype of the model that asks.

Frame f is centred on the f-th hop, so N samples give exactly N / hop frames.
"""

import functools
import math

import torch
import torch.nn.functional as F
from torch import Tensor

ALL = slice(None)


def stft(audio: Tensor, size: int, hop: int, frames: Tensor | slice = ALL) -> Tensor:
    """(..., N) -> complex (..., ceil(N / hop), size / 2 + 1) under a Hann window, or `frames`."""
    left = (size - hop) // 2
    padded = F.pad(audio.float(), (left, size - hop - left + -audio.shape[-1] % hop))
    window = torch.hann_window(size, device=audio.device)
    windowed = padded.unfold(-1, size, hop)[..., frames, :] * window
    if not windowed.numel():  # MKL refuses these
        return windowed[..., : size // 2 + 1].to(torch.complex64)
    return torch.fft.rfft(windowed)


def istft(spectrum: Tensor, hop: int) -> Tensor:
    """The least-squares inverse of `stft`."""
    count, size = spectrum.shape[-2], 2 * (spectrum.shape[-1] - 1)
    window = torch.hann_window(size, device=spectrum.device)
    audio = _overlap_add(torch.fft.irfft(spectrum).mul_(window), hop)
    coverage = _overlap_add(window.square().expand(count, size), hop)
    kept = slice((size - hop) // 2, (size - hop) // 2 + count * hop)
    return audio[..., kept] / coverage[kept]


def _overlap_add(frames: Tensor, hop: int) -> Tensor:
    """One shifted addition for each hop in a frame: several times faster than `F.fold` on a CPU."""
    count, size = frames.shape[-2:]
    total = frames.new_zeros(*frames.shape[:-2], count + math.ceil(size / hop) - 1, hop)
    for shift, part in enumerate(frames.split(hop, -1)):
        total[..., shift : shift + count, : part.shape[-1]] += part
    return total.flatten(-2)


def power(spectrum: Tensor) -> Tensor:
    return spectrum.real.square() + spectrum.imag.square()


def magnitudes(audio: Tensor, size: int, hop: int, frames: Tensor | slice = ALL) -> Tensor:
    return (power(stft(audio, size, hop, frames)) + 1e-12).sqrt()  # `abs` has no gradient at zero


@functools.cache
def mel_filters(
    size: int, bands: int, sample_rate: int, low: float = 20.0, high: float | None = None
) -> Tensor:
    """(size / 2 + 1, bands) triangles of height one, evenly spaced in mels."""
    with torch.inference_mode(False):  # the cached result must be usable in training too
        bins = torch.linspace(0, sample_rate / 2, size // 2 + 1, device="cpu").div(700).log1p()
        top = math.log1p((high or sample_rate / 2) / 700)
        edges = torch.linspace(math.log1p(low / 700), top, bands + 2)
        return (1 - (bins[:, None] - edges[1:-1]).abs() / (edges[1] - edges[0])).clamp(min=0)


def project(spectrum: Tensor, filters: Tensor) -> Tensor:
    with torch.autocast(spectrum.device.type, enabled=False):
        return spectrum.float() @ filters.to(spectrum.device)


def log_mel(
    audio: Tensor, sample_rate: int, size: int = 1024, hop: int = 240, bands: int = 80
) -> Tensor:
    """(..., N) -> (..., frames, bands) natural logarithms. The floor is 60 dB under our music."""
    mels = project(magnitudes(audio, size, hop), mel_filters(size, bands, sample_rate))
    return (mels + 0.02).log()
