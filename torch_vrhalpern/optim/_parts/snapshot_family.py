"""What the methods that keep a snapshot share: their arguments, and the reflected direction."""

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..._runtime import checks
from ..._runtime.vectors import Prox, Vector
from .._core.base import BaseOptimizer
from .._core.conventions import Modules
from .._core.step import Step
from .estimators.snapshot import Snapshot
from .schedules import snapshot_probability


def checked_probability(num_samples: int, batch_size: int, refresh_probability: float | None) -> float:
    checks.count("num_samples", num_samples)
    checks.count("batch_size", batch_size)
    if refresh_probability is None:
        return snapshot_probability(batch_size, num_samples)
    checks.fraction("refresh_probability", refresh_probability, zero=False)
    return refresh_probability


def reflected(step: Step, snapshot: Snapshot, scratch: Vector, report: bool, track_error: bool) -> Vector | None:
    """F(w_k) - F_S(w_{k-1}) + F_S(v_k), or None if the residual at v_k meets the tolerance."""
    # After a reset v_k = w_{k-1}, so the pair would cancel.
    direction = snapshot.operator if snapshot.reset else snapshot.corrected(snapshot.earlier, scratch)
    if snapshot.refreshed:  # then F(v_k) is known exactly, and the direction is only checked
        residual, _ = step.oracle.check(step.space.with_subgradient(snapshot.operator), direction)
    else:
        (residual,) = step.oracle.check(step.space.with_subgradient(direction))
    if track_error:
        snapshot.measure_error(direction)
    if report and step.report(residual, exact=snapshot.refreshed):
        return None
    return direction


class SnapshotOptimizer(BaseOptimizer):
    """The arguments of the single-loop methods that keep a snapshot."""

    needs_full_pass = True
    _points = ("snapshot",)
    _sums = ("snapshot_operator",)

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        *,
        num_samples: int,
        lipschitz: float | None = None,
        batch_size: int = 1,
        refresh_probability: float | None = None,
        prox: Prox | None = None,
        maximize: bool = False,
        weight_decay: float = 0.0,
        modules: Modules = None,
        seed: int | None = None,
    ) -> None:
        self.refresh_probability = checked_probability(num_samples, batch_size, refresh_probability)
        lr = self._default_lr(lr, lipschitz, self._unit_step(self.refresh_probability))
        defaults = {"lr": lr, "prox": prox, "maximize": maximize, "weight_decay": weight_decay}
        super().__init__(params, defaults, modules=modules, seed=seed, num_samples=num_samples, batch_size=batch_size)

    @staticmethod
    def _unit_step(probability: float) -> float:
        """The default lr for L = 1."""
        raise NotImplementedError
