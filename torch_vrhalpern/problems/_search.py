"""What the methods of one solve share: the best point so far, and the work spent."""

import math

from torch import Tensor

from ..optim import _schedules
from ._judge import Goal, Status
from ._monitor import Monitor

Point = dict[str, Tensor]


class Search:
    """The state that all methods of one solve share.

    Attributes:
        point, residual, gap: the best point, and its measures. The gap is relative.
        status: of the last method that has run.
        methods: the names of those that have.
        runaway: the player that ran off, if one did.
        is_not_monotone: whether the problem was seen not to be.
    """

    def __init__(self, goal: Goal, monitor: Monitor) -> None:
        self.goal, self.monitor = goal, monitor
        self.point: Point = {}
        self.epochs, self.residual, self.gap = 0.0, math.inf, math.inf
        self.status, self.runaway, self.is_not_monotone = Status.UNSUITABLE, "", False
        self.methods: list[str] = []

    def offer(self, point: Point, residual: float, gap: float) -> None:
        if not self.point or self.goal.rank(residual, gap) < self.goal.rank(self.residual, self.gap):
            self.point, self.residual, self.gap = point, residual, gap

    def ending(self) -> Status | None:
        """The reason to stop trying methods, if there is one."""
        if self.goal.should_stop(self.residual, self.gap):
            return Status.CONVERGED
        return Status.OUT_OF_BUDGET if self.epochs >= self.goal.max_epochs else None


class Restarts:
    """When a Halpern iteration takes its latest point as the new anchor."""

    def __init__(self) -> None:
        self._k = self._total = 0
        self._at_anchor = self._last = math.inf

    @property
    def weight(self) -> float:
        """The anchor's weight in this step."""
        return _schedules.halpern_weight(self._k)

    def is_due(self, residual: float) -> bool:
        """Call it once in each step. A restart comes when the residual has fallen, or the cycle has grown long."""
        k, last, self._last, self._total = self._k, self._last, residual, self._total + 1
        if k == 0:
            self._at_anchor = residual
        is_long = k > 0.36 * self._total
        is_due = k > 0 and (_schedules.restart_due(residual, self._at_anchor, last) or is_long)
        self._k = 0 if is_due else k + 1
        return is_due
