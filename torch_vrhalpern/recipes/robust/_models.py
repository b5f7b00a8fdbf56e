"""The classifiers' networks. `shape` is that of one sample."""

import math
from collections.abc import Sequence
from itertools import pairwise

from torch import Tensor, nn

from .._run.layers import ChannelsLast, Standardise, convolutional, mlp, need_images
from .._run.plan import Network


def classifier(network: Network, shape: Sequence[int], classes: int) -> nn.Sequential:
    name, arguments = network["name"], network["arguments"]
    if name == "mlp":
        return mlp(math.prod(shape), arguments["hidden"], classes, slope=0.0)
    if name == "resnet":
        activation = nn.ReLU if arguments["activation"] == "relu" else nn.SiLU
        return _resnet(shape, arguments["hidden"], classes, arguments["dense_layer"], activation)
    return convolutional(shape, arguments["hidden"], classes, name, arguments["dense_layer"])


class _Residual(nn.Module):
    def __init__(self, channels: int, activation: type[nn.Module]) -> None:
        super().__init__()
        self.branch = nn.Sequential(activation(), nn.Conv2d(channels, channels, 3, padding=1))

    def forward(self, features: Tensor) -> Tensor:
        return features + self.branch(features)


def _resnet(
    shape: Sequence[int], hidden: int, classes: int, dense_layer: bool, activation: type[nn.Module]
) -> nn.Sequential:
    """Strided convolutions down to about 4 x 4, the last two with a residual one each. There is no BatchNorm, which
    would differ between the attack and training."""
    need_images("resnet", shape)
    halvings = max(2, round(math.log2(min(shape[1:]) / 4)))
    widths = [max(hidden // 2**level, min(hidden, 16)) for level in range(halvings, 0, -1)]
    layers: list[nn.Module] = [ChannelsLast()]
    for level, (narrow, wide) in enumerate(pairwise([shape[0], *widths])):
        layers.append(nn.Conv2d(narrow, wide, 3, stride=2, padding=1))
        if level >= halvings - 2:
            layers.append(_Residual(wide, activation))
        layers.append(activation())
    features = widths[-1] * math.prod(math.ceil(side / 2**halvings) for side in shape[1:])
    layers.append(nn.Flatten())
    if dense_layer:
        layers, features = [*layers, nn.Linear(features, 2 * hidden), activation()], 2 * hidden
    return nn.Sequential(*layers, nn.Linear(features, classes))


def linear_classifier(mean: Tensor, spread: Tensor, classes: int) -> nn.Sequential:
    """A linear classifier with zero weights."""
    linear = nn.Linear(len(mean), classes)
    for param in linear.parameters():
        nn.init.zeros_(param)
    return nn.Sequential(nn.Flatten(), Standardise(mean, spread), linear)
