"""Algorithm 3: the variance-reduced forward-reflected-backward method."""

import math

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .. import _checks
from ._base import BaseOptimizer, Commit, Modules, Prox, Step, default_lr
from ._estimators import Snapshot, snapshot_probability
from ._space import Vector
from ._updates import Forward


def forb_step_size(probability: float, lipschitz: float) -> float:
    """tau of Algorithm 3."""
    return math.sqrt(probability * (1 - probability)) / (2 * lipschitz)


def checked_probability(num_samples: int, batch_size: int, refresh_probability: float | None) -> float:
    _checks.count("num_samples", num_samples)
    _checks.count("batch_size", batch_size)
    if refresh_probability is None:
        return snapshot_probability(batch_size, num_samples)
    _checks.fraction("refresh_probability", refresh_probability, zero=False)
    return refresh_probability


def reflected(step: Step, snapshot: Snapshot, scratch: Vector, report: bool, track_error: bool) -> Vector | None:
    """F(w_k) - F_S(w_{k-1}) + F_S(v_k), or None if the residual at v_k meets the tolerance."""
    # After a reset v_k = w_{k-1}, so the pair would cancel.
    direction = snapshot.operator if snapshot.reset else snapshot.corrected(snapshot.earlier, scratch)
    measured = step.space.with_subgradient(snapshot.operator if snapshot.refreshed else direction)
    residual, *_ = step.oracle.check(measured, *([direction] if snapshot.refreshed else []))
    if track_error:
        snapshot.measure_error(direction)
    return None if report and step.report(residual, exact=snapshot.refreshed) else direction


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
        lr = default_lr(lr, lipschitz, self._unit_step(self.refresh_probability))
        defaults = {"lr": lr, "prox": prox, "maximize": maximize, "weight_decay": weight_decay}
        super().__init__(params, defaults, modules=modules, seed=seed, num_samples=num_samples, batch_size=batch_size)

    @staticmethod
    def _unit_step(probability: float) -> float:
        """The default lr for L = 1."""
        raise NotImplementedError


class VRFoRB(SnapshotOptimizer):
    """Algorithm 3 of the paper, for monotone finite sums. One step is one iteration.

        v_{k+1} = J_{tau G}((1 - p) v_k + p w_k - tau [F(w_k) - F_S(w_{k-1}) + F_S(v_k)])
        w_{k+1} = v_{k+1} with probability p, and otherwise w_k

    It converges linearly if F + G is strongly monotone. Under importance sampling, weight the loss of sample i by
    1 / (n q_i) in the closure, as `game.closure(batch, weights)` does.

    Args:
        lr: tau. Defaults to sqrt(p (1 - p)) / (2 L).
        lipschitz: L, the Lipschitz constant in expectation under the sampling distribution.
        batch_size: b, the size of the closure's batch.
        refresh_probability: p. Defaults to min(b / n, 1 / 2), the ratio of the costs of the two closures.

    The other arguments are those of `VRHalpern`.
    """

    @staticmethod
    def _unit_step(probability: float) -> float:
        return forb_step_size(probability, 1.0)

    def _plan(self, step: Step) -> Commit | None:
        p = self.refresh_probability
        snapshot = Snapshot(step, refresh=step.progress.toss(p), reset=False)
        direction = reflected(
            step, snapshot, self._scratch(step.space), step.has_subgradient, self.track_estimator_error
        )
        if direction is None:
            return None
        update = Forward(step.oracle, direction, snapshot.pull(p))

        def commit() -> None:
            snapshot.commit()
            update.apply()

        return commit
