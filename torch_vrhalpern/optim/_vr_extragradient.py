"""Variance-reduced extragradient, a baseline of the paper."""

import math

from ._core.step import Commit, Step
from ._parts.estimators.snapshot import Snapshot
from ._parts.snapshot_family import SnapshotOptimizer
from ._parts.updates import Forward


class VRExtragradient(SnapshotOptimizer):
    """Alacaoglu and Malitsky's variance-reduced extragradient (VR-EG), for monotone finite sums.

        start   = (1 - p) u_k + p w_k
        half    = J_{tau G}(start - tau F(w_k))
        u_{k+1} = J_{tau G}(start - tau [F(w_k) + F_S(half) - F_S(w_k)])
        w_{k+1} = u_{k+1} with probability p, and otherwise w_k

    The method never evaluates a batch at u_k, so `step` returns the loss at the half point. `lr` defaults to
    0.99 sqrt(p) / L. The other arguments are those of `VRFoRB`.
    """

    def _theorems_step(self, lipschitz: float) -> float:
        return 0.99 * math.sqrt(self.refresh_probability) / lipschitz

    def _plan(self, step: Step) -> Commit | None:
        oracle, space, p = step.oracle, step.space, self.refresh_probability
        snapshot = Snapshot(step, refresh=step.progress.toss(p), reset=False, advance=False)
        if snapshot.refreshed:
            (residual,) = oracle.check(space.with_subgradient(snapshot.operator))
            if step.has_subgradient and step.report(residual, exact=True):
                return None
        half = Forward(oracle, snapshot.operator, snapshot.pull(p)).point()
        direction = snapshot.corrected(snapshot.point, self._scratch(space), at=half)
        (residual,) = oracle.check(space.with_subgradient(direction))
        if not snapshot.refreshed:
            step.report(residual, exact=False)
        update = Forward(oracle, direction, snapshot.pull(p))

        def commit() -> None:
            snapshot.commit()
            update.apply()

        return commit
