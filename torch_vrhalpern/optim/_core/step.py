"""A step in the making."""

from collections.abc import Callable

from .oracle import Oracle

Commit = Callable[[], None]


class Step:
    """One step in the making. `progress` is a copy, adopted only if the step succeeds."""

    def __init__(self, oracle: Oracle, fresh: bool, tol: float | None) -> None:
        self.oracle, self.space, self.progress = oracle, oracle.space, oracle.progress
        self.fresh = fresh  # some parameter has no estimate yet
        self.has_subgradient = not (fresh and self.space.constrained)  # only a resolvent's output comes with one
        self.exact_residual: float | None = None
        self._tol = tol

    def report(self, residual: float, *, exact: bool) -> bool:
        """Record the residual where the step began. Returns whether it meets the tolerance, so the step ends here."""
        self.progress.report(residual, exact=exact)
        self.exact_residual = residual if exact else None
        self.progress.converged = exact and self._tol is not None and residual <= self._tol
        return self.progress.converged
