"""The generator, and the critic's heads."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import adaptive_avg_pool2d, conv_transpose2d, leaky_relu, pad

from ..._run.layers import ChannelsLast, Crop, mlp

_GRID = 4  # cells along the shorter side, where the generator starts and each head ends
_DENSE = 256


class Doubling(nn.Conv2d):
    """Repeats each pixel and then convolves, which leaves no chequerboard. The frozen network could not see one.

    It runs as one transposed convolution with summed weights, which takes 4/9 of the multiplications.
    """

    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__(inputs, outputs, 3, padding=1)

    def forward(self, maps: Tensor) -> Tensor:
        padded = pad(self.weight.flip(2, 3), (1, 1, 1, 1))
        rows = padded[:, :, 1:] + padded[:, :, :-1]
        return conv_transpose2d(maps, (rows[..., 1:] + rows[..., :-1]).transpose(0, 1), self.bias, 2, 1)


class _Residual(nn.Conv2d):
    def __init__(self, channels: int) -> None:
        super().__init__(channels, channels, 3, padding=1)

    def forward(self, maps: Tensor) -> Tensor:
        return maps + leaky_relu(super().forward(maps), 0.2)


def generator(shape: Sequence[int], latent: int, hidden: int) -> nn.Sequential:
    """From a code, free noise and a one-hot class to a picture from -1 to 1."""
    doublings = round(math.log2(min(shape[1:]) / _GRID))
    widths = [max(1, hidden // narrowing) for narrowing in (1, 2, 2, 4, 8)[:doublings]]
    start = (hidden, *(math.ceil(side / 2**doublings) for side in shape[1:]))
    layers = [*mlp(latent, _DENSE, math.prod(start)), nn.Unflatten(1, start), ChannelsLast()]
    for level, (wide, narrow) in enumerate(zip(widths, [*widths[1:], shape[0]])):
        layers += [nn.BatchNorm2d(wide), nn.LeakyReLU(0.2), *[_Residual(wide)] * (level < 3), Doubling(wide, narrow)]
    return nn.Sequential(*layers, Crop(*shape[1:]), nn.Tanh())


class _Head(nn.Module):
    """Scores the patches of one standardised map, and the whole of it."""

    mean: Tensor
    scale: Tensor

    def __init__(self, shape: Sequence[int], hidden: int, classes: int, is_pixels: bool) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(shape[0], 1, 1))
        self.register_buffer("scale", torch.ones(shape[0], 1, 1))
        channels, side, layers = shape[0], min(shape[1:]), list[nn.Module]()
        while side >= 2 * _GRID or not layers:
            stride = 2 if side >= 2 * _GRID else 1
            width = min(hidden, hidden * 16 // side) if is_pixels else hidden
            window = (4, 2, 1) if is_pixels else (stride, stride, 0)
            layers += [nn.Conv2d(channels, width, *window), nn.LeakyReLU(0.2)]
            channels, side = width, side // stride
        self.body, self.patches = nn.Sequential(*layers), nn.Conv2d(hidden, 1, 1)
        self.whole = mlp(hidden * _GRID**2, hidden, 1 + classes)

    def forward(self, maps: Tensor, labels: Tensor | None) -> Tensor:
        """The score of each cell of the grid, and then that of the whole, with its class's added."""
        features = self.body(maps)
        if features.shape[2:] != (_GRID, _GRID):
            features = adaptive_avg_pool2d(features, _GRID)
        whole = self.whole(features)
        whole = whole[:, :1] if labels is None else whole[:, :1] + whole.gather(1, labels[:, None] + 1)
        return torch.cat([self.patches(features).flatten(1), whole], 1)


class Critic(nn.Module):
    """A head for each feature map, and a last one for the pixels. They have these `shapes`."""

    heads: Any

    def __init__(self, shapes: Sequence[Sequence[int]], hidden: int, classes: int) -> None:
        super().__init__()
        self.heads = nn.ModuleList(
            _Head(shape, hidden, classes, place == len(shapes)) for place, shape in enumerate(shapes, 1)
        )

    def measure(self, maps: Sequence[Tensor]) -> None:
        """Take each channel's mean and spread from the maps of some real pictures."""
        for head, each in zip(self.heads, maps):
            spread, mean = torch.std_mean(each.float(), (0, 2, 3))
            head.mean.copy_(mean[:, None, None])
            head.scale.copy_(1 / (spread + 0.1 * each.float().std() + 1e-6)[:, None, None])  # some channels are dead

    def standardised(self, maps: Sequence[Tensor]) -> list[Tensor]:
        return [(each - head.mean.to(each)) * head.scale.to(each) for head, each in zip(self.heads, maps)]

    def forward(self, maps: Sequence[Tensor], labels: Tensor | None) -> Tensor:
        """Scores of shape (N, heads, cells + 1), from standardised maps."""
        return torch.stack([head(each, labels) for head, each in zip(self.heads, maps)], 1)
