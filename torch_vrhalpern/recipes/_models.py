"""The recipes' networks. `shape` is that of one sample."""

import math
from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn


def mlp(*sizes: int, slope: float = 0.2) -> nn.Sequential:
    layers = [layer for pair in pairwise(sizes) for layer in (nn.Linear(*pair), nn.LeakyReLU(slope))]
    return nn.Sequential(nn.Flatten(), *layers[:-1])


def _need_images(model: str, shape: Sequence[int]) -> None:
    if len(shape) != 3 or min(shape[1:]) < 4:
        raise ValueError(f"A {model} needs images of 4x4 or more, and the samples have shape {tuple(shape)}. Use mlp.")


def _halvings(shape: Sequence[int]) -> int:
    return max(2, math.ceil(math.log2(min(shape[1:]) / 7)))


class _Crop(nn.Module):
    def __init__(self, height: int, width: int) -> None:
        super().__init__()
        self.height, self.width = height, width

    def forward(self, images: Tensor) -> Tensor:
        return images[..., : self.height, : self.width]


def generator(model: str, shape: Sequence[int], latent: int, hidden: int) -> nn.Sequential:
    """Images come out between -1 and 1, and vectors unbounded."""
    if model == "mlp":
        end = [nn.Tanh()] if len(shape) == 3 else []
        return nn.Sequential(*mlp(latent, hidden, hidden, math.prod(shape)), nn.Unflatten(1, tuple(shape)), *end)
    _need_images(model, shape)
    halvings = _halvings(shape)
    widths = [max(1, hidden // 4) * 2**level for level in reversed(range(halvings))]
    start = (widths[0], *(math.ceil(side / 2**halvings) for side in shape[1:]))
    layers: list[nn.Module] = [nn.Linear(latent, math.prod(start), bias=False), nn.Unflatten(1, start)]
    for wide, narrow in pairwise([*widths, 0]):
        layers += [
            nn.BatchNorm2d(wide),
            nn.ReLU(),
            nn.ConvTranspose2d(wide, narrow or shape[0], 4, 2, 1, bias=not narrow),
        ]
    return nn.Sequential(*layers, _Crop(*shape[1:]), nn.Tanh())


def convolutional(shape: Sequence[int], hidden: int, outputs: int, name: str) -> nn.Sequential:
    """Strided convolutions. There is no BatchNorm, which would mix samples under a gradient penalty or an attack."""
    _need_images(name, shape)
    halvings = _halvings(shape)
    widths = [shape[0], *(max(1, hidden // 4) * 2**level for level in range(halvings))]
    layers = [layer for pair in pairwise(widths) for layer in (nn.Conv2d(*pair, 4, 2, 1), nn.LeakyReLU(0.2))]
    features = widths[-1] * math.prod(side // 2**halvings for side in shape[1:])
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(features, outputs))


def critic(model: str, shape: Sequence[int], hidden: int, spectral_norm: bool) -> nn.Sequential:
    network = mlp(math.prod(shape), hidden, hidden, 1) if model == "mlp" else convolutional(shape, hidden, 1, model)
    for layer in network if spectral_norm else ():
        if isinstance(layer, nn.Linear | nn.Conv2d):
            nn.utils.parametrizations.spectral_norm(layer)
    return network


def classifier(model: str, shape: Sequence[int], hidden: int, classes: int) -> nn.Sequential:
    if model == "mlp":
        return mlp(math.prod(shape), hidden, classes, slope=0.0)
    return convolutional(shape, hidden, classes, model)
