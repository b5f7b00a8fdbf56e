"""The GAN's networks. `shape` is that of one sample."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise

from torch import nn

from ..._run.layers import ChannelsLast, Crop, convolutional, count_halvings, mlp, need_images, with_spectral_norm
from ..._run.plan import Network

_NARROWEST = 16  # channels; on a CPU, fewer take nearly as long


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
    return nn.Sequential(*layers, Crop(*shape[1:]))


def _dcgan_critic(shape: Sequence[int], outputs: int, hidden: int, dense_layer: bool) -> nn.Sequential:
    widths = _dcgan_widths(shape, hidden)
    layers: list[nn.Module] = [ChannelsLast()]
    for narrow, wide in pairwise([shape[0], *reversed(widths)]):
        layers += [nn.Conv2d(narrow, wide, 4, 2, 1), nn.LeakyReLU(0.2, inplace=True)]
    features = widths[0] * math.prod(side // 2 ** len(widths) for side in shape[1:])
    return nn.Sequential(*layers, *mlp(features, *[2 * hidden] * dense_layer, outputs))


def _mlp_generator(shape: Sequence[int], latent: int, hidden: int) -> nn.Sequential:
    end = [nn.Tanh()] if len(shape) == 3 else []
    return nn.Sequential(*mlp(latent, hidden, hidden, math.prod(shape)), nn.Unflatten(1, tuple(shape)), *end)


def _mlp_critic(shape: Sequence[int], outputs: int, hidden: int) -> nn.Sequential:
    return mlp(math.prod(shape), hidden, hidden, outputs)


def _batch_norm_generator(shape: Sequence[int], latent: int, hidden: int, dense_layer: bool) -> nn.Sequential:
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
    return nn.Sequential(*layers, Crop(*shape[1:]), nn.Tanh())


def _strided_critic(shape: Sequence[int], outputs: int, hidden: int, dense_layer: bool) -> nn.Sequential:
    return convolutional(shape, hidden, outputs, "dcgan", dense_layer)


Builder = Callable[..., nn.Sequential]
_GENERATORS: dict[str, Builder] = {
    "mlp": _mlp_generator,
    "dcgan": _dcgan_generator,
    "dcgan-batch-norm": _batch_norm_generator,
}
_CRITICS: dict[str, Builder] = {"mlp": _mlp_critic, "dcgan": _dcgan_critic, "dcgan-batch-norm": _strided_critic}


def generator(network: Network, shape: Sequence[int], classes: int) -> nn.Sequential:
    """From noise and a one-hot class. Images come out between -1 and 1, but the dcgan's, like vectors, unbounded."""
    arguments = network["arguments"]
    return _GENERATORS[network["name"]](shape, **arguments | {"latent": arguments["latent"] + classes})


def critic(network: Network, shape: Sequence[int], classes: int) -> nn.Sequential:
    """It has one output, and one more for each class."""
    arguments = dict(network["arguments"])
    spectral_norm = arguments.pop("spectral_norm")
    return with_spectral_norm(_CRITICS[network["name"]](shape, 1 + classes, **arguments), spectral_norm)
