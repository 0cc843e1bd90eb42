"""The paper's codec: a HiFi-GAN generator, and its mirror image as the encoder."""

import functools
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

SLOPE = 0.1


class Conv(nn.Conv1d):
    """Channels last in memory, which saves two reorderings a layer. torch offers it only in 2-D."""

    def forward(self, x: Tensor) -> Tensor:
        picture = x[:, :, None].contiguous(memory_format=torch.channels_last)
        geometry = (1, self.stride[0]), (0, int(self.padding[0])), (1, self.dilation[0])
        return F.conv2d(picture, self.weight[:, :, None], self.bias, *geometry)[:, :, 0]


class ResidualStack(nn.Module):
    def __init__(self, channels: int, kernel: int, dilations: Sequence[int]) -> None:
        super().__init__()
        conv, reach = functools.partial(Conv, channels, channels, kernel), kernel // 2
        self.dilated = nn.ModuleList(conv(dilation=d, padding=d * reach) for d in dilations)
        self.plain = nn.ModuleList(conv(padding=reach) for _ in dilations)

    def forward(self, x: Tensor) -> Tensor:
        for dilated, plain in zip(self.dilated, self.plain, strict=True):
            x = plain(F.leaky_relu_(dilated(F.leaky_relu(x, SLOPE)), SLOPE)).add_(x)
        return x


class ReceptiveFieldFusion(nn.Module):
    """HiFi-GAN's mean of residual stacks with different kernels."""

    def __init__(self, channels: int, kernels: Sequence[int], dilations: Sequence[int]) -> None:
        super().__init__()
        self.stacks = nn.ModuleList(ResidualStack(channels, size, dilations) for size in kernels)

    def forward(self, x: Tensor) -> Tensor:
        return sum((stack(x) for stack in self.stacks), torch.zeros_like(x)) / len(self.stacks)


class WaveformEncoder(nn.Sequential):
    """(B, 1, N) -> (B, 2 * latent_channels, N / hop): means, then log-variances."""

    def __init__(
        self,
        latent_channels: int,
        rates: Sequence[int] = (2, 3, 4, 4),
        widths: Sequence[int] = (32, 64, 128, 256),
        kernels: Sequence[int] = (5, 7, 9, 9),
        stack_kernels: Sequence[int] = (3, 7, 11),
        # This deep to meet the published 40M.
        dilations: Sequence[int] = (1, 3, 5, 1, 3, 5, 1, 3, 5, 1, 3),
    ) -> None:
        inputs = (widths[0] // 2, *widths)
        layers: list[nn.Module] = [Conv(1, inputs[0], 7, padding=3)]
        for rate, before, width, kernel in zip(rates, inputs, widths, kernels, strict=False):
            down = Conv(before, width, kernel, rate, padding=(kernel - rate + 1) // 2)
            fusion = ReceptiveFieldFusion(width, stack_kernels, dilations)
            layers += [nn.LeakyReLU(SLOPE), down, fusion]
        last = Conv(widths[-1], 2 * latent_channels, 7, padding=3)
        super().__init__(*layers, nn.LeakyReLU(SLOPE), last)


class WaveformDecoder(nn.Sequential):
    """(B, latent_channels, L) -> (B, 1, L * hop)."""

    def __init__(
        self,
        latent_channels: int,
        rates: Sequence[int] = (4, 4, 3, 2),
        widths: Sequence[int] = (768, 384, 192, 96),
        kernels: Sequence[int] = (9, 9, 7, 5),
        stack_kernels: Sequence[int] = (3, 7),  # without HiFi-GAN's 11, to meet the published 60.1M
        dilations: Sequence[int] = (1, 3, 5),
    ) -> None:
        inputs = (2 * widths[0], *widths)
        layers: list[nn.Module] = [Conv(latent_channels, inputs[0], 7, padding=3)]
        for rate, before, width, kernel in zip(rates, inputs, widths, kernels, strict=False):
            padding = (kernel - rate + 1) // 2
            up = nn.ConvTranspose1d(before, width, kernel, rate, padding, (kernel - rate) % 2)
            fusion = ReceptiveFieldFusion(width, stack_kernels, dilations)
            layers += [nn.LeakyReLU(SLOPE), up, fusion]
        super().__init__(*layers, nn.LeakyReLU(SLOPE), Conv(widths[-1], 1, 7, padding=3), nn.Tanh())
