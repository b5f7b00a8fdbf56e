"""The snapshot estimator of Algorithms 2 and 3."""

from ...._runtime.norms import distance
from ...._runtime.vectors import Vector
from ..._core.step import Step
from ..updates import Pulls


class Snapshot:
    """Loopless SVRG: F(w) at a snapshot w, which a refresh moves to the parameters.

    Attributes:
        point, operator: w_k and F(w_k), after any refresh.
        earlier: w_{k-1}.
    """

    def __init__(self, step: Step, refresh: bool, reset: bool, advance: bool = True) -> None:
        self._step, space = step, step.space
        self.reset = reset or step.fresh
        self.refreshed = refresh or self.reset
        self.point, self.operator = space["snapshot"], space["snapshot_operator"]
        self.earlier = space.params if self.reset else self.point
        if self.refreshed:
            self.point = [p.clone() for p in space.params]
            full = step.oracle.full(advance=advance and self.reset)
            self.operator = [g.to(old.dtype, copy=True) for g, old in zip(full, self.operator)]

    def corrected(self, base: Vector, out: Vector, at: Vector | None = None) -> Vector:
        """F(w_k) + F_S(at) - F_S(base)."""
        return self._step.oracle.pair(self.operator, base, out=out, at=at)

    def pull(self, probability: float) -> Pulls:
        """(1 - p) v + p w_k, which is v itself after a refresh."""
        return [] if self.refreshed else [(self.point, probability)]

    def measure_error(self, corrected: Vector) -> None:
        """At a refresh, given F(w_k) + F_S(w_k) - F_S(w_{k-1}), record how far off the old snapshot's estimate was."""
        if self.refreshed and not self.reset:
            parts = zip(corrected, self._step.space["snapshot_operator"], self.operator)
            estimate = [value + old - new for value, old, new in parts]
            self._step.progress.estimator_error = distance(estimate, self.operator)

    def commit(self) -> None:
        if self.refreshed:
            self._step.space.exchange("snapshot", [*self.point])
            self._step.space.exchange("snapshot_operator", [*self.operator])
