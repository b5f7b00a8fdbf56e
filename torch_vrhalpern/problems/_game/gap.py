"""The relative gap of a point that VRHalpernCurvature has reached."""

import math

import torch
from torch import Tensor

from ..._runtime.closure import Closure
from ..._runtime.norms import norm
from ..._runtime.replay import Replay
from ..._runtime.vectors import pointing_at
from ...game import GameModule
from ...optim import VRHalpernCurvature
from .._judge import Goal, largest_gap
from .._search import Point

_NUDGE = 1e-3


class GapEstimate:
    """Estimates how far a point's loss is from the optimum.

    Attributes:
        epochs: the full passes that it has made.
    """

    def __init__(self, game: GameModule, optimizer: VRHalpernCurvature, full: Closure, goal: Goal) -> None:
        self._game, self._optimizer, self._full, self._goal = game, optimizer, full, goal
        self._params, self.epochs = game._trainable(), 0
        self._first_gain: float | None = None
        self._first_size: float | None = norm([param.detach() for param in self._params.values()])
        self._terms: dict[str, float] = {}
        self._terms_at = math.inf
        # A multiplier's residual is its constraint's violation, so a `tol` says how exact it must be.
        multipliers = [] if game._defines("losses") else list(game._players().values())[-1]
        self._judged_by_tol = set(multipliers) if goal.tol is not None and len(game._players()) > 1 else set()
        self._peaks = {name: param.detach().abs() for name, param in self._params.items()}

    def relative_gap(self, point: Point) -> float:
        """Newton's decrement in the optimizer's metric. If that is small, it is checked without the metric.

        Call it after the step that measured `point`.
        """
        measures, goal = self._optimizer._measures, self._goal
        self._peaks = {name: peak.maximum(point[name].abs()) for name, peak in self._peaks.items()}
        if measures is None or not math.isfinite(measures.squared_point):
            is_still = self._optimizer.residual == 0 and not any(map(_has_gradient, self._params.values()))
            return 0.0 if is_still else math.inf
        gap, terms = measures.squared_force, measures.squared_point
        loss = max(abs(float(loss)) for loss in self._full.losses.values())
        if self._first_gain is None:
            self._first_gain = min(loss, gap)
        scale = goal.scale(max(loss, 1e-6 * terms), terms, self._first_gain)  # a loss may vanish, or cancel in a game
        relative = gap / scale if scale else math.inf if gap else 0.0
        if relative > goal.bound or terms < 1e-16 * loss:
            return relative
        resolvents, gaps = self._game._resolvents(), [relative]
        for name, error in self._backward_errors(point, measures.force, relative).items():
            param = self._params[name]
            if param in self._judged_by_tol:
                gaps.append(error**2)
            else:
                force = norm([measures.force[param]])
                gaps.append(largest_gap(error, force, point[name], resolvents.get(param), scale))
        return max(gaps)

    def _backward_errors(self, point: Point, force: dict[Tensor, Tensor], relative: float) -> dict[str, float]:
        """Each parameter's F + G over the terms that it is made of. This needs no metric, which may be out of date.

        The terms are seen by nudging each parameter by a share of itself, or of a millionth of its peak if it is 0.
        """
        if relative <= 1e-4 * self._terms_at:
            generator = torch.Generator().manual_seed(self.epochs)
            shares = [torch.randn(value.shape, generator=generator).to(value) for value in point.values()]
            scales = [value.abs().maximum(1e-6 * self._peaks[name]) for name, value in point.items()]
            nudged = [value + _NUDGE * share * size for value, share, size in zip(point.values(), shares, scales)]
            here, there = self._operator(list(point.values())), self._operator(nudged)
            self._terms = {name: norm([here[name]]) + norm([there[name] - here[name]]) / _NUDGE for name in here}
            self._terms_at = relative or -1.0
        sizes = {name: norm([force[param]]) for name, param in self._params.items() if param in force}
        return {name: size / max(self._terms[name], size) for name, size in sizes.items() if size}

    def is_solved_by_zero(self, point: Point) -> bool:
        """Whether zero is the solution, which no relative measure can show.

        It is tried once the point is nearly zero.
        """
        if self._first_size is None or norm(list(point.values())) > 1e-6 * self._first_size:
            return False
        self._first_size, resolvents = None, self._game._resolvents()
        operator = self._operator([torch.zeros_like(value) for value in point.values()])
        return not any(
            (resolvents[param](-operator[name], 1.0) if param in resolvents else operator[name]).any()
            for name, param in self._params.items()
        )

    def _operator(self, values: list[Tensor]) -> Point:
        self.epochs += 1
        params = list(self._params.values())
        with Replay([], params), pointing_at(params, values):
            return self._game._operator(self._full)


def _has_gradient(param: Tensor) -> bool:
    return param.grad is not None and bool(param.grad.any())
