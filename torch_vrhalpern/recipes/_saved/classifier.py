"""A trained classifier that stands alone."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ..._runtime.vectors import copy_into
from ..robust import _models
from ..robust._config import RobustConfig
from .run import SavedRun


class Classifier(nn.Module):
    """From samples in the data's units to one score for each class. `network` takes images from 0 to 1."""

    def __init__(self, network: nn.Module, shape: Sequence[int], classes: int, units: tuple[float, float]) -> None:
        super().__init__()
        self.network, self.sample_shape, self.classes, self._units = network, tuple(shape), classes, units

    def forward(self, samples: Tensor) -> Tensor:
        black, white = self._units
        return self.network((samples - black) / (white - black))


@torch.no_grad()
def classifier_of(saved: SavedRun) -> Classifier:
    """The one that was scored, in float32."""
    config, state = saved.config, saved.content["game"]
    assert isinstance(config, RobustConfig)
    weights = {name.removeprefix("model."): value for name, value in state.items() if name.startswith("model.")}
    classes = len([value for name, value in weights.items() if name.endswith("bias")][-1])
    with torch.random.fork_rng(devices=[]):
        if config.model == "worst-group":
            mean = weights["1.mean"]
            network = _models.linear_classifier(mean, weights["1.spread"], classes)
        else:
            mean = weights["0.mean"]
            layers = _models.classifier(config.model, mean.shape, config.hidden, classes, bool(config.dense_layer))
            network = nn.Sequential(_models.Standardise(mean, weights["0.spread"]), layers)
    network.load_state_dict(weights)
    copy_into(list(network.parameters()), [value for name, value in state.items() if name.startswith("average.")])
    return Classifier(network.float(), saved.metadata.get("shape", mean.shape), classes, saved.units).eval()
