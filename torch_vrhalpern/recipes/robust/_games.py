"""Robust classification as games."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy

from ...game import GameModule
from ...prox import Simplex, SquaredL2
from .._data import Data
from . import _models
from ._attack import pgd
from ._config import RobustConfig
from ._models import Standardise


class AdversarialTraining(GameModule):
    """A classifier against PGD. The attacker replies in full to each batch, so the classifier is the only player."""

    def __init__(self, config: RobustConfig, data: Data) -> None:
        super().__init__()
        self.config, inputs = config, data.inputs
        self.bounds = (0.0, 1.0) if data.is_images else (-float("inf"), float("inf"))
        scaling = Standardise(inputs.mean(0), inputs.std() if data.is_images else inputs.std(0))
        self.model = nn.Sequential(
            scaling, _models.classifier(config.model, inputs.shape[1:], config.hidden, data.classes)
        )

    def attack(self, inputs: Tensor, labels: Tensor, steps: int) -> Tensor:
        epsilon = self.config.epsilon or 0.0
        return pgd(self.model, inputs, labels, epsilon, norm=self.config.norm, steps=steps, bounds=self.bounds)

    def players(self) -> dict[str, nn.Module]:
        return {"classifier": self.model}

    def losses(self, batch: Any) -> dict[str, Tensor]:
        inputs, labels = batch
        attacked = self.attack(inputs, labels, self.config.attack_steps)
        return {"classifier": cross_entropy(self.model(attacked), labels, reduction="none")}


class WorstGroup(GameModule):
    """min over W, max over q on the simplex, of  sum of q_g L_g(W) + ridge |W|^2 / 2,  with L_g class g's mean loss.

    The cross-entropy is convex in W, and the payoff linear in q. Inputs are centred and scaled to a mean square
    norm of one, and the bias is penalised like the weights.
    """

    inverse_shares: Tensor

    def __init__(self, ridge: float, data: Data) -> None:
        super().__init__()
        assert data.labels is not None
        inputs, counts = data.inputs.flatten(1), data.labels.bincount(minlength=data.classes)
        self.ridge, linear = ridge, nn.Linear(inputs.shape[1], data.classes)
        for param in linear.parameters():
            nn.init.zeros_(param)
        self.model = nn.Sequential(nn.Flatten(), Standardise(inputs.mean(0), inputs.var(0).sum().sqrt()), linear)
        self.mixture = nn.Parameter(torch.full((data.classes,), 1 / data.classes))
        self.register_buffer("inverse_shares", len(inputs) / counts.clamp(min=1).double())

    def players(self) -> dict[str, Any]:
        return {"classifier": self.model, "mixture": self.mixture}

    def resolvents(self) -> dict[str, Any]:
        return {"classifier": SquaredL2(self.ridge), "mixture": Simplex()}

    def payoff(self, batch: Any) -> Tensor:
        inputs, labels = batch
        return (self.mixture * self.inverse_shares)[labels] * cross_entropy(
            self.model(inputs), labels, reduction="none"
        )
