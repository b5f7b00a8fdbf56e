"""Following the path until its point is certified, rounding stops it, or it shows that there is no solution."""

import math
from typing import NamedTuple

import numpy as np

from .._judge import EXACT, Goal, Status
from .._monitor import Monitor
from .boxed import Boxed
from .jacobian import Array
from .operator import Operator, allowed, residual
from .path import Path

_MOST_STEPS = 200
_FAR = 1e10  # units


class Outcome(NamedTuple):
    """Where Newton's method ended.

    Attributes:
        gap: relative.
        loss: the mean absolute loss.
        runaway: the player that ran off, if there is no solution.
    """

    point: Array
    residual: float
    gap: float
    loss: float
    status: Status = Status.CONVERGED
    runaway: int | None = None


def solve_by_newton(operator: Operator, start: Array, goal: Goal, monitor: Monitor) -> Outcome:
    """Raises `Unsuitable` if the operator does, or is not finite at the start."""
    with np.errstate(all="ignore"):
        return _Run(operator, start, goal, monitor).finish()


class _Run:
    def __init__(self, operator: Operator, start: Array, goal: Goal, monitor: Monitor) -> None:
        self._operator, self._goal, self._monitor = operator, goal, monitor
        self._boxed = Boxed(operator)
        self._path = path = Path(self._boxed, self._boxed.restated(allowed(operator.pieces, start)))
        self._start, self._peaks = path.point, abs(path.point)
        self._first_loss, self._first_gap, self._last_gap = path.loss, path.gap, path.gap
        self._best: Outcome | None = None
        self._level, self._extent, self._waited, self._escapes = math.inf, 0.0, 0, 0

    def finish(self) -> Outcome:
        path, goal = self._path, self._goal
        while True:
            gap = self._relative_gap()
            is_last = self._has_stalled(gap) or path.steps >= _MOST_STEPS or self._operator.epochs >= goal.max_epochs
            if is_last or gap <= goal.close or path.gap <= EXACT * self._first_gap:
                self._certify(gap)
                assert self._best is not None
                if self._best.gap <= goal.close and goal.should_stop(self._best.residual, self._best.gap):
                    return self._best
            else:
                self._monitor.note(self._rough_residual, self._operator.epochs, gap)
            if (runaway := self._runaway()) is not None:
                return self._give_up(Status.INFEASIBLE_OR_UNBOUNDED)._replace(runaway=runaway)
            if not is_last and self._vanishes():
                return self._give_up(Status.NO_MINIMUM)
            self._last_gap = path.gap
            if is_last or not path.advance():
                return self._give_up()
            self._peaks = np.maximum(self._peaks, abs(path.point))

    def _relative_gap(self) -> float:
        """The gap over the loss, or over the loss's terms in the parameters if a constant dominates it.

        Near a bound the gap is blind to a multiplier that is wrong, so the imbalance there counts as well.
        """
        path = self._path
        if path.gap == 0 and not path.imbalance.any():
            return 0.0
        if path.damping or path.steps == 0 or not path.gap <= 2 * self._last_gap:
            return math.inf
        terms = path.terms(path.point, path.value)
        scale = self._goal.scale(path.loss, float(abs(path.point) @ terms), min(self._first_loss, self._first_gap))
        imbalance = (abs(path.imbalance[path.bounded]) / (terms[path.bounded] + path.multipliers)).max(initial=0)
        return max((path.gap + 1e4 * path.unresolved) / scale if scale else math.inf, float(imbalance) ** 2)

    def _certify(self, gap: float) -> None:
        """Offer the point with exact bounds, and as it is. Where the loss is 0, only exactness can certify one."""
        path = self._path
        if gap <= self._goal.close:
            points = [path.on_bounds(0.99), path.point]
        else:
            cleaned = path.on_bounds(0.25)
            cleaned[(abs(cleaned) <= EXACT * self._peaks) & (self._boxed.low <= 0) & (self._boxed.high >= 0)] = 0
            points = [cleaned, path.point]
        if np.array_equal(points[0], points[1]):
            points.pop()
        for point in points:
            original = allowed(self._operator.pieces, self._boxed.original(point))
            found = self._boxed.original_at(original)
            error = self._backward_error(point, path.weighted(self._boxed.restate(point, found).value))
            if error <= EXACT and (gap <= self._goal.bound or path.gap <= EXACT * self._first_gap):
                point_gap = min(gap, error**2)
            elif gap <= self._goal.close or point is points[-1]:
                point_gap = gap
            else:
                continue
            outcome = Outcome(original, residual(self._operator.pieces, original, found.value), point_gap, path.loss)
            if math.isfinite(outcome.residual) and (self._best is None or self._rank(outcome) < self._rank(self._best)):
                self._best = outcome
                self._monitor.note(outcome.residual, self._operator.epochs, point_gap)
            if self._goal.is_met(outcome.residual, point_gap):
                return
        self._best = self._best or Outcome(self._boxed.original(path.point), math.inf, math.inf, path.loss)

    def _rank(self, outcome: Outcome) -> tuple[bool, float, float]:
        return self._goal.rank(outcome.residual, outcome.gap)

    def _backward_error(self, point: Array, value: Array) -> float:
        """By what share the terms of F would have to change for this point to be the solution."""
        held = np.where(value > 0, point <= self._boxed.low, point >= self._boxed.high) | (value == 0)
        return float(np.where(held, 0.0, abs(value) / self._path.terms(point, value)).max(initial=0))

    def _rough_residual(self) -> float:
        point = self._boxed.original(self._path.point)
        return residual(self._operator.pieces, point, self._boxed.original_at(point).value)

    def _has_stalled(self, gap: float) -> bool:
        path = self._path
        if abs(path.point).max(initial=0) > 10 * self._extent:  # the point is still growing fast, so wait for it
            self._extent, self._waited = abs(path.point).max(), 0
        self._waited += 1
        if path.gap < 0.5 * self._level and not path.damping:
            self._level, self._waited = path.gap, 0
        is_near = gap <= self._goal.bound or (self._best is not None and self._best.gap <= self._goal.bound)
        is_spent = self._best is not None and self._best.gap <= 1e-28
        return not math.isfinite(path.gap) or is_spent or self._waited >= (3 if is_near else 50)

    def _vanishes(self) -> bool:
        """Whether the loss tends to zero at infinity: it is tiny, still above 0 a little further out, and then gone.

        This must be seen long before float64 rounds a logistic loss to 0, at 1e-16, where the point looks solved.
        """
        path = self._path
        if not (0 < path.loss <= 1e-8 * self._first_loss and path.gap > 0.1 * path.loss):
            return False
        near, far = (
            self._boxed.at((factor * path.point).clip(self._boxed.low, self._boxed.high)) for factor in (1.1, 1e3)
        )
        return path.loss_in(near) > 0 and path.loss_in(far) <= 1e-100 * path.loss

    def _runaway(self) -> int | None:
        """The player that diverges, if any.

        While F points outward, any solution of a monotone problem lies further away.
        """
        path, units = self._path, self._path.units
        travel = path.point - self._start
        distances = np.where(np.isinf(self._boxed.widths), abs(travel) / units.entries, 0.0)
        furthest, pull = distances.max(initial=0), -(path.value @ travel) / units.loss
        escapes = (furthest > _FAR and pull > 1e-9 * furthest) or (furthest > _FAR**4 and pull > 1e-3)
        self._escapes = self._escapes + 1 if escapes else 0
        return int(self._boxed.players[distances.argmax()]) if self._escapes >= 2 else None

    def _give_up(self, status: Status | None = None) -> Outcome:
        if self._best is None:
            self._certify(math.inf)
        assert self._best is not None
        is_rounding = self._best.gap <= self._goal.bound or self._path.unresolved > 0.1 * self._path.gap
        if status is None and self._operator.epochs >= self._goal.max_epochs:
            status = Status.OUT_OF_BUDGET
        return self._best._replace(status=status or (Status.ROUNDING if is_rounding else Status.STALLED))
