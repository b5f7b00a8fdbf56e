"""Algorithm 1's estimator."""

from ...._runtime.norms import distance
from ...._runtime.vectors import Vector, copy_into
from ..._core.step import Step


class Page:
    """PAGE: F(u_k) on a refresh, and otherwise the last estimate plus F_S(u_k) - F_S(u_{k-1})."""

    def __init__(self, step: Step, scratch: Vector, refresh: bool, track_error: bool) -> None:
        self._space = space = step.space
        self.exact = refresh or step.fresh
        self.value = scratch
        if not self.exact:
            step.oracle.pair(space["estimate"], space["previous"], out=scratch)
        elif track_error and not step.fresh:
            step.oracle.pair(space["estimate"], space["previous"], out=scratch)
            step.oracle.rewind()  # the pair only measures, and must not change the path
            full = step.oracle.full()
            step.progress.estimator_error = distance(scratch, full)
            copy_into(scratch, full)
        else:
            copy_into(scratch, step.oracle.full())
        (self.residual,) = step.oracle.check(space.with_subgradient(scratch))

    def commit(self) -> None:
        """Call this before the parameters move."""
        copy_into(self._space["previous"], self._space.params)
        self._space.exchange("estimate", self.value)
