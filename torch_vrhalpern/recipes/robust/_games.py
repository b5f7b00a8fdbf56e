"""Adversarial training as a game."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.functional import cross_entropy

from ..._files.data import Data
from ..._runtime.vectors import copy_into, move_toward
from ...game import GameModule
from ...optim import _schedules
from . import _models
from ._attack import ascend, bounds_of, pgd
from ._config import RobustConfig
from ._models import Standardise


def divergence(clean: Tensor, attacked: Tensor) -> Tensor:
    """For each sample, the Kullback-Leibler divergence between the two sets of scores' probabilities."""
    return (clean.softmax(1) * (clean.log_softmax(1) - attacked.log_softmax(1))).sum(1)


class AdversarialTraining(GameModule):
    """A classifier against PGD. The attacker replies in full to each batch, so the classifier is the only player.

    TRADES is from Zhang, Yu, Jiao, Xing, El Ghaoui and Jordan, and weight perturbation from Wu, Xia and Wang.
    """

    _is_best_averaged = False  # it keeps an average itself

    def __init__(self, config: RobustConfig, data: Data) -> None:
        super().__init__()
        self.config, (mean, variance) = config, data.train.moments()
        self.bounds = bounds_of(data.train.shape)
        if data.is_images:  # of all pixels together
            variance = variance.mean() + mean.var(correction=0)
        network = _models.classifier(config.model, mean.shape, config.hidden, data.classes, bool(config.dense_layer))
        self.model = nn.Sequential(Standardise(mean.float(), variance.sqrt().float()), network)
        is_averaged = config.average and config.optimizer.name != "vrhalpern-adam"  # which averages the model itself
        weights = self.model.parameters() if is_averaged else ()
        self.average = nn.ParameterList(nn.Parameter(weight.detach().clone(), False) for weight in weights)

    def players(self) -> dict[str, nn.Module]:
        return {"classifier": self.model}

    def losses(self, batch: Any) -> dict[str, Tensor]:
        inputs, labels = batch
        attacked = self._attack(inputs, labels)

        def losses_of(model: Callable[[Tensor], Tensor]) -> Tensor:
            if self.config.loss == "pgd":
                return cross_entropy(model(attacked), labels, reduction="none")
            clean, under_attack = model(torch.cat([inputs, attacked])).chunk(2)
            agreement = self.config.trades_weight * divergence(clean, under_attack)
            return cross_entropy(clean, labels, reduction="none") + agreement

        return {"classifier": losses_of(self._perturbed(losses_of(self.model)) if self.config.awp else self.model)}

    def _attack(self, inputs: Tensor, labels: Tensor) -> Tensor:
        epsilon, norm, steps = self.config.epsilon or 0.0, self.config.norm, self.config.attack_steps
        model, unit = _models.attacked_in_units(self.model, bool(self.config.relative_epsilon))
        if self.config.loss == "pgd":
            return unit * pgd(model, inputs / unit, labels, epsilon, norm=norm, steps=steps, bounds=self.bounds)
        with torch.no_grad():
            clean = self.model(inputs)
        return unit * ascend(
            model, inputs / unit, lambda scores: divergence(clean, scores).sum(), epsilon, norm, steps, self.bounds
        )

    def _perturbed(self, losses: Tensor) -> Callable[[Tensor], Tensor]:
        """The model with each weight matrix moved up the losses' gradient, by a share of its own norm."""
        weights = {name: weight for name, weight in self.model.named_parameters() if weight.dim() > 1}
        gradients = torch.autograd.grad(losses.sum(), list(weights.values()))
        moved = {
            name: weight + self.config.awp * weight.detach().norm() * gradient / gradient.norm().clamp(min=1e-20)
            for (name, weight), gradient in zip(weights.items(), gradients)
        }
        return lambda inputs: functional_call(self.model, moved, inputs)

    @torch.no_grad()
    def update_average(self, step: int) -> None:
        move_toward(list(self.average), list(self.model.parameters()), _schedules.trailing_rate(step))

    @torch.no_grad()
    def trained(self) -> nn.Module:
        """A copy of the model in eval mode, with the averaged weights if there are any."""
        model = copy.deepcopy(self.model)
        copy_into(list(model.parameters()), list(self.average))
        return model.eval()
