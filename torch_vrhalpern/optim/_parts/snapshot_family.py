"""What the methods that keep a snapshot share: their arguments, and the reflected direction."""

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..._runtime import checks
from ..._runtime.vectors import Prox, Vector
from .._core import sizes
from .._core.base import BaseOptimizer
from .._core.conventions import Modules
from .._core.progress import Progress
from .._core.step import Step
from .estimators.snapshot import Snapshot
from .schedules import snapshot_probability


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
    """The methods that keep a snapshot. Their p follows b / n, and the step size of their theorem follows p."""

    needs_full_pass = True
    _points: tuple[str, ...] = ("snapshot",)
    _sums = ("snapshot_operator",)
    lipschitz: float | None = None
    _lr_when_built: float | None = None  # the default, before any closure had shown n and b

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        *,
        num_samples: int | None = None,
        lipschitz: float | None = None,
        batch_size: int | None = None,
        refresh_probability: float | None = None,
        prox: Prox | None = None,
        maximize: bool = False,
        weight_decay: float = 0.0,
        modules: Modules = None,
        seed: int | None = None,
    ) -> None:
        sizes.set_given(self, num_samples, batch_size, refresh_probability=refresh_probability, lr=lr)
        if refresh_probability is not None:
            checks.fraction("refresh_probability", refresh_probability, zero=False)
        self.refresh_probability = refresh_probability or snapshot_probability(self.batch_size, self.num_samples or 1)
        self.lipschitz, first_lr = lipschitz, self._default_lr(lr, lipschitz)
        if lr is None:
            self._lr_when_built = first_lr
        defaults = {"lr": first_lr, "prox": prox, "maximize": maximize, "weight_decay": weight_decay}
        super().__init__(params, defaults, modules=modules, seed=seed)

    def _default_batch_size(self, num_samples: int) -> int:
        return 1

    def _follow_sizes(self, progress: Progress) -> None:
        if "refresh_probability" in self._left_open:
            self.refresh_probability = snapshot_probability(self.batch_size, self.num_samples)
        if self.lipschitz is None:
            return
        self._theorems_lr = self._theorems_step(float(self.lipschitz))
        if progress.steps or self._lr_when_built in (None, self._theorems_lr):
            return
        if any(group.get("initial_lr") == self._lr_when_built for group in self.param_groups):
            raise ValueError(
                f"The default lr of {type(self).__name__} depends on n and b, and a scheduler read it before they were "
                f"known. Build the optimizer with num_samples={self.num_samples} and batch_size={self.batch_size}."
            )
        for group in *self.param_groups, self.defaults:
            if group["lr"] == self._lr_when_built:
                group["lr"] = self._theorems_lr
