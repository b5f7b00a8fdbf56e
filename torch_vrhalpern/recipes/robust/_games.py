"""Adversarial training as a game."""

from typing import Any

from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from ...game import GameModule
from .._data import Data
from . import _models
from ._attack import pgd
from ._config import RobustConfig
from ._models import Standardise


class AdversarialTraining(GameModule):
    """A classifier against PGD. The attacker replies in full to each batch, so the classifier is the only player."""

    def __init__(self, config: RobustConfig, data: Data) -> None:
        super().__init__()
        self.config, (mean, variance) = config, data.train.moments()
        self.bounds = (0.0, 1.0) if data.is_images else (-float("inf"), float("inf"))
        if data.is_images:  # of all pixels together
            variance = variance.mean() + mean.var(correction=0)
        network = _models.classifier(config.model, data.train.shape, config.hidden, data.classes)
        self.model = nn.Sequential(Standardise(mean.float(), variance.sqrt().float()), network)

    def attack(self, inputs: Tensor, labels: Tensor, steps: int) -> Tensor:
        epsilon = self.config.epsilon or 0.0
        return pgd(self.model, inputs, labels, epsilon, norm=self.config.norm, steps=steps, bounds=self.bounds)

    def players(self) -> dict[str, nn.Module]:
        return {"classifier": self.model}

    def losses(self, batch: Any) -> dict[str, Tensor]:
        inputs, labels = batch
        attacked = self.attack(inputs, labels, self.config.attack_steps)
        return {"classifier": cross_entropy(self.model(attacked), labels, reduction="none")}
