"""The GAN's networks. `shape` is that of one sample."""

import math
from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn

from ..._run.layers import convolutional, count_halvings, mlp, need_images, with_spectral_norm


class _Crop(nn.Module):
    def __init__(self, height: int, width: int) -> None:
        super().__init__()
        self.height, self.width = height, width

    def forward(self, images: Tensor) -> Tensor:
        return images[..., : self.height, : self.width]


def generator(model: str, shape: Sequence[int], latent: int, hidden: int, dense_layer: bool) -> nn.Sequential:
    """Images come out between -1 and 1, and vectors unbounded."""
    if model == "mlp":
        end = [nn.Tanh()] if len(shape) == 3 else []
        return nn.Sequential(*mlp(latent, hidden, hidden, math.prod(shape)), nn.Unflatten(1, tuple(shape)), *end)
    need_images(model, shape)
    halvings = count_halvings(shape)
    widths = [max(1, hidden // 4) * 2**level for level in reversed(range(halvings))]
    start = (widths[0], *(math.ceil(side / 2**halvings) for side in shape[1:]))
    layers: list[nn.Module] = []
    if dense_layer:
        layers, latent = [nn.Linear(latent, 2 * hidden), nn.LeakyReLU(0.2)], 2 * hidden
    layers += [nn.Linear(latent, math.prod(start), bias=False), nn.Unflatten(1, start)]
    for wide, narrow in pairwise([*widths, 0]):
        layers += [
            nn.BatchNorm2d(wide),
            nn.ReLU(),
            nn.ConvTranspose2d(wide, narrow or shape[0], 4, 2, 1, bias=not narrow),
        ]
    return nn.Sequential(*layers, _Crop(*shape[1:]), nn.Tanh())


def critic(
    model: str, shape: Sequence[int], hidden: int, outputs: int, dense_layer: bool, spectral_norm: bool
) -> nn.Sequential:
    if model == "mlp":
        network = mlp(math.prod(shape), hidden, hidden, outputs)
    else:
        network = convolutional(shape, hidden, outputs, model, dense_layer)
    return with_spectral_norm(network, spectral_norm)
