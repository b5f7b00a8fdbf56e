"""The state of a step that is being planned."""

from collections.abc import Callable

from .oracle import Oracle

Commit = Callable[[], None]


class Step:
    """A step that is being planned. `progress` is a copy, which is kept only if the step succeeds."""

    def __init__(self, oracle: Oracle, fresh: bool, tol: float | None) -> None:
        self.oracle, self.space, self.progress = oracle, oracle.space, oracle.progress
        self.fresh = fresh  # some parameter has no estimate yet
        # A subgradient is known only at a point that a resolvent produced.
        self.has_subgradient = not (fresh and self.space.constrained)
        self.exact_residual: float | None = None
        self.tol = tol

    def report(self, residual: float, *, exact: bool) -> bool:
        """Record the residual where the step began. Returns whether it meets the tolerance, so the step ends here."""
        self.progress.report(residual, exact=exact)
        self.exact_residual = residual if exact else None
        self.progress.converged = exact and self.tol is not None and residual <= self.tol
        return self.progress.converged
