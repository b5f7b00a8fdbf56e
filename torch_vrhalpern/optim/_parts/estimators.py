"""Estimators of F. Each evaluates when it is made, and changes stored state only in `commit`."""

import torch
from torch import Tensor

from ..._runtime.norms import distance
from ..._runtime.vectors import Group, Vector, copy_into
from .._core.step import Step
from .updates import Pulls

FIRST_MEMORY = 0.5
_MEASURE_EVERY = 8


class Page:
    """PAGE: F(u_k) on a refresh, and otherwise the last estimate plus F_S(u_k) - F_S(u_{k-1})."""

    def __init__(self, step: Step, scratch: Vector, refresh: bool, track_error: bool) -> None:
        self._space = space = step.space
        self.exact = refresh or step.fresh
        self.value = scratch
        measure = track_error and self.exact and not step.fresh
        if measure or not self.exact:
            step.oracle.pair(space["estimate"], space["previous"], out=scratch)
        if self.exact:
            if measure:
                step.oracle.rewind()
            full = step.oracle.full()
            if measure:
                step.progress.estimator_error = distance(scratch, full)
            copy_into(scratch, full)
        (self.residual,) = step.oracle.check(space.with_subgradient(scratch))

    def commit(self) -> None:
        """Call this before the parameters move."""
        copy_into(self._space["previous"], self._space.params)
        self._space.exchange("estimate", self.value)


class StreamingPage:
    """PAGE for a stream: the batch stands in for the refresh, and the coin is replaced by its mean.

        d_k = (1 - beta) F_S(u_k) + beta d_{k-1}  +  beta (F_S(u_k) - F_S(u_{k-1}))

    The last term costs a second evaluation, and is added once in `every` steps (never, if that is 0). The memory
    beta = 1 - p is each group's own. It smooths the estimate, which helps where the gradient flips from step to step,
    and makes it late, which hurts where the players circle each other; `adapt` lets it follow the flipping.
    """

    def __init__(self, step: Step, point: Vector, every: int, adapt: bool) -> None:
        self._step, self._start, steps = step, point, step.progress.steps
        self._at = None if point is step.space.params else point
        self._due = bool(every) and step.progress.has_previous and not step.fresh
        step.progress.has_previous = bool(every) and (steps + 1 < every or (steps + 1) % every == 0)
        self._measures = adapt and steps % _MEASURE_EVERY == _MEASURE_EVERY - 1 and not step.fresh
        self._memories: list[tuple[Group, float]] = []
        self._adapt, self._corrected = adapt, False
        self.value: Vector = []

    def evaluate(self, span: slice) -> float:
        """Add the players whose turn it is to `value`, and return the norm of their part. Spans come in order."""
        oracle, space = self._step.oracle, self._step.space
        blocks = [(group, block) for group, block in space.blocks if span.start <= block.start < span.stop]
        # A memory that has risen means a flipping gradient, whose flip the pair would feed back into the estimate.
        most = max(self._beta(group) for group, _ in blocks)
        self._corrected = self._due and most > 0 and (most <= FIRST_MEMORY or not self._adapt)
        if self._corrected:
            old = space["estimate"][span]
            # At this turn of the last step, the players before these had moved already.
            earlier = self._start[: span.start] + space["previous"][span.start :]
            keep = [self._beta(group) for group, block in blocks for _ in range(block.start, block.stop)]
            self.value += oracle.pair(old, earlier, [torch.empty_like(d) for d in old], self._at, keep)
        else:
            self.value += oracle.batch(self._at)
        measured = blocks if self._measures and not self._corrected else []
        cosines = [_cosine(self.value[block], space["estimate"][block]) for _, block in measured]
        residual, *found = oracle.check(self.value[span], also=cosines)
        self._memories += [(group, _adapted(group, cosine)) for (group, _), cosine in zip(measured, found)]
        return residual

    def _beta(self, group: Group) -> float:
        return group["memory"] if self._adapt else group["betas"][0]

    def memory(self, group: Group, age: int) -> float:
        """The weight of the old estimate that `value` still lacks."""
        return 0.0 if self._corrected or age == 0 else self._beta(group)

    def moved(self, span: slice, point: Vector) -> None:
        """Evaluate the remaining turns with these players at their new point."""
        self._at = [*(self._at or self._start)]
        self._at[span] = point

    def commit(self) -> None:
        """Call this before the iterate moves."""
        if self._step.progress.has_previous:
            copy_into(self._step.space["previous"], self._start)
        for group, memory in self._memories:
            group["memory"] = memory


def _cosine(gradient: Vector, estimate: Vector) -> Tensor:
    pairs = [(g.reshape(-1).to(d.dtype), d.reshape(-1)) for g, d in zip(gradient, estimate)]
    device = estimate[0].device
    inner, first, second = (
        torch.stack([pair[i].dot(pair[j]).to(device) for pair in pairs]).sum() for i, j in ((0, 1), (0, 0), (1, 1))
    )
    return (inner / (first.sqrt() * second.sqrt())).nan_to_num(0.0, 0.0, 0.0)


def _adapted(group: Group, cosine: float) -> float:
    """Raise the memory while the new gradient opposes the old estimate by more than 0.2, and else lower it."""
    return min(group["betas"][0], max(0.0, group["memory"] + 0.1 * (-cosine - 0.2)))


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
