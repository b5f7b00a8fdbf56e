"""What the methods that evaluate one operator twice in a step share."""

from ..._runtime.vectors import Vector
from .._core.base import BaseOptimizer
from .._core.step import Step
from .updates import Forward, Pulls


class Deterministic(BaseOptimizer):
    """Two evaluations of one operator in a step: `full_closure` if there is one, and otherwise `closure`."""

    _full_closure_suffices = True

    def _look(self, step: Step) -> Vector | None:
        """F(u), or None if the residual at u meets the tolerance."""
        oracle = step.oracle
        exact = oracle.full_closure is not None
        operator = oracle.full(advance=False) if exact else oracle.batch()
        (residual,) = oracle.check(step.space.with_subgradient(operator))
        if step.has_subgradient and step.report(residual, exact=exact):
            return None
        return operator

    def _extrapolate(self, step: Step, operator: Vector, pulls: Pulls) -> Forward:
        oracle = step.oracle
        half = Forward(oracle, operator, pulls).point()
        with oracle.second_look():
            operator = oracle.batch(half) if oracle.full_closure is None else oracle.full(half)
            oracle.check(operator)
        return Forward(oracle, operator, pulls)
