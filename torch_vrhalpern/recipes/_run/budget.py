"""A run's length, and the decay of its learning rate toward the end."""

import math
import time
from collections.abc import Sequence

from torch.optim import Optimizer

from ..._runtime import ranks
from ...optim import VRHalpernSOAP, _schedules

_DECIDED_AT = 0.45  # of the run. The decay starts at half time, so until then no step depends on the run's length.
_MARGIN = 2.2  # a run is at least this many times as long as what it has done by then
_UNTIMED_STEPS, _TIMED_STEPS = 2, 3  # the first steps are slow
_LEAST_TRAINING = 0.5  # of the minutes, however long reading and scoring take


class Fading:
    """Decays the learning rate over the second half of a budget. Create it before the optimizers load a state."""

    def __init__(self, optimizers: Sequence[Optimizer]) -> None:
        self._groups = [(each, [group["lr"] for group in each.param_groups]) for each in optimizers]

    def lift(self) -> None:
        """Restore the full learning rate, undoing any decay that a checkpoint holds."""
        self.prepare(steps=0, evaluations=0, budget=0)

    def prepare(self, steps: int, evaluations: int, budget: float) -> None:
        """Set the learning rate for the next step."""
        total = math.ceil(budget * steps / evaluations) if evaluations else None
        for optimizer, rates in self._groups:
            for group, rate in zip(optimizer.param_groups, rates):
                if isinstance(optimizer, VRHalpernSOAP):
                    group["total_steps"] = total
                else:
                    group["lr"] = rate * _schedules.fading_factor(steps + 1, total)


class Timing:
    """Turns minutes into evaluations, by the speed of the run's own steps.

    Attributes:
        seconds: that the whole run may take.
        closing: the seconds that will be needed after the last step.
        reporting: the share of the training's time that reports will take.
        is_decided: whether the answer is final.
    """

    def __init__(self, minutes: float, began: float, fades: bool, is_new: bool) -> None:
        """A run that never `fades` is decided when its time is up. One that `is_new` has not had a length before."""
        self.seconds, self._began = 60 * minutes, began
        self._decided_at, self._margin = _DECIDED_AT if fades else 1.0, _MARGIN if fades and is_new else 1.0
        self.closing = self.reporting = 0.0
        self.is_decided = False
        self._calls = self._resumed_at = 0
        self._first_step = self._timed_from = self._paused = 0.0
        self._timed_after = 0

    def leave_out(self, seconds: float) -> None:
        """Exclude time that was just spent on something other than steps."""
        self._paused += seconds

    def budget(self, evaluations: int, most: float) -> int:
        """Call it before the first step and after each, until it is decided. All ranks get the first one's answer."""
        budget, self.is_decided = ranks.from_first(self._estimate(evaluations, most))
        return budget

    def _estimate(self, evaluations: int, most: float) -> tuple[int, bool]:
        now, self._calls = time.monotonic(), self._calls + 1
        if self._calls == 1:
            self._first_step, self._resumed_at = now, evaluations
        if self._calls <= 1 + _UNTIMED_STEPS:
            self._timed_from, self._timed_after, self._paused = now, evaluations, 0.0
        if self._calls <= _UNTIMED_STEPS + _TIMED_STEPS:
            return 10 * evaluations + 10**6, False
        each = max(now - self._timed_from - self._paused, 1e-9) / max(1, evaluations - self._timed_after)
        each /= 1 - self.reporting
        left = self.seconds - (now - self._began) - self.closing
        left = max(left, _LEAST_TRAINING * self.seconds - (now - self._first_step)) - self._resumed_at * each
        budget = min(evaluations + left / each, most)
        return math.ceil(max(budget, self._margin * evaluations)), evaluations >= self._decided_at * budget
