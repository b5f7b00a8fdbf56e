"""A model under constraints on means over its data."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._runtime.vectors import Prox, precise_dtype
from ..prox import Box
from . import _batches
from ._supervised import SupervisedGame, one_per_sample

Constraints = Mapping[str, Callable[..., Tensor]]


class ConstraintReport(NamedTuple):
    """How well one constraint holds.

    Attributes:
        mean: of the constraint's function.
        violation: how far that is from what is allowed, or 0.
        multiplier: how fast the best loss would fall if the mean were allowed to be higher.
    """

    mean: float
    violation: float
    multiplier: float


class ConstrainedGame(SupervisedGame):
    """Minimises a mean loss, plus ridge / 2 times the squared norm of all parameters, under constraints on means.

    Batches are `(inputs, targets, ...)`. A constraint is a function `(outputs, targets, ...)` of the model's outputs
    and the rest of the batch, which returns one number for each sample. The players are "model" and "multipliers".
    If the loss and the inequalities are convex in the parameters, and the equalities linear, `solve` finds the
    optimum; train a network with `fit`.

    Args:
        loss: from the model's outputs and the targets to one loss for each sample.
        equalities: name -> a constraint whose mean must be 0.
        inequalities: name -> a constraint whose mean must be at most 0.
    """

    _opponent = "multipliers"
    _is_best_averaged = False  # the constraints are checked on the weights that `fit` leaves

    def __init__(
        self,
        model: nn.Module,
        loss: Callable[[Any, Any], Tensor],
        *,
        equalities: Constraints | None = None,
        inequalities: Constraints | None = None,
        ridge: float = 0.0,
    ) -> None:
        super().__init__(model, loss, ridge)
        for given in equalities or {}, inequalities or {}:
            if not isinstance(given, Mapping) or not all(map(callable, given.values())):
                raise TypeError("Constraints are given by name. Pass a dict such as {'parity': function}.")
        self._equalities, self._inequalities = dict(equalities or {}), dict(inequalities or {})
        if shared := self._equalities.keys() & self._inequalities.keys():
            raise ValueError(f"{shared.pop()!r} names both an equality and an inequality. Rename one of them.")
        self._constraints = self._equalities | self._inequalities
        if not self._constraints:
            raise ValueError("ConstrainedGame has no constraint. Pass equalities= or inequalities=.")
        self.multipliers = nn.Parameter(self._like_model().new_zeros(len(self._constraints)))

    def resolvents(self) -> dict[str, Prox]:
        if not self._inequalities:
            return super().resolvents()
        lowest = torch.tensor([0.0 if name in self._inequalities else -math.inf for name in self._constraints])
        return super().resolvents() | {"multipliers": Box(lowest, math.inf)}

    def param_groups(self, **options: Mapping[str, Any]) -> list[dict[str, Any]]:
        """As in `GameModule`. Under `VRHalpernSOAP`, multipliers without an lr of their own find their scale."""
        given = options.get("multipliers", {})
        return super().param_groups(**options | {"multipliers": {"scaled": "lr" not in given, **given}})

    def payoff(self, batch: Any) -> Tensor:
        outputs, losses = self._outputs_and_losses(batch)
        return losses + (self._values(outputs, batch) * self.multipliers).sum(1)

    def report(self, data: Any) -> dict[str, ConstraintReport]:
        """For each constraint, its `mean` and `violation` in a DataLoader or a dataset, and its `multiplier`."""
        means = self._mean_over(data, lambda batch: self._values(self._outputs_and_losses(batch)[0], batch)).tolist()
        return self._reports(means)

    def _verdict(self, data: Any, batch_size: int | None = None) -> tuple[dict[str, ConstraintReport], list[str]]:
        """The report, and a sentence on each constraint that does not hold.

        An inequality may be off by rounding. No training meets an equality exactly, so it may be off by the standard
        error of its mean.
        """
        count = 0

        def powers(batch: Any) -> Tensor:
            nonlocal count
            values = self._values(self._outputs_and_losses(batch)[0], batch).to(precise_dtype(self.multipliers.device))
            count += len(values)
            return torch.stack([values, values**2], 1)

        means, squares = self._mean_over(data, powers, batch_size).tolist()
        reports, faults = self._reports(means), []
        for (name, report), square in zip(reports.items(), squares):
            error = math.sqrt(max(square - report.mean**2, 0.0) / count)
            if not report.violation <= 1e-5 * math.sqrt(square) + (error if name in self._equalities else 0.0):
                wanted = "0" if name in self._equalities else "at most 0"
                faults.append(
                    f"The constraint {name!r} does not hold: its mean is {report.mean:.3g} and should be {wanted} "
                    f"(its standard error is {error:.2g})."
                )
        return reports, faults

    @torch.no_grad()
    def _dual_sizes(self, batch: Any) -> dict[Tensor, Tensor]:
        outputs, losses = self._outputs_and_losses(batch)
        sizes = torch.cat([losses[:, None], self._values(outputs, batch)], 1).cpu().double().norm(dim=0)
        return {self.multipliers: sizes[1:] / sizes[0]}

    def _reports(self, means: list[float]) -> dict[str, ConstraintReport]:
        return {
            name: ConstraintReport(mean, abs(mean) if name in self._equalities else max(mean, 0.0), multiplier)
            for name, mean, multiplier in zip(self._constraints, means, self.multipliers.tolist())
        }

    def _values(self, outputs: Any, batch: Any) -> Tensor:
        size = _batches.lengths(batch)[0]
        columns = [
            one_per_sample(f"The constraint {name!r}", constraint(outputs, *batch[1:]), size)
            for name, constraint in self._constraints.items()
        ]
        return torch.stack(columns, 1)
