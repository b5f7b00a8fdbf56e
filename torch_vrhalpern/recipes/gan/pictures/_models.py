"""The GAN's networks. `shape` is that of one sample."""

import math
from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn

from ..._run.layers import ChannelsLast, convolutional, count_halvings, mlp, need_images

_NARROWEST = 16  # channels; on a CPU, fewer take nearly as long


class _Crop(nn.Module):
    def __init__(self, height: int, width: int) -> None:
        super().__init__()
        self.height, self.width = height, width

    def forward(self, images: Tensor) -> Tensor:
        return images[..., : self.height, : self.width]


def _dcgan_widths(shape: Sequence[int], hidden: int) -> list[int]:
    """From a grid of about 4 x 4 up to half the image's size. Larger images get narrower, to keep a step quick."""
    need_images("dcgan", shape)
    halvings = max(2, round(math.log2(min(shape[1:]) / 4)))
    widest = hidden if halvings > 2 else hidden // 2
    return [max(widest // 2**level, min(_NARROWEST, hidden // 4), 1) for level in range(halvings)]


def _dcgan_generator(shape: Sequence[int], latent: int, hidden: int, dense_layer: bool) -> nn.Sequential:
    """A generator of whitened images, which are unbounded."""
    widths = _dcgan_widths(shape, hidden)
    start = (widths[0], *(math.ceil(side / 2 ** len(widths)) for side in shape[1:]))
    layers = [*mlp(latent, *[2 * hidden] * dense_layer, math.prod(start)), nn.Unflatten(1, start), ChannelsLast()]
    for wide, narrow in pairwise([*widths, shape[0]]):
        layers += [nn.LeakyReLU(0.2), nn.ConvTranspose2d(wide, narrow, 4, 2, 1)]
    return nn.Sequential(*layers, _Crop(*shape[1:]))


def _dcgan_critic(shape: Sequence[int], hidden: int, outputs: int, dense_layer: bool) -> nn.Sequential:
    widths = _dcgan_widths(shape, hidden)
    layers: list[nn.Module] = [ChannelsLast()]
    for narrow, wide in pairwise([shape[0], *reversed(widths)]):
        layers += [nn.Conv2d(narrow, wide, 4, 2, 1), nn.LeakyReLU(0.2, inplace=True)]
    features = widths[0] * math.prod(side // 2 ** len(widths) for side in shape[1:])
    return nn.Sequential(*layers, *mlp(features, *[2 * hidden] * dense_layer, outputs))


def generator(model: str, shape: Sequence[int], latent: int, hidden: int, dense_layer: bool) -> nn.Sequential:
    """Images come out between -1 and 1, but the dcgan's, like vectors, unbounded."""
    if model == "dcgan":
        return _dcgan_generator(shape, latent, hidden, dense_layer)
    if model == "mlp":
        end = [nn.Tanh()] if len(shape) == 3 else []
        return nn.Sequential(*mlp(latent, hidden, hidden, math.prod(shape)), nn.Unflatten(1, tuple(shape)), *end)
    need_images("dcgan", shape)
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


def critic(model: str, shape: Sequence[int], hidden: int, outputs: int, dense_layer: bool) -> nn.Sequential:
    if model == "dcgan":
        return _dcgan_critic(shape, hidden, outputs, dense_layer)
    if model == "mlp":
        return mlp(math.prod(shape), hidden, hidden, outputs)
    return convolutional(shape, hidden, outputs, "dcgan", dense_layer)
