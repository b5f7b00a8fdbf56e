"""Adversarial training as a game."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.functional import cross_entropy

from ..._files.data import Data
from ..._runtime.vectors import Prox, move_toward
from ...game import GameModule
from ...optim import _schedules
from ...prox import Simplex
from .._run.networks import copy_with, renew_statistics
from .._run.precision import run_in
from . import _models
from ._attack import ascend, bounds_of, cross_entropy_with, in_eval_mode
from ._config import RobustConfig
from ._models import Standardise
from ._own import Logits, Own, ScoredBuffers

_MIXTURES_LR = 0.01
_RENEWING = 512  # samples, from which BatchNorm's statistics are taken for the averaged weights


def divergence(clean: Tensor, attacked: Tensor) -> Tensor:
    """For each sample, the Kullback-Leibler divergence between the two sets of scores' probabilities."""
    return (clean.softmax(1) * (clean.log_softmax(1) - attacked.log_softmax(1))).sum(1)


class AdversarialTraining(GameModule):
    """A classifier against PGD. The attacker replies in full to each batch, so the classifier is the only player.

    TRADES is from Zhang, Yu, Jiao, Xing, El Ghaoui and Jordan, and weight perturbation from Wu, Xia and Wang.
    """

    _is_best_averaged = False  # it keeps an average itself

    def __init__(self, config: RobustConfig, data: Data, own: Own | None = None) -> None:
        super().__init__()
        self.config, self.precision, self._data, self._own = config, "float32", data, own
        mean, variance = data.train.moments()
        if data.is_images:  # of all pixels together
            variance = variance.mean() + mean.var(correction=0)
        if own is None:
            layers = _models.classifier(config.model, mean.shape, config.hidden, data.classes, bool(config.dense_layer))
            self.model = nn.Sequential(Standardise(mean.float(), variance.sqrt().float()), layers)
        else:
            self.model = nn.Sequential(own.entry(data.units), Logits(own, variance.sqrt().float()))
            self.scored = ScoredBuffers(self.trained)
        is_averaged = config.average and config.optimizer.name != "vrhalpern-adam"  # which averages the model itself
        weights = self.model.parameters() if is_averaged else ()
        self.average = nn.ParameterList(nn.Parameter(weight.detach().clone(), False) for weight in weights)

    def players(self) -> dict[str, nn.Module]:
        return {"classifier": self.model}

    def losses(self, batch: Any) -> dict[str, Tensor]:
        inputs, labels = batch[:2]
        attacked = self._attack(inputs, labels)

        def losses_of(network: Callable[[Tensor], Tensor]) -> Tensor:
            model = functools.partial(run_in, self.precision, network)
            if self.config.loss == "pgd":
                return cross_entropy(model(attacked), labels, reduction="none")
            clean, under_attack = model(torch.cat([inputs, attacked])).chunk(2)
            agreement = self.config.trades_weight * divergence(clean, under_attack)
            return cross_entropy(clean, labels, reduction="none") + agreement

        return {"classifier": losses_of(self._perturbed(losses_of(self.model)) if self.config.awp else self.model)}

    def _attack(self, inputs: Tensor, labels: Tensor) -> Tensor:
        epsilon, norm, steps = self.config.epsilon or 0.0, self.config.norm, self.config.attack_steps
        if not epsilon and self.config.format >= 4:
            return inputs
        loss = cross_entropy_with(labels)
        if self.config.loss == "trades":
            with torch.no_grad(), in_eval_mode(self.model):
                clean = run_in(self.precision, self.model, inputs)
            loss = lambda scores: divergence(clean, scores).sum()  # noqa: E731
        model, unit = _models.attacked_in_units(self.model, bool(self.config.relative_epsilon))
        return unit * ascend(model, inputs / unit, loss, epsilon, norm, steps, bounds_of(inputs), self.precision)

    def _perturbed(self, losses: Tensor) -> Callable[[Tensor], Tensor]:
        """The model with each weight matrix moved up the losses' gradient, by a share of its own norm."""
        weights = {name: weight for name, weight in self.model.named_parameters() if weight.dim() > 1}
        weights = {name: weight for name, weight in weights.items() if weight.requires_grad}
        gradients = torch.autograd.grad(losses.sum(), list(weights.values()), materialize_grads=True)
        moved = {
            name: weight + self.config.awp * weight.detach().norm() * gradient / gradient.norm().clamp(min=1e-20)
            for (name, weight), gradient in zip(weights.items(), gradients)
        }
        return lambda inputs: functional_call(self.model, moved, inputs)

    @torch.no_grad()
    def update_average(self, step: int) -> None:
        move_toward(list(self.average), list(self.model.parameters()), _schedules.trailing_rate(step))

    def trained(self) -> nn.Sequential:
        """A copy of the model in eval mode, with the averaged weights if there are any."""
        model = copy_with(self.model, self.average)
        if self._own is not None and next(self._own.network.buffers(), None) is not None:
            device = next(model.parameters()).device
            columns = self._data.some(_RENEWING, columns=1)
            pieces = max(1, len(columns[0]) // self.config.batch_size)
            batches = zip(*(each.to(device).tensor_split(pieces) for each in columns))
            renew_statistics(model, lambda: [len(model(self._attack(*batch))) for batch in batches])  # as in training
        return model.eval()


class GroupTraining(AdversarialTraining):
    """The classifier also faces a mixture of the groups, which moves toward the one with the largest loss.

    Batches are [inputs, labels, groups], or without groups [inputs, labels]: the classes then serve.
    """

    inverse_shares: Tensor

    def __init__(self, config: RobustConfig, data: Data, own: Own | None = None) -> None:
        super().__init__(config, data, own)
        self.register_buffer("inverse_shares", inverse_shares(data).float())
        self.mixture = nn.Parameter(torch.ones_like(self.inverse_shares) / len(self.inverse_shares))

    def players(self) -> dict[str, Any]:
        return super().players() | {"mixture": self.mixture}

    def resolvents(self) -> dict[str, Prox]:
        return {"mixture": Simplex()}

    def param_groups(self, **options: Any) -> list[dict[str, Any]]:
        plainly = {"lr": _MIXTURES_LR, "role": "model", "relative": False, "betas": (0.0, 0.99)}
        return super().param_groups(mixture=plainly, **options)

    def losses(self, batch: Any) -> dict[str, Tensor]:
        payoff = (self.mixture * self.inverse_shares)[batch[-1]] * super().losses(batch)["classifier"]
        return {"classifier": payoff, "mixture": -payoff}


def inverse_shares(data: Data) -> Tensor:
    """Of each group in the training data. A rare one may have all its samples in the test split."""
    groups = data.labels if data.groups is None else data.groups
    assert groups is not None
    return len(groups) / groups.bincount(minlength=len(data.group_names) or data.classes).clamp(min=1).double()
