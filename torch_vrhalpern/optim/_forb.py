"""Algorithm 3: the variance-reduced forward-reflected-backward method."""

from ._core.step import Commit, Step
from ._parts.estimators.snapshot import Snapshot
from ._parts.schedules import forb_step_size
from ._parts.snapshot_family import SnapshotOptimizer, reflected
from ._parts.updates import Forward


class VRFoRB(SnapshotOptimizer):
    """Algorithm 3 of the paper, for monotone finite sums. One step is one iteration.

        v_{k+1} = J_{tau G}((1 - p) v_k + p w_k - tau [F(w_k) - F_S(w_{k-1}) + F_S(v_k)])
        w_{k+1} = v_{k+1} with probability p, and otherwise w_k

    It converges linearly if F + G is strongly monotone. Under importance sampling, weight the loss of sample i by
    1 / (n q_i) in the closure, as `game.closure(batch, weights)` does.

    Args:
        lr: tau. Defaults to sqrt(p (1 - p)) / (2 L).
        lipschitz: L, the Lipschitz constant in expectation under the sampling distribution.
        batch_size: b, the size of the closure's batch. For plain closures it defaults to 1.
        refresh_probability: p. Defaults to min(b / n, 1 / 2), the ratio of the costs of the two closures.

    The other arguments are those of `VRHalpern`.
    """

    def _theorems_step(self, lipschitz: float) -> float:
        return forb_step_size(self.refresh_probability, 1.0) / lipschitz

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
