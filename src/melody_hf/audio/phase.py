"""Audio from STFT magnitudes: integrate the phase gradients they imply, then Griffin-Lim."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from melody_hf.audio.spectra import istft, power, stft

# The Gaussian nearest to a Hann window of size n is exp(-π t² / (0.25645 n²)).
HANN_SPREAD = 0.25645
MAIN_LOBE = 2  # bins on either side of a partial
MOMENTUM = 0.9


class KnownAudio(NamedTuple):
    """Samples that a reconstruction must pass through."""

    samples: Tensor  # (B, N)
    weight: Tensor  # (N,): 1 where they are fixed, and 0 where the reconstruction is free

    def impose(self, audio: Tensor) -> Tensor:
        return torch.lerp(audio, self.samples, self.weight)


def reconstruct(
    magnitude: Tensor, hop: int, rounds: int, noise: Tensor, known: KnownAudio | None = None
) -> Tensor:
    """(B, frames, bins) -> (B, frames * hop). `noise` is uniform in [0, 1), of the first shape.

    Its gradient takes the phase as given.
    """
    size = 2 * (magnitude.shape[-1] - 1)
    with torch.no_grad():
        phase = estimate_phase(magnitude, hop, noise, known)
        spectrum, scale = torch.complex(phase.cos(), phase.sin()), torch.ones(())
        previous = None
        # Fast Griffin-Lim (Perraudin et al. 2013), whose momentum is cheaper on the samples.
        for _ in range(rounds):
            audio = istft(spectrum * (magnitude * scale), hop)
            audio = known.impose(audio) if known else audio
            pushed = audio if previous is None else audio - MOMENTUM / (1 + MOMENTUM) * previous
            spectrum, previous = stft(pushed, size, hop), audio
            scale = (power(spectrum) + 1e-20).rsqrt()
    return istft(spectrum * (magnitude * scale), hop)


def estimate_phase(
    magnitude: Tensor, hop: int, noise: Tensor, known: KnownAudio | None = None
) -> Tensor:
    """Peaks advance at their own frequency; every other bin follows the peak that it climbs to.

    The gradients are those of Průša et al. 2017. Climbing replaces their heap, so that a whole
    frame is one step.
    """
    count, bins = magnitude.shape[-2:]
    size = 2 * (bins - 1)
    index = torch.arange(bins, device=magnitude.device)
    level = (magnitude + 1e-4).log()
    below, above = level[..., (index - 1).abs()], level[..., (index + 1).clamp(max=bins - 1)]
    is_peak = (level >= below) & (level >= above)
    # The n-th peak is at places[n], with the spectrum's ends on either side.
    passed = is_peak.cumsum(-1)
    places = F.pad(torch.full_like(passed, bins - 1), (0, 2), value=bins - 1)
    places.scatter_(-1, passed * is_peak, index.expand_as(passed))
    places[..., 0] = 0
    peak = places.gather(-1, passed + (above > level))

    # A parabola's vertex.
    offset = (0.5 * (above - below) / (2 * level - above - below + 1e-6)).clamp(-0.5, 0.5)
    frequency = (index + offset).gather(-1, peak)
    earlier = torch.cat([frequency[:, :1], frequency[:, :-1]], 1).gather(-1, peak)
    advance = math.pi * hop / size * (frequency + earlier.clamp(frequency - 1, frequency + 1))

    padded = F.pad(level, (0, 0, 1, 1), mode="replicate")
    growth = (padded[:, 2:] - padded[:, :-2]) / 2
    # -π: frames start half early.
    slope = (-HANN_SPREAD * size / hop * growth).clamp(-math.pi, math.pi) - math.pi
    across = slope.cumsum(-1) - slope / 2
    step = advance + across - across.gather(-1, peak)
    # Steady energy away from peaks is noise. With a coherent phase it would buzz at the frame rate.
    diffuse = ((index - peak).abs() > MAIN_LOBE) & (growth.abs() < 0.25)
    step = (step + 2 * math.pi * noise * diffuse) % (2 * math.pi)

    fixed = [False] * count
    if known:
        known_phase = stft(known.samples, size, hop).angle()
        # A frame is anchored when the heavy middle of its window is known.
        reach = size // (4 * hop)
        free = 1 - known.weight.view(1, count, hop).amin(-1)
        fixed = (F.max_pool1d(free, 2 * reach + 1, 1, reach)[0] == 0).tolist()
    phases = [2 * math.pi * noise[:, 0]]
    for frame, (source, change) in enumerate(zip(peak.unbind(1), step.unbind(1), strict=True)):
        phase = known_phase[:, frame] if fixed[frame] else phases[-1].gather(-1, source) + change
        phases.append(phase)
    return torch.stack(phases[1:], 1)
