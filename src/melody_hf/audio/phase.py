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

    def frames(self, hop: int, reach: int) -> Tensor:
        """The indices of those whose own hop is fixed, and `reach` more on either side."""
        free = 1 - self.weight.view(1, -1, hop).amin(-1)
        return (F.max_pool1d(free, 2 * reach + 1, 1, reach)[0] == 0).nonzero()[:, 0]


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
            scale = power(spectrum).add_(1e-20).rsqrt_()
    return istft(spectrum * (magnitude * scale), hop)


def estimate_phase(
    magnitude: Tensor, hop: int, noise: Tensor, known: KnownAudio | None = None
) -> Tensor:
    """Peaks advance at their own frequency; every other bin follows the peak that it climbs to.

    The gradients are those of Průša et al. 2017. Climbing replaces their heap, so that a whole
    frame is one step.
    """
    size = 2 * (magnitude.shape[-1] - 1)
    level = (magnitude + 1e-4).log_()
    beside = torch.cat([level[..., 1:2], level, level[..., -1:]], -1)
    peak = _peaks(level, beside[..., :-2], beside[..., 2:])
    # Angles are counted in turns, since whole turns are cheap to drop.
    step = _frequencies(level, beside[..., :-2], beside[..., 2:], peak).mul_(hop / size)

    growth = torch.cat([level[:, :1], level, level[:, -1:]], 1)
    growth = (growth[:, 2:] - growth[:, :-2]).div_(2)
    # -0.5: frames start half early.
    slope = (growth * (-HANN_SPREAD * size / hop / math.tau)).clamp_(-0.5, 0.5).sub_(0.5)
    across = slope.cumsum(-1).sub_(slope, alpha=0.5)
    step.add_(across).sub_(across.gather(-1, peak))
    # Steady energy away from peaks is noise. With a coherent phase it would buzz at the frame rate.
    distance = peak.float().sub_(torch.arange(peak.shape[-1], device=peak.device)).abs_()
    is_diffuse = distance.gt_(MAIN_LOBE).mul_(growth.abs_().lt_(0.25))
    step.addcmul_(noise, is_diffuse).frac_()
    del level, beside, growth, slope, across  # reused memory is much faster than fresh

    step[:, 0] += noise[:, 0].gather(-1, peak[:, 0])
    carried = torch.ones_like(step[:1, :, :1])
    if known:  # a frame is anchored when the heavy middle of its window is known
        frames = known.frames(hop, reach=size // (4 * hop))
        step[:, frames] = stft(known.samples, size, hop, frames).angle() / math.tau
        carried[:, frames] = 0
    return _chained(peak, carried, step).mul_(math.tau)


def _peaks(level: Tensor, below: Tensor, above: Tensor) -> Tensor:
    """The bin that each climbs to, given its own level and its neighbours'."""
    bins, rises = level.shape[-1], above > level
    is_peak = (level >= below) & ~rises
    # The n-th peak is at places[n], with the spectrum's ends on either side.
    passed = is_peak.cumsum(-1)
    places = passed.new_full((*passed.shape[:-1], bins + 2), bins - 1)
    places.scatter_(-1, passed * is_peak, torch.arange(bins, device=level.device).expand_as(passed))
    places[..., 0] = 0
    return places.gather(-1, passed.add_(rises))


def _frequencies(level: Tensor, below: Tensor, above: Tensor, peak: Tensor) -> Tensor:
    """Of each bin's `peak` since the frame before, in bins. Each is a parabola's vertex."""
    curvature = (2 * level).sub_(above).sub_(below).add_(1e-6)
    offset = (above - below).div_(curvature).mul_(0.5).clamp_(-0.5, 0.5)
    now = offset.add_(torch.arange(level.shape[-1], device=level.device)).gather(-1, peak)
    earlier = torch.cat([now[:, :1], now[:, :-1]], 1).gather(-1, peak)
    return earlier.sub_(now).clamp_(-1, 1).mul_(0.5).add_(now)


def _chained(source: Tensor, carried: Tensor, step: Tensor) -> Tensor:
    """x[t] = carried[t] x[t - 1, source[t]] + step[t] along axis 1, from x[0] = step[0].

    Two frames in a row make one step of the same form. So the frames are halved again and again,
    which takes a hundred operations where a loop takes thousands.
    """
    count = step.shape[1]
    if count == 1:
        return step
    even, odd, later = slice(0, count - 1, 2), slice(1, None, 2), slice(2, None, 2)

    def after(before: Tensor, frames: slice) -> Tensor:
        return step[:, frames].addcmul(before.gather(-1, source[:, frames]), carried[:, frames])

    pairs = source[:, even].gather(-1, source[:, odd]), carried[:, even] * carried[:, odd]
    result = step.clone()
    result[:, odd] = _chained(*pairs, after(step[:, even], odd))
    result[:, later] = after(result[:, 1:-1:2], later)
    return result
