"""The trainer's games: `AdversarialGame` on a plan's model, with the average of its weights."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..._runtime.vectors import Prox, copy_into, move_toward
from ...game import AdversarialGame
from ...game._robustness import RobustnessCheck
from ...optim import _schedules
from ...prox import Simplex
from ...training._checkpoint import named_as_in
from .._audit import threat
from .._data.data import Data
from .._run.layers import Standardise
from .._run.networks import copy_with, renew_statistics
from .._run.precision import run_in
from . import _models
from ._config import RobustPlan
from ._recipe import has_random_transforms
from ._user_networks import Logits, ScoredBuffers, UserNetwork
from ._validation import Validation

_MIXTURES_LR = 0.01
_RENEWING = 512  # samples, from which BatchNorm's statistics are taken for the averaged weights


class AdversarialTraining(AdversarialGame):
    """Adversarial training with averaged weights.

    Attributes:
        deviation: of each input in the training data.
        watch: if the run has one.
    """

    _is_best_averaged = False  # it keeps an average itself

    def __init__(self, plan: RobustPlan, data: Data, own: UserNetwork | None = None) -> None:
        mean, variance = data.train.moments()
        if data.is_images:  # of all pixels together
            variance = variance.mean() + mean.var(correction=0)
        deviation = variance.sqrt().float().where(variance > 0, 1.0)
        if own is None:
            layers = _models.classifier(plan.networks["model"], mean.shape, data.classes)
            model = nn.Sequential(Standardise(mean.float(), deviation), layers)
        else:
            model = nn.Sequential(own.entry(data.units), Logits(own, deviation))
        remembers = plan.epsilon and plan.attack_pull < 1 and not has_random_transforms(data, plan.workers)
        super().__init__(
            model,
            plan.epsilon,
            data.size if remembers else None,
            norm=plan.norm,
            attack=plan.attack,
            steps=plan.attack_steps,
            pull=plan.attack_pull,
            ramp=plan.ramp if plan.epsilon else 0,
            loss="trades" if plan.loss == "trades" else "cross-entropy",
            trades_weight=plan.trades_weight,
            awp=plan.awp,
            shift=plan.shift,
            flip=plan.flip,
            std=1 / deviation if plan.relative_epsilon else None,
            fixed=threat.fixed_in(plan.fixed, data.train.shape, data.columns),
        )
        self.plan, self.precision, self.deviation, self._data, self._own = plan, "float32", deviation, data, own
        self.watch: Validation | None = None
        if own is not None:
            self.scored = ScoredBuffers(self.averaged)
        is_averaged = plan.average and plan.optimizer.name != "vrhalpern-adam"  # which averages the model itself
        weights = self.model.parameters() if is_averaged else ()
        self.average = nn.ParameterList(nn.Parameter(weight.detach().clone(), False) for weight in weights)

    def _logits(self, network: Callable[[Tensor], Tensor], inputs: Tensor) -> Tensor:
        return run_in(self.precision, network, inputs)

    def _check_units(self, *_: object) -> None:
        """The trainer has brought the samples to its own."""

    def check(self, training: Any, held_out: Any, model: nn.Module | None = None) -> RobustnessCheck:
        """Measure robustness, in float32 as for all scores."""
        precision, self.precision = self.precision, "float32"
        try:
            return super().check(training, held_out, model)
        finally:
            self.precision = precision

    def end_ramp(self) -> None:
        if self._ramp:
            self.batches.clamp_(min=self._ramp)

    @torch.no_grad()
    def update_average(self, step: int) -> None:
        move_toward(list(self.average), list(self.model.parameters()), _schedules.trailing_rate(step))

    @torch.no_grad()
    def go_back_to(self, weights: Mapping[str, Tensor]) -> None:
        self.model.load_state_dict(named_as_in(self.model, weights))
        if len(self.average):
            copy_into(list(self.average), list(self.model.parameters()))

    def averaged(self) -> nn.Module:
        """A copy of the model in eval mode, with the averaged weights if there are any."""
        model = copy_with(self.model, self.average)
        if self._own is not None and next(self._own.network.buffers(), None) is not None:
            device = next(model.parameters()).device
            columns = self._data.some(_RENEWING, columns=1)
            pieces = max(1, len(columns[0]) // self.plan.batch_size)
            batches = zip(*(each.to(device).tensor_split(pieces) for each in columns))
            renew_statistics(model, lambda: [len(model(self.attacked(*batch))) for batch in batches])  # as in training
        return model.eval()

    def trained(self) -> nn.Module:
        """The averaged model, or the earlier one that the watch has kept."""
        kept = None if self.watch is None else self.watch.kept()
        if kept is None:
            return self.averaged()
        model = copy_with(self.model)
        model.load_state_dict(named_as_in(model, kept["weights"]))
        return model.eval()


class GroupTraining(AdversarialTraining):
    """The classifier also faces a mixture of the groups, which moves toward the one with the largest loss.

    Batches are [inputs, labels, groups], or without groups [inputs, labels]: the classes then serve.
    """

    inverse_shares: Tensor

    def __init__(self, plan: RobustPlan, data: Data, own: UserNetwork | None = None) -> None:
        super().__init__(plan, data, own)
        self.register_buffer("inverse_shares", inverse_shares(data).float())
        self.mixture = nn.Parameter(torch.ones_like(self.inverse_shares) / len(self.inverse_shares))

    def players(self) -> dict[str, Any]:
        return super().players() | {"mixture": self.mixture}

    def resolvents(self) -> dict[str, Prox]:
        return {"mixture": Simplex()}

    def param_groups(self, **options: Any) -> list[dict[str, Any]]:
        return super().param_groups(mixture={"lr": _MIXTURES_LR, "role": "dual", "betas": (0.0, 0.99)}, **options)

    def losses(self, batch: Any) -> dict[str, Tensor]:
        payoff = (self.mixture * self.inverse_shares)[batch[-1]] * super().losses(batch)["classifier"]
        return {"classifier": payoff, "mixture": -payoff}


def inverse_shares(data: Data) -> Tensor:
    """One over each group's share of the training data. A rare group may have no training samples."""
    groups = data.labels if data.groups is None else data.groups
    assert groups is not None
    return len(groups) / groups.bincount(minlength=len(data.group_names) or data.classes).clamp(min=1).double()
