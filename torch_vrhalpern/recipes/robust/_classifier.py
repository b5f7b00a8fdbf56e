"""A trained classifier that stands alone."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from ..._runtime.vectors import copy_into
from ...training import _checkpoint
from .._data.units import Units, levels
from .._run import networks
from .._run.saved import SavedRun
from . import _models
from ._config import RobustPlan
from ._user_networks import Logits, UserNetwork
from ._validation import kept_weights


class Classifier(nn.Module):
    """From samples in the data's units to one score for each class. `network` takes images from 0 to 1."""

    black: Tensor
    white: Tensor

    def __init__(self, network: nn.Sequential, shape: Sequence[int], classes: int, units: Units) -> None:
        super().__init__()
        self.network, self.sample_shape, self.classes = network, tuple(shape), classes
        for name, level in zip(("black", "white"), levels(units)):
            self.register_buffer(name, level, persistent=False)

    def forward(self, samples: Tensor) -> Tensor:
        return self.network((samples - self.black) / (self.white - self.black))

    def deviation(self) -> Tensor:
        """The standard deviation of each of a table's inputs in the training data."""
        buffers = {name: buffer.cpu() for name, buffer in self.network.named_buffers()}
        if "1.spread" in buffers:  # the linear model's, which gives all inputs together a norm of 1
            return buffers["1.spread"] / buffers["1.spread"].numel() ** 0.5
        return buffers.get("1.deviation", buffers["0.spread"])


@torch.no_grad()
def classifier_of(saved: SavedRun, given: nn.Module | str | None = None) -> Classifier:
    """The classifier that the run scored, in float32. A `given` network is loaded with its weights, and wrapped."""
    state = saved.content["game"]
    weights = {name.removeprefix("model."): value for name, value in state.items() if name.startswith("model.")}
    saved.check_given("model", given)
    with torch.random.fork_rng(devices=[]):
        network, classes = _recipes(saved, weights) if given is None else _users(saved, weights, given)
    network.to(next(network.parameters()).device)
    networks.load_strictly(network, weights, saved.path)
    copy_into(list(network.parameters()), [value for name, value in state.items() if name.startswith("average.")])
    for name, buffer in _checkpoint.named_as_in(network, state.get("scored._extra_state", {})).items():
        network.get_buffer(name).copy_(buffer)
    if (kept := kept_weights(state)) is not None:
        networks.load_strictly(network, kept, saved.path)
    return Classifier(network.float(), saved.shape, classes, saved.units).eval()


def _recipes(saved: SavedRun, weights: dict[str, Tensor]) -> tuple[nn.Sequential, int]:
    plan = saved.plan(RobustPlan)
    classes = len([value for name, value in weights.items() if name.endswith("bias")][-1])
    if plan.is_linear:
        return _models.linear_classifier(weights["1.mean"], weights["1.spread"], classes), classes
    mean = weights["0.mean"]
    layers = _models.classifier(plan.networks["model"], mean.shape, classes)
    return nn.Sequential(_models.Standardise(mean, weights["0.spread"]), layers), classes


def _users(saved: SavedRun, weights: dict[str, Tensor], given: Any) -> tuple[nn.Sequential, int]:
    classes, prefix = len(saved.class_names), "1.network."
    own = UserNetwork(UserNetwork.of(given, classes, pretrained=False).network, endings=saved.user_networks["endings"])
    own_weights = {name.removeprefix(prefix): value for name, value in weights.items() if name.startswith(prefix)}
    _checkpoint.check_model(own.network, own_weights, saved.path)
    networks.take_as_saved(own.network, "model", saved.user_networks["model"], saved.path)
    entry = _models.Standardise(weights["0.mean"], weights["0.spread"])
    return nn.Sequential(entry, Logits(own, weights["1.deviation"])), classes
