"""PAGE where there is no full pass."""

import math

import torch
from torch import Tensor

from ...._runtime.norms import norms
from ...._runtime.vectors import Group, Vector, copy_into, in_dtypes_of
from ..._core.alternation import Turn
from ..._core.step import Step

FIRST_MEMORY = 0.5
_MEASURE_EVERY = 8  # steps


class StreamingPage:
    """PAGE for a stream: the batch stands in for the refresh, and the coin is replaced by its mean.

        d_k = (1 - beta) F_S(u_k) + beta d_{k-1}  +  beta (F_S(u_k) - F_S(u_{k-1}))

    The last term, the correction, costs a second evaluation. It is added in the first `every` steps and then once in
    `every` steps, or never if that is None. The memory beta = 1 - p is each group's own. It smooths the estimate, which
    helps where the gradient changes sign from step to step. It also delays it, which hurts where the players oscillate.
    With `adapt`, beta follows how often the sign changes.

    Attributes:
        value: for the turns so far, d_k if they were corrected, and otherwise F_S(u_k), which the update mixes in.
        norm: that of `value`.
    """

    def __init__(self, step: Step, point: Vector, every: int | None, adapt: bool) -> None:
        self._oracle, self._space, self._progress, self._adapt = step.oracle, step.space, step.progress, adapt
        self._start = in_dtypes_of(point, step.space.params)
        self._at = None if point is step.space.params else self._start  # None is the parameters
        steps = step.progress.steps
        self._correction_due = every is not None and step.progress.has_previous and not step.fresh
        next_step_corrects = every is not None and (steps + 1 < every or (steps + 1) % every == 0)
        step.progress.has_previous = next_step_corrects
        self._measurement_due = adapt and (steps + 1) % _MEASURE_EVERY == 0 and not step.fresh
        self._corrected = False
        self._new_memories: list[tuple[Group, float]] = []
        self._norms: list[float] = []
        self.value: Vector = []

    @property
    def norm(self) -> float:
        return math.hypot(*self._norms)

    def evaluate(self, turn: Turn) -> None:
        """Add the players whose turn it is to `value`. Turns come in order."""
        groups = self._space.groups_in(turn.span)
        self._corrected = self._correction_due and self._correction_helps(groups)
        if self._corrected:
            self.value += self._pair(turn, groups)
        else:
            self.value += self._oracle.batch(self._at)

        is_due = self._measurement_due and not self._corrected
        measured = [(group, span) for group, span in groups if is_due and any(self._oracle.has_gradient[span])]
        riders = [self._oracle.read_along(_products(self.value[s], self._space["estimate"][s])) for _, s in measured]
        self._norms += self._oracle.check(self.value[turn.span])
        for (group, _), products in zip(measured, riders):
            self._new_memories.append((group, _adapted_memory(group, _cosine(products))))

    def memory(self, group: Group, age: int) -> float:
        """The weight of the old estimate that `value` still lacks, for parameters of the latest turn."""
        if self._corrected or age == 0:
            return 0.0
        return self._beta(group)

    def continue_from(self, point: Vector) -> None:
        """Evaluate the remaining turns at `point`, where the players before them have moved."""
        self._at = in_dtypes_of(point, self._space.params)

    def commit(self) -> None:
        """Call this before the iterate moves."""
        if self._progress.has_previous:
            copy_into(self._space["previous"], self._start)
        for group, memory in self._new_memories:
            group["memory"] = memory

    def _beta(self, group: Group) -> float:
        is_scheduled = "max_momentum" in group  # by OneCycleLR or CyclicLR
        return float(min(group["memory"], group["betas"][0]) if self._adapt and not is_scheduled else group["betas"][0])

    def _correction_helps(self, groups: list[tuple[Group, slice]]) -> bool:
        memory = max(self._beta(group) for group, _ in groups)
        # A memory that has risen means a flipping gradient, whose flip the pair would feed back into the estimate.
        has_risen = self._adapt and memory > FIRST_MEMORY
        return memory > 0 and not has_risen

    def _pair(self, turn: Turn, groups: list[tuple[Group, slice]]) -> Vector:
        old, first = self._space["estimate"][turn.span], turn.span.start
        # At this turn of the last step, the players before these had moved already.
        earlier = self._start[:first] + self._space["previous"][first:]
        betas = [self._beta(group) for group, span in groups for _ in range(span.start, span.stop)]
        return self._oracle.pair(old, earlier, out=[torch.empty_like(d) for d in old], at=self._at, keep=betas)


def _products(gradient: Vector, estimate: Vector) -> list[Tensor]:
    """Each tensor's inner product of gradient and estimate, then the gradients' norms, then the estimates' norms."""
    gradient = in_dtypes_of(gradient, estimate)
    return [*(g.flatten().dot(d.flatten()) for g, d in zip(gradient, estimate)), *norms(gradient + estimate)]


def _cosine(products: list[float]) -> float:
    """The cosine between two vectors, or 0 if either is zero."""
    count = len(products) // 3
    lengths = math.hypot(*products[count : 2 * count]) * math.hypot(*products[2 * count :])
    cosine = sum(products[:count]) / lengths if lengths else 0.0
    return cosine if math.isfinite(cosine) else 0.0


def _adapted_memory(group: Group, cosine: float) -> float:
    """Raise the memory while the new gradient opposes the old estimate by more than 0.2, and otherwise lower it."""
    memory = group["memory"] + 0.1 * (-cosine - 0.2)
    return min(float(group["betas"][0]), max(0.0, memory))
