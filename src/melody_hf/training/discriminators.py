"""Discriminators: multi-period (Kong et al. 2020) and multi-resolution (Jang et al. 2021)."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.nn.utils.parametrizations import weight_norm

from melody_hf.audio.spectra import magnitudes

PERIODS = (2, 3, 5, 7, 11)
RESOLUTIONS = ((1024, 120), (2048, 240), (512, 50))  # FFT size, hop

Judgement = list[Tensor]  # each hidden layer's output, then the scores


class Discriminator(nn.Module):
    def __init__(self, layers: Sequence[nn.Conv2d]) -> None:
        super().__init__()
        self.layers = nn.ModuleList(weight_norm(layer) for layer in layers)

    def picture(self, x: Tensor) -> Tensor:
        """(B, height, width): what the convolutions look at."""
        return x

    def forward(self, x: Tensor) -> Judgement:
        outputs = [self.picture(x)[:, None]]
        for layer in self.layers[:-1]:
            outputs.append(F.leaky_relu(layer(outputs[-1]), 0.1))
        return [*outputs[1:], self.layers[-1](outputs[-1])]


class PeriodDiscriminator(Discriminator):
    def __init__(self, period: int, width: int) -> None:
        widths = (1, width, 4 * width, 16 * width, 32 * width, 32 * width)
        layers = [
            nn.Conv2d(widths[i], widths[i + 1], (5, 1), (3 if i < 4 else 1, 1), (2, 0))
            for i in range(5)
        ]
        super().__init__([*layers, nn.Conv2d(widths[-1], 1, (3, 1), padding=(1, 0))])
        self.period = period

    def picture(self, x: Tensor) -> Tensor:
        return F.pad(x[:, 0], (0, -x.shape[-1] % self.period)).unflatten(-1, (-1, self.period))


class SpectrogramDiscriminator(Discriminator):
    """Of audio at a `resolution`; or, without one, of the spectral codec's own magnitudes."""

    def __init__(self, resolution: tuple[int, int] | None, width: int) -> None:
        strided = [nn.Conv2d(width, width, (3, 9), (1, 2), (1, 4)) for _ in range(3)]
        closing = [nn.Conv2d(width, outputs, 3, padding=1) for outputs in (width, 1)]
        super().__init__([nn.Conv2d(1, width, (3, 9), padding=(1, 4)), *strided, *closing])
        self.resolution = resolution

    def picture(self, x: Tensor) -> Tensor:
        return magnitudes(x[:, 0], *self.resolution) if self.resolution else x


class Discriminators(nn.ModuleList):
    def __init__(self, of_samples: bool, width: int) -> None:
        """They judge samples (B, 1, N), or else magnitudes (B, frames, bins)."""
        if not of_samples:
            super().__init__([SpectrogramDiscriminator(None, width)])
        else:
            super().__init__([PeriodDiscriminator(period, width) for period in PERIODS])
            self.extend(SpectrogramDiscriminator(resolution, width) for resolution in RESOLUTIONS)

    def forward(self, x: Tensor) -> list[Judgement]:
        return [[output.float() for output in discriminator(x)] for discriminator in self]

    def losses(self, real: Tensor, fake: Tensor) -> dict[str, Tensor]:
        """Least-squares losses for both players.

        Each reaches only its own player, so one backward pass serves.
        """
        frozen = {name: parameter.detach() for name, parameter in self.named_parameters()}
        of_real, of_fake = self(real), self(fake.detach())
        for_generator = torch.func.functional_call(self, frozen, (fake,))
        matching = [
            torch.stack(
                [F.l1_loss(f, r.detach()) for f, r in zip(fakes[:-1], reals[:-1], strict=True)]
            ).mean()
            for fakes, reals in zip(for_generator, of_real, strict=True)
        ]
        telling = [
            (r[-1] - 1).square().mean() + f[-1].square().mean()
            for r, f in zip(of_real, of_fake, strict=True)
        ]
        return {
            "feature_matching": torch.stack(matching).sum(),
            "adversarial": torch.stack([(f[-1] - 1).square().mean() for f in for_generator]).sum(),
            "discriminator": torch.stack(telling).sum(),
        }
