"""Estimators of F. Each evaluates when it is made, and changes stored state only in `commit`."""

import math

import torch

from ._base import Step
from ._oracle import distance
from ._space import Vector
from ._updates import Pulls


def page_probability(k: int, n: int) -> float:
    """p_k of Algorithm 1: the chance that F(u_k) is evaluated in full. It is 1 at u_0 and u_1."""
    return 1.0 if k < 2 else 4 / (min(k - 1, math.sqrt(n)) + 5)


def snapshot_probability(batch_size: int, n: int) -> float:
    """p of Algorithm 3: cost(batch) / cost(full), capped at its value for n = 2, since p = 1 would give tau = 0."""
    return min(batch_size / n, 0.5)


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
            torch._foreach_copy_(scratch, full)
        (self.residual,) = step.oracle.check(space.with_subgradient(scratch))

    def commit(self) -> None:
        """Call this before the parameters move."""
        torch._foreach_copy_(self._space["previous"], self._space.params)
        self._space.exchange("estimate", self.value)


class StreamingPage:
    """PAGE for a stream: the batch stands in for the refresh, and the coin is replaced by its mean.

    On a correction step d = F_S(u_k) + (1 - p) (d - F_S(u_{k-1})), and on any other d = F_S(u_k). `every` is the
    period of the corrections, or 0 for none.
    """

    def __init__(self, step: Step, point: Vector, every: int) -> None:
        self._step, self._start, steps = step, point, step.progress.steps
        self._at = None if point is step.space.params else point
        self.value: Vector = []
        self._corrects = bool(every) and step.progress.has_estimate and not step.fresh
        # Only a step before a correction needs to store its point and its estimate.
        step.progress.has_estimate = self._stores = bool(every) and (steps + 1 < every or (steps + 1) % every == 0)

    def evaluate(self, span: slice) -> Vector:
        """The estimate for the players whose turn it is. Spans come in order."""
        oracle, space = self._step.oracle, self._step.space
        if not self._corrects:
            part = oracle.batch(self._at)
        else:
            old = space["estimate"][span]
            # At this turn of the last step, the players before these had moved already.
            earlier = self._start[: span.start] + space["previous"][span.start :]
            keep = [group["betas"][0] for group, block in space.blocks for _ in range(block.start, block.stop)]
            part = oracle.pair(old, earlier, [torch.empty_like(d) for d in old], self._at, keep[span])
        self.value += part
        return part

    def moved(self, span: slice, point: Vector) -> None:
        """Evaluate the remaining turns with these players at their new point."""
        self._at = [*(self._at or self._start)]
        self._at[span] = point

    def commit(self) -> None:
        """Call this before the iterate moves."""
        if self._stores:
            torch._foreach_copy_(self._step.space["previous"], self._start)
            torch._foreach_copy_(self._step.space["estimate"], self.value)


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
            estimate = torch._foreach_add(corrected, self._step.space["snapshot_operator"])
            torch._foreach_sub_(estimate, self.operator)
            self._step.progress.estimator_error = distance(list(estimate), self.operator)

    def commit(self) -> None:
        if self.refreshed:
            self._step.space.exchange("snapshot", [*self.point])
            self._step.space.exchange("snapshot_operator", [*self.operator])
