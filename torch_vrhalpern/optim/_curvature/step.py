"""One step of VRHalpernCurvature, on flat vectors."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime.replay import Replay
from ..._runtime.vectors import copy_into
from .._core.host_sync import NonFiniteError
from .._core.step import Step
from .._parts.controls import UNKNOWN, StepSize, Turn
from .._parts.schedules import halpern_weight
from .._parts.updates import resolve
from .builder import Builder, Shape
from .controls import Controls, Rebuilds
from .flat import Flat
from .jacobian import Jacobian
from .metric import Metric
from .resolvent import step_in_metric


class Estimate(NamedTuple):
    value: Tensor  # d_k
    change: Tensor  # in F since the last point, on the batch if there was a pair
    is_exact: bool
    error: float | None = None  # that of PAGE's estimate, if a refresh replaced it


class Measures(NamedTuple):
    """What `solve` needs to estimate the gap, at a point where F is exact. The squared norms have the loss's units."""

    force: dict[Tensor, Tensor]  # F + G, by parameter
    squared_force: float  # in the inverse metric
    squared_point: float  # in the metric


class CurvatureStep:
    """Nothing is changed before `commit`, except `controls`, which is the step's own copy.

    Attributes:
        metric: None until the first is made.
    """

    def __init__(self, step: Step, flat: Flat, controls: Controls, metric: Metric | None) -> None:
        self._step, self._oracle, self._space, self._progress = step, step.oracle, step.space, step.progress
        self._flat, self.controls, self.metric = flat, controls, metric
        self._point = flat.join(step.space.params)
        self._subgradient = self._stored("subgradient") if metric is not None else torch.zeros_like(self._point)
        self._to_store: dict[str, Tensor] = {}
        self._new_point = self._point
        self._has_new_metric, self._push = False, 0.0
        if metric is not None:
            self._move = self._point - self._stored("previous")
            self._move_lengths = metric.lengths(self._move)
            self._move_length = math.hypot(*self._move_lengths)

    # The estimator

    def estimate(self, most_pairs: int) -> Estimate | None:
        """PAGE's estimate of F at the parameters, or None if F is not finite there."""
        if self.metric is None:
            return Estimate(self._full(), torch.zeros_like(self._point), is_exact=True)
        refreshes, oracle = self.controls.refreshes, self._oracle
        may_pair = most_pairs > 0
        refresh = not may_pair or refreshes.due(self._move_length, most_pairs)
        try:
            return self._evaluate(refresh, pair=may_pair and (not refresh or refreshes.wants_measurement()))
        except NonFiniteError:
            oracle.rewind()
            oracle.check(oracle.full(self._space["previous"]))  # which raises if the data is at fault
            return None

    def _evaluate(self, refresh: bool, pair: bool) -> Estimate:
        assert self.metric is not None
        last = self._stored("estimate")
        if not pair:
            exact = self._full()
            return Estimate(exact, exact - last, is_exact=True)
        zeros = [torch.zeros_like(tensor) for tensor in self._space["estimate"]]
        self._oracle.check(self._oracle.pair(zeros, self._space["previous"], out=zeros))
        change = self._flat.operator(zeros, self._move)
        if not refresh:
            return Estimate(last + change, change, is_exact=False)
        self._oracle.rewind()
        exact = self._full()
        self._progress.estimator_error = float((last + change - exact).norm())
        error = self.metric.size(last + change - exact)
        return Estimate(exact, change if self.controls.refreshes.pairs else exact - last, True, error)

    def _full(self) -> Tensor:
        gradients = self._oracle.full()
        self._oracle.check(gradients)
        return self._flat.operator(gradients, self._point)

    def residual(self, estimate: Estimate) -> float:
        """|u - J(u - F(u))|, in the parameters' own units."""
        flat = self._flat
        operator = estimate.value - flat.ridge * self._point
        parts = []
        for piece, point, value in zip(flat.pieces, flat.split(self._point), flat.split(operator)):
            if piece.group["prox"] is not None:
                value = point - resolve(self._oracle, piece.group, piece.number, point - value, 1.0)
            parts.append(value)
        return float(flat.join(parts).norm())

    def measures(self, estimate: Estimate) -> Measures | None:
        if self.metric is None:
            return None
        force = estimate.value + self._subgradient
        by_parameter = dict(zip(self._space.params, self._flat.split(force)))
        return Measures(by_parameter, self.metric.size(force) ** 2, self.metric.length(self._point) ** 2)

    # The step size

    def accept(self, estimate: Estimate | None) -> bool:
        """Adapt the step size to what the last move met. Returns False if that move was too long."""
        if self.metric is None:
            return True
        if estimate is None:
            return self.controls.step.adapt(math.inf)
        lipschitz = self.metric.size(estimate.change) / self._move_length if self._move_length else 0.0
        if not self.controls.step.adapt(lipschitz):
            return False
        refreshes = self.controls.refreshes
        refreshes.note_pair(self._move_length)
        self.controls.rebuilds.note_move(self._move_lengths)
        refreshes.residual = self.metric.size(estimate.value + self._subgradient)
        if estimate.is_exact:
            refreshes.note_refresh(estimate.error)
        return True

    def retreat(self) -> None:
        """Step again from the last point."""
        self._resolve(self._stored("previous"), self._stored("estimate"))

    # The anchor

    def consider_restart(self, estimate: Estimate, uses_anchor: bool) -> None:
        assert self.metric is not None
        force, restarts = estimate.value + self._subgradient, self.controls.restarts
        move, change = self._point - self._stored("anchor"), force - self._stored("anchor_operator")
        metric, lengths = self.metric, self.metric.lengths(move)
        sizes = math.hypot(*lengths), metric.size(change), metric.length(self._point), metric.size(estimate.value)
        restarts.note_turn(Turn(float(move @ change), *sizes).cosine(self._flat.rounding), lengths)
        if restarts.due(self.controls.refreshes.residual, self._progress.k, downhill=float(move @ force) < 0):
            restarts.pulling &= uses_anchor
            self._push = restarts.push() if uses_anchor else 0.0
            self._to_store |= {"anchor": self._point, "anchor_operator": force}
            self._progress.k = 0
            self._progress.restarts += 1

    # The metric

    def enter_constraints(self) -> bool:
        """Plan a move to the nearest allowed point, if the start is not one: its curvature may mean nothing."""
        flat, allowed = self._flat, self._point.clone()
        for piece, entries in zip(flat.pieces, flat.split(allowed)):
            if piece.is_constrained:
                entries.copy_(resolve(self._oracle, piece.group, piece.number, entries, 1e-30))
        if self.controls.projected or (allowed - self._point).norm() <= 100 * flat.rounding * allowed.norm():
            return False
        self.controls.projected, self._new_point = True, allowed
        return True

    def metric_due(self) -> bool:
        return self.metric is None or self.controls.rebuilds.due(
            self._progress.steps, self._progress.sample_evaluations
        )

    def make_metric(self, estimate: Estimate, shape: Shape, samples: int | None) -> None:
        flat, controls, progress = self._flat, self.controls, self._progress
        force = estimate.value + self._subgradient
        assert progress.residual is not None
        if self.metric is None:
            self._begin(shape, samples)
        else:
            circling = len(flat.players) > 1 and controls.restarts.circling
            controls.rebuilds.prepare(progress.residual, controls.step.fit_of_metric(), circling)
        rebuilds, seed = controls.rebuilds, (progress.seed + progress.steps) % 2**63
        with Replay(self._oracle.modules, self._space.params):
            jacobian = Jacobian(self._oracle, flat, self._point, samples or rebuilds.samples, seed)
            builder = Builder(flat, jacobian, shape, seed)
            if self.metric is None and builder.first_needs_damping:
                rebuilds.damping = 1.0
            self.metric, self._has_new_metric = builder.build(rebuilds.damping, self.metric, estimate.value), True
        rebuilds.cost, rebuilds.first_player, rebuilds.count = jacobian.work, builder.order[0], rebuilds.count + 1
        rebuilds.at_step, rebuilds.at_evaluations = progress.steps, progress.sample_evaluations
        rebuilds.at_residual, rebuilds.has_leader = progress.residual, builder.has_leader
        controls.step.begin_again()
        if controls.restarts.pulling or rebuilds.count == 1:
            controls.restarts.at_anchor, progress.k = UNKNOWN, 0
            controls.restarts.pulling = controls.restarts.circling
            self._to_store["anchor"] = self._point
        else:
            controls.restarts.at_anchor *= self.metric.size(force) / (controls.refreshes.residual or 1.0)

    def _begin(self, shape: Shape, samples: int | None) -> None:
        players, controls = self._flat.players, self.controls
        controls.size, controls.step = self._flat.size, StepSize(target=1.0 if len(players) == 1 else 0.5)
        dense = max((player.size for player in players if shape.width(player.size) == player.size), default=0)
        controls.rebuilds = Rebuilds(samples=max(4096, 10 * dense))

    # The update

    def advance(self, estimate: Estimate, last_step: float) -> None:
        """J(lambda a + (1 - lambda) u - eta d - (1 - lambda) eta_{k-1} (the change in F)), in the metric."""
        centre, direction, pull = self._point, estimate.value, 0.0
        if self.controls.restarts.pulling and self._progress.k > 0:
            pull = halpern_weight(self._progress.k)
            centre = centre.lerp(self._stored("anchor"), pull)
        elif self._push:
            centre = centre.lerp(self._stored("anchor"), -self._push)
        if len(self._flat.players) > 1 and not self._has_new_metric:
            direction = direction.add(estimate.change, alpha=(1 - pull) * last_step / self.controls.step.value)
        self._to_store |= {"previous": self._point, "estimate": estimate.value}
        self._resolve(centre, direction)
        self._progress.k += 1

    def _resolve(self, centre: Tensor, direction: Tensor) -> None:
        assert self.metric is not None
        steps = self._flat.per_entry(lambda group: float(group["lr"]) * self.controls.step.value)
        self._new_point, self._to_store["subgradient"] = step_in_metric(
            self._oracle, self._flat, self.metric, steps, centre, direction, self._subgradient
        )

    def commit(self) -> None:
        flat, space = self._flat, self._space
        for name, value in self._to_store.items():
            copy_into(space[name], flat.split(value))
        if self._has_new_metric:
            assert self.metric is not None
            self.metric.store(flat)
        copy_into(space.params, flat.split(self._new_point))
        copy_into(space["iterate"], space.params)

    def _stored(self, name: str) -> Tensor:
        return self._flat.join(self._space[name])
