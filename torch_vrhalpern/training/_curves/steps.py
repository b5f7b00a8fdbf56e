"""The curves of single steps: the optimizer's own residual, the losses, and the method's state."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..._runtime.norms import norm
from ...optim import _BaseOptimizer
from . import exact

Write = Callable[[Mapping[str, float | Tensor], int], None]  # values by tag, and their step


class StepCurves:
    """The per-step curves of one optimizer, or of the optimizers that `fit` steps together."""

    def __init__(self, write: Write, every: int, batch_size: int) -> None:
        self._write, self._every, self._batch_size = write, every, batch_size
        self._external_steps = 0
        self._logged = (-1, False)
        self._gradient_norm = 0.0  # of another package's optimizer, in a step that is to be logged
        self._paid = 0.0  # the passes of the steps before this one
        self.exact: list[float] = []

    def state_dict(self) -> dict[str, Any]:
        return {"steps": self._external_steps, "logged": self._logged, "paid": self._paid, "exact": list(self.exact)}

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        self._external_steps, self._logged = state["steps"], tuple(state["logged"])
        self._paid, self.exact = state["paid"], list(state["exact"])

    def is_due(self, step: int) -> bool:
        return step == 1 or step % self._every == 0

    def read_gradients(self, optimizer: Optimizer) -> None:
        if not isinstance(optimizer, _BaseOptimizer) and self.is_due(self._external_steps + 1):
            gradients = [p.grad for g in optimizer.param_groups for p in g["params"] if p.grad is not None]
            self._gradient_norm = norm([g.to_dense() if g.is_sparse else g for g in gradients])

    def after_step(self, optimizer: Optimizer) -> None:
        if not isinstance(optimizer, _BaseOptimizer):
            self._external_steps += 1
            if self.is_due(step := self._external_steps):
                self.residual(self._gradient_norm, False, step - 1, step * self._batch_size or None)
            return
        progress = optimizer._progress  # read once, as this runs in every step
        samples = progress.sample_evaluations or progress.batch_evaluations * self._batch_size or None
        if progress.residual is not None and (progress.residual_is_exact or self.is_due(progress.steps)):
            self.residual(progress.residual, progress.residual_is_exact, progress.residual_step, samples, self._paid)
        self._paid = progress.passes
        if not progress.converged and (progress.estimator_error is not None or self.is_due(progress.steps)):
            self.method(optimizer, progress.steps, optimizer._losses)

    def residual(self, value: float, is_exact: bool, step: int, samples: int | None, passes: float = 0.0) -> None:
        """`passes` is what it cost to reach the point, without the pass that measures it."""
        if (step, is_exact) <= self._logged:  # a step that measures nothing leaves the old value standing
            return
        self._logged = step, is_exact
        kind = "exact" if is_exact else "estimate"
        self._write({f"residual/{kind}": value}, step)
        if samples is not None:
            self._write({f"residual_by_samples/{kind}": value}, samples)
        if is_exact:
            self._write(exact.curves_of(value), round(passes))
            self.exact = exact.noted(self.exact, value)

    def method(self, optimizer: Optimizer, step: int, losses: Mapping[str, Any]) -> None:
        ours = optimizer if isinstance(optimizer, _BaseOptimizer) else None
        if ours is not None and (error := ours.estimator_error) is not None:
            self._write({"method/estimator_error": error}, step - 1)
        if not self.is_due(step):
            return
        self._write({f"loss/{name}": loss for name, loss in losses.items() if _is_number(loss)}, step - 1)
        values = {"method/lr": optimizer.param_groups[0].get("lr", math.nan)}
        if ours is not None and (distance := ours.anchor_distance()) is not None:
            values["method/anchor_distance"] = distance
        for number, group in enumerate(optimizer.param_groups if getattr(ours, "adapt_memory", False) else ()):
            values[f"method/memory_{group.get('player', number)}"] = group["memory"]
        if ours is not None and getattr(ours, "restart", None):
            values["method/restarts"] = ours.restarts
        if (brake := getattr(ours, "brake", None)) is not None:
            values["method/brake"] = brake
        if ours is not None and ours._tunes_itself:
            values["method/step_size"] = getattr(ours, "step_size", math.nan)
        self._write(values, step)


def _is_number(loss: Any) -> bool:
    return isinstance(loss, float) or (torch.is_tensor(loss) and loss.numel() == 1)
