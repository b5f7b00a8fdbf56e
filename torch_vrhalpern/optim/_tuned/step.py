"""One step of the self-tuning VRHalpern."""

import copy
from collections.abc import Callable

import torch

from ..._runtime.norms import norm, read
from ..._runtime.vectors import Vector, copy_into, pointing_at, sign, wide_copy, without_autocast
from .._core.host_sync import NonFiniteError
from .._core.step import Commit, Step
from .._parts.controls import Turn, is_circling
from .._parts.mixing import least_residual_weights
from .._parts.schedules import halpern_weight
from .._parts.updates import Forward, resolve
from .controls import Controls
from .history import Exact, History

_PROBE = 1e-3  # the first move, relative to the parameters or to 1
_SETBACK = 3.0  # times the best residual, at which a run is given up


class TunedStep:
    """Plans a step. Nothing is changed before its commit, except `controls`, which is the step's own copy.

    A run is `pairs` PAGE steps from an anchor, and ends in a refresh, which chooses the next anchor. With no pairs, it
    is two steps on full passes.
    """

    def __init__(self, step: Step, controls: Controls, pairs: int) -> None:
        self._step, self._oracle, self._space, self._progress = step, step.oracle, step.space, step.progress
        self._pairs, self._writes = pairs, list[Callable[[], None]]()
        size = sum(param.numel() for param in step.space.params)
        self._is_first = step.fresh or controls.size != size
        self.controls = Controls(size) if self._is_first else controls
        self._rounding = max(torch.finfo(param.dtype).eps for param in step.space.params)

    def plan(self, track_error: bool) -> Commit | None:
        if self._is_first:
            return self._begin()
        is_run_over = self._progress.k > max(1, self._pairs)
        try:
            if self._pairs and not is_run_over:
                change = self._pair()
                estimate = list(torch._foreach_add(self._space["estimate"], change))
                self._step.report(self._measure(change, estimate), exact=False)
                gradient = None
            else:
                gradient = self._full(track_error and self._pairs > 0)
        except NonFiniteError:
            self._blame_the_data()
            return self._go_back()
        if gradient is None:
            return self._advance(estimate, change)
        if self._report(gradient):
            return None
        if is_run_over:
            if not self._pairs:
                self._change_to(gradient)
            return self._end_run(gradient)
        return self._advance(gradient, self._change_to(gradient))

    # Evaluating

    def _pair(self) -> Vector:
        """F_S(u_k) - F_S(u_{k-1})."""
        zeros = [torch.zeros_like(tensor) for tensor in self._space["estimate"]]
        return self._oracle.pair(zeros, self._space["previous"], out=zeros)

    def _full(self, track_error: bool = False) -> Vector:
        if track_error:
            estimate = torch._foreach_add(self._space["estimate"], self._pair())
            self._oracle.rewind()  # the pair only measures, and must not change the path
        gradient = list(map(wide_copy, self._oracle.full()))
        self._oracle.check(gradient)
        if track_error:
            self._progress.estimator_error = norm(list(torch._foreach_sub(estimate, gradient)))
        return gradient

    def _blame_the_data(self) -> None:
        """Raise if F is not finite at the best point either. Otherwise the run has overshot."""
        oracle, best = self._oracle, self._space["best"]
        oracle.rewind()
        is_pair = self._pairs and self._progress.k <= self._pairs
        oracle.check(oracle.batch(best) if is_pair else oracle.full(best))

    def _report(self, gradient: Vector) -> bool:
        """Record |u - J(u - F(u))|. Returns whether it meets the tolerance."""
        return self._step.report(norm(self._mapping(self._space.params, gradient, unit=True)), exact=True)

    def _measure(self, change: Vector, estimate: Vector) -> float:
        """Adapt eta to the last move. Returns the estimated residual."""
        space = self._space
        move = list(torch._foreach_sub(space.params, space["previous"]))
        residual, rise, run, size = self._oracle.check(space.with_subgradient(estimate), change, move, space.params)
        self.controls.step.note(rise / run if run > 4 * self._rounding * size else None)
        return residual

    def _change_to(self, gradient: Vector) -> Vector | None:
        """Between two full passes, the change in F. It is unknown if the first was a prediction."""
        if self.controls.from_mixture and self._progress.k == 1:
            return None
        change = list(torch._foreach_sub(gradient, self._space["estimate"]))
        self._measure(change, gradient)
        return change

    def _resolved(self, point: Vector, gradient: Vector) -> Vector:
        """J_{eta G}(point - eta F)."""
        result = []
        for group, block in self._space.blocks:
            step = self.controls.step.value * float(group["lr"])
            for index in range(block.start, block.stop):
                moved = point[index].add(gradient[index], alpha=-sign(group) * step)
                result.append(moved if group["prox"] is None else resolve(self._oracle, group, index, moved, step))
        return result

    def _mapping(self, point: Vector, gradient: Vector, unit: bool = False) -> Vector:
        """(u - J_{s G}(u - s F(u))) / s, with s = eta or 1."""
        result = list(gradient)
        for group, block in self._space.blocks:
            step = 1.0 if unit else self.controls.step.value * float(group["lr"])
            for index in range(block.start, block.stop) if group["prox"] is not None else ():
                moved = point[index] - sign(group) * step * gradient[index]
                result[index] = (point[index] - resolve(self._oracle, group, index, moved, step)) / (sign(group) * step)
        return result

    # Choosing the anchor

    def _begin(self) -> Commit | None:
        gradient = self._full()
        if self._report(gradient):
            return None
        self.controls.step.value = _PROBE * max(1.0, norm(self._space.params)) / (norm(gradient) or 1.0)
        self._keep_as_best(gradient)
        return self._restart(self._space.params, gradient)

    def _end_run(self, gradient: Vector) -> Commit:
        space, controls = self._space, self.controls
        now = Exact(list(map(wide_copy, space.params)), gradient, self._mapping(space.params, gradient))
        residual, best = norm(now.mapping), norm(self._mapping(space["best"], space["best_gradient"]))
        self._watch_for_stall(now)
        if residual > _SETBACK * best:
            return self._go_back()
        controls.step.recover()
        if residual < best:
            self._keep_as_best(gradient)
        with without_autocast(space.params[0].device):
            mixture = self._mixture(now) if controls.points else None
        history = History(space, controls.points)
        self._writes.append(lambda: history.write(now))
        controls.points += 1
        self._progress.restarts += 1
        if mixture is None:
            return self._restart(space.params, gradient)
        return self._restart(*mixture, from_mixture=True)

    def _mixture(self, now: Exact) -> tuple[Vector, Vector] | None:
        """The best mixture and the gradient that is predicted there, or None if it lies uphill."""
        controls, history = self.controls, History(self._space, self.controls.points)
        last = history.latest()
        controls.circling = is_circling(self._cosine(now.point, last.point, now.mapping, last.mapping))
        points, gradients, mappings = history.series(now)
        weights = least_residual_weights(points, mappings)
        gradient = gradients.mixed(weights)
        point = self._resolved(points.mixed(weights), gradient)
        # Every solution of a monotone game has <F(u), u* - u> <= 0. Where the players circle that is near 0, and noisy.
        if not controls.circling and self._product(list(torch._foreach_sub(point, now.point)), now.mapping) > 0:
            return None  # but the points stay: a flat direction shows only in many of them
        return point, gradient

    def _go_back(self) -> Commit:
        """Start again from the best point. The fault is the mixture's if the run began at one, and else the step's."""
        controls = self.controls
        controls.step.go_back(controls.step_at_best, shorten=not controls.from_mixture)
        controls.points, controls.circling = 0, True
        self._progress.restarts += 1
        return self._restart(self._space["best"], self._space["best_gradient"])

    def _keep_as_best(self, gradient: Vector) -> None:
        space, self.controls.step_at_best = self._space, copy.copy(self.controls.step)
        self._writes.append(lambda: copy_into(space["best"] + space["best_gradient"], space.params + gradient))

    def _watch_for_stall(self, now: Exact) -> None:
        space, stalls = self._space, self.controls.stalls
        cosine = self._cosine(now.point, space["best"], now.gradient, space["best_gradient"])
        stalls.least_cosine = min(stalls.least_cosine, cosine)
        stalls.largest_operator = max(stalls.largest_operator, norm(now.gradient))
        per_length = self.controls.step.lipschitz + space.constrained
        error = 10 * self._rounding * (per_length * norm(now.point) + stalls.largest_operator)
        assert self._step.exact_residual is not None
        stalls.note(self._step.exact_residual, error)

    def _cosine(self, point: Vector, other: Vector, gradient: Vector, other_gradient: Vector) -> float:
        move, change = list(torch._foreach_sub(point, other)), list(torch._foreach_sub(gradient, other_gradient))
        return Turn(self._product(move, change), *map(norm, (move, change, point, gradient))).cosine(self._rounding)

    def _product(self, move: Vector, gradient: Vector) -> float:
        """<move, F>."""
        sums = read([product.sum() for product in torch._foreach_mul(move, gradient)])
        return sum(sign(group) * sum(sums[block]) for group, block in self._space.blocks)

    # Moving

    def _restart(self, anchor: Vector, gradient: Vector, from_mixture: bool = False) -> Commit:
        """Begin a run with a forward-backward step from a new anchor."""
        space, self.controls.from_mixture, self._progress.k = self._space, from_mixture, 0
        start = [torch.empty_like(param).copy_(value) for param, value in zip(space.params, anchor)]
        self._writes.append(lambda: copy_into(space["anchor"] + space.params, start + start))
        with pointing_at(space.params, start):
            return self._advance(gradient, None)

    def _advance(self, estimate: Vector, change: Vector | None) -> Commit:
        """J_{eta G}(lambda a + (1 - lambda) u - eta (d + c)). The anchor pulls only while the players circle."""
        space, k = self._space, self._progress.k
        direction = estimate if change is None else list(torch._foreach_add(estimate, change))
        pulls = [(space["anchor"], halpern_weight(k))] if k and self.controls.circling else []
        update = Forward(self._oracle, direction, pulls, scale=self.controls.step.value)
        self._progress.k += 1

        def commit() -> None:
            for write in self._writes:
                write()
            copy_into(space["previous"], space.params)
            copy_into(space["estimate"], estimate)
            update.apply()

        return commit
