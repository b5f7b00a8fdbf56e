"""The classifiers' networks. `shape` is that of one sample."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from .._run.layers import convolutional, mlp


def classifier(model: str, shape: Sequence[int], hidden: int, classes: int, dense_layer: bool) -> nn.Sequential:
    if model == "mlp":
        return mlp(math.prod(shape), hidden, classes, slope=0.0)
    return convolutional(shape, hidden, classes, model, dense_layer)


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


def attacked_in_units(model: nn.Module, is_relative: bool) -> tuple[nn.Module, Tensor | float]:
    """The model for inputs in the units in which an attack is measured, and the size of those units."""
    if not is_relative:
        return model, 1.0
    own = [buffer for name, buffer in model.named_buffers() if name == "1.deviation"]  # beside a user's network
    spread = own[0] if own else next(module.spread for module in model.modules() if isinstance(module, Standardise))
    return nn.Sequential(Standardise(torch.zeros_like(spread), 1 / spread), model), spread


def linear_classifier(mean: Tensor, spread: Tensor, classes: int) -> nn.Sequential:
    """From zero."""
    linear = nn.Linear(len(mean), classes)
    for param in linear.parameters():
        nn.init.zeros_(param)
    return nn.Sequential(nn.Flatten(), Standardise(mean, spread), linear)
