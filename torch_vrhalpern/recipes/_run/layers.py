"""Stacks of layers for both recipes' networks. `shape` is that of one sample."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

_MOST_PARAMETERS = 500_000_000


class ChannelsLast(nn.Module):
    """The layout in which a CPU's convolutions are fastest. The later layers keep it."""

    def forward(self, images: Tensor) -> Tensor:
        return images.contiguous(memory_format=torch.channels_last)


class Crop(nn.Module):
    def __init__(self, height: int, width: int) -> None:
        super().__init__()
        self.height, self.width = height, width

    def forward(self, images: Tensor) -> Tensor:
        return images[..., : self.height, : self.width]


def mlp(*sizes: int, slope: float = 0.2) -> nn.Sequential:
    layers = [layer for pair in pairwise(sizes) for layer in (nn.Linear(*pair), nn.LeakyReLU(slope))]
    return nn.Sequential(nn.Flatten(), *layers[:-1])


def need_images(model: str, shape: Sequence[int]) -> None:
    if len(shape) != 3 or min(shape[1:]) < 4:
        raise ValueError(f"A {model} needs images of 4x4 or more, and the samples have shape {tuple(shape)}. Use mlp.")


def count_halvings(shape: Sequence[int]) -> int:
    return max(2, math.ceil(math.log2(min(shape[1:]) / 7)))


def convolutional(
    shape: Sequence[int], hidden: int, outputs: int, name: str, dense_layer: bool = False
) -> nn.Sequential:
    """Strided convolutions. There is no BatchNorm, which would mix samples under a gradient penalty or an attack."""
    need_images(name, shape)
    halvings = count_halvings(shape)
    widths = [shape[0], *(max(1, hidden // 4) * 2**level for level in range(halvings))]
    layers = [layer for pair in pairwise(widths) for layer in (nn.Conv2d(*pair, 4, 2, 1), nn.LeakyReLU(0.2))]
    features = widths[-1] * math.prod(side // 2**halvings for side in shape[1:])
    return nn.Sequential(*layers, *mlp(features, *[2 * hidden] * dense_layer, outputs))


def with_spectral_norm(network: nn.Sequential, is_wanted: bool) -> nn.Sequential:
    for layer in network if is_wanted else ():
        if isinstance(layer, nn.Linear | nn.Conv2d) and not layer.weight.is_meta:  # which is only being counted
            nn.utils.parametrizations.spectral_norm(layer)
    return network


def check_parameters(build: Callable[[], nn.Module]) -> None:
    """Count them without allocating any."""
    with torch.device("meta"), torch.random.fork_rng(devices=[]):
        count = sum(param.numel() for param in build().parameters())
    if count > _MOST_PARAMETERS:
        raise ValueError(
            f"The networks would have {count:,} parameters, over the limit of {_MOST_PARAMETERS:,}. "
            "Lower hidden, latent or image_size."
        )


class Standardise(nn.Module):
    """Part of the model, so that an attack works in the data's own units and range."""

    mean: Tensor
    spread: Tensor

    def __init__(self, mean: Tensor, spread: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", mean)
        self.register_buffer("spread", spread.where(spread > 0, 1.0))

    def forward(self, inputs: Tensor) -> Tensor:
        return (inputs - self.mean) / self.spread
