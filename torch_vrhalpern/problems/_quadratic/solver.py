"""Newton's method at once if it is cheap. Else a restarted Halpern iteration, until Newton's would cost less."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from ..._runtime.vectors import Prox, is_separable
from ...game import GameModule
from ...optim import _schedules
from .._affine import QuadraticSaddle
from .._by_curvature import solve_by_curvature
from .._goal import Goal
from .._monitor import Monitor
from .._newton.boxed import can_be_boxed
from .._newton.operator import Unsuitable
from .._newton.solver import solve_by_newton
from .._result import SolveResult
from .._sampling_plan import SamplingPlan
from .._stalls import ran_off
from . import scaling
from .operator import QuadraticOperator

_CHECK_EVERY = 10  # steps
_POWER_STEPS = 8
_CHEAP = 2e7  # multiplications in a factorisation that takes no longer than the rest of its step
_LARGEST_SYSTEM = 12_000  # whose matrix takes 1.2 GB


class _Search:
    """The best point so far, and the work spent."""

    def __init__(self, problem: QuadraticSaddle, goal: Goal, monitor: Monitor) -> None:
        self.problem, self.goal, self.monitor = problem, goal, monitor
        self.resolvents = problem.prox_x, problem.prox_y
        self.epochs, self.residual, self.gap = 0.0, math.inf, math.inf
        self.cause: str | None = None
        self.methods: list[str] = []
        self.best: Sequence[Tensor] = [torch.zeros_like(problem.p), torch.zeros_like(problem.q)]

    def offer(self, players: Sequence[Tensor], gap: float) -> None:
        residual = self.problem.residual(*players)
        self.epochs += 1
        self.monitor.note(residual, self.epochs, gap)
        if self.goal.rank(residual, gap) < self.goal.rank(self.residual, self.gap):
            self.residual, self.gap, self.best = residual, gap, players

    @property
    def done(self) -> bool:
        is_spent = self.epochs >= self.goal.max_epochs or self.gap <= 1e-28  # the rest is rounding
        return self.goal.is_ample(self.residual, self.gap) or is_spent or self.cause is not None


def _step_sizes(search: _Search, units: tuple[Tensor, Tensor]) -> Tensor:
    """For each entry, such that the step times the Lipschitz constant is about 0.6 in their metric."""
    problem, unit = search.problem, torch.cat(units)
    vector = torch.randn(len(unit), generator=torch.Generator().manual_seed(0), dtype=unit.dtype).to(unit.device)
    offset, norm = torch.cat([problem.p, problem.q]), 1.0
    signs = torch.cat([torch.ones_like(problem.p), -torch.ones_like(problem.q)])  # which make the Jacobian symmetric
    for _ in range(_POWER_STEPS):
        image = torch.cat(problem.operator(*(unit * vector / vector.norm()).tensor_split([len(problem.p)]))) - offset
        vector = signs * unit * image
        norm = max(norm, float(vector.norm()))
        if not vector.any():
            break
    search.epochs += _POWER_STEPS
    return 0.6 / norm * unit**2


def _halpern(search: _Search, steps: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The extragradient step with Halpern's anchor, which is restarted when the residual has fallen.

    Yields each point, with the argument of the resolvents that gave it.
    """
    problem, columns = search.problem, [len(search.problem.p)]
    own_steps = [
        part if is_separable(prox) else float(part[0])
        for part, prox in zip(steps.tensor_split(columns), search.resolvents)
    ]

    def step_from(centre: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
        moved = torch.addcmul(centre, steps, torch.cat(problem.operator(*at.tensor_split(columns))), value=-1)
        parts = zip(moved.tensor_split(columns), search.resolvents, own_steps)
        return torch.cat([part if prox is None else prox(part.clone(), step) for part, prox, step in parts]), moved

    point = anchor = torch.cat(list(search.best))
    k, at_anchor, last = 0, math.inf, math.inf
    for total in itertools.count(1):
        centre = point.lerp(anchor, _schedules.halpern_weight(k))
        ahead, _ = step_from(centre, point)
        point, moved = step_from(centre, ahead)
        search.epochs, k = search.epochs + 2, k + 1
        yield point, moved
        residual = math.sqrt(float(((centre - point).square() / steps).sum()))
        if k == 1:
            at_anchor = residual
        elif _schedules.restart_due(residual, at_anchor, last) or k > 0.36 * total:
            anchor, k = point, 0
        last = residual


def _iterate(search: _Search, until_epochs: float) -> None:
    problem, columns = search.problem, [len(search.problem.p)]
    uniform = not is_separable(search.resolvents[0]), not is_separable(search.resolvents[1])
    units = scaling.equilibrate(problem, uniform)
    search.epochs += scaling.ROUNDS
    search.methods.append("scaled, restarted Halpern")
    steps = _step_sizes(search, units)
    for number, (point, moved) in enumerate(_halpern(search, steps), 1):
        is_last = search.epochs >= min(until_epochs, search.goal.max_epochs)
        if is_last or number % _CHECK_EVERY == 0:
            players, subgradients = point.tensor_split(columns), ((moved - point) / steps).tensor_split(columns)
            search.epochs += 2
            search.offer(players, scaling.backward_error(problem, players, subgradients, units) ** 2)
            if is_last or search.done:
                return


def _by_newton(search: _Search, operator: QuadraticOperator) -> bool:
    """Returns whether it got as far as rounding allows."""
    operator.epochs, start = search.epochs, np.zeros(len(search.problem.p) + len(search.problem.q))
    try:
        outcome = solve_by_newton(operator, start, search.goal, search.monitor)
    except Unsuitable:
        return False
    search.epochs = operator.epochs
    search.methods.append("Newton's method")
    search.offer(operator.players(outcome.point), outcome.gap)
    if outcome.runaway is not None:
        search.cause = ran_off("xy"[outcome.runaway], maximises=outcome.runaway == 1)
    return outcome.is_rounding


class _AsGame(GameModule):
    """With one sample."""

    def __init__(self, problem: QuadraticSaddle, x: Tensor, y: Tensor) -> None:
        super().__init__()
        self.problem, self.x, self.y = problem, nn.Parameter(x.clone()), nn.Parameter(y.clone())

    def players(self) -> dict[str, Any]:
        return {"x": self.x, "y": self.y}

    def resolvents(self) -> dict[str, Prox]:
        return {name: prox for name, prox in zip("xy", (self.problem.prox_x, self.problem.prox_y)) if prox is not None}

    def payoff(self, batch: Any) -> Tensor:
        problem, x, y = self.problem, self.x, self.y
        value = problem.p @ x + y @ problem.A @ x - problem.q @ y
        if problem.P is not None:
            value = value + x @ problem.P @ x / 2
        if problem.Q is not None:
            value = value - y @ problem.Q @ y / 2
        return value[None]


def _by_curvature(search: _Search, seed: int) -> None:
    game, plan = _AsGame(search.problem, *search.best), SamplingPlan(DataLoader(torch.zeros(1)), 1, 1)  # type: ignore[arg-type]
    result, search.cause = solve_by_curvature(game, plan, search.goal, seed, search.monitor, search.epochs)
    search.epochs = result.epochs
    search.methods.append("VRHalpernCurvature")
    search.offer(list(result.solution.values()), math.inf if result.relative_gap is None else result.relative_gap)


def _search(search: _Search, seed: int) -> None:
    if can_be_boxed(search.resolvents):
        operator = QuadraticOperator(search.problem)
        newtons_epochs = 15 * operator.epochs_in_a_step
        if operator.multiplications > _CHEAP or search.goal.max_epochs < 2 * newtons_epochs:
            _iterate(search, until_epochs=newtons_epochs)
        if not search.done and operator.dense_size <= _LARGEST_SYSTEM and _by_newton(search, operator):
            return
    else:
        _iterate(search, until_epochs=2000)
    if not search.done:
        _by_curvature(search, seed)
    while not search.done and search.gap > search.goal.aim:  # slow, and sure to get there
        _iterate(search, until_epochs=2 * search.epochs)


def solve_quadratic(problem: QuadraticSaddle, goal: Goal, seed: int, monitor: Monitor) -> SolveResult:
    search = _Search(problem, goal, monitor)
    _search(search, seed)
    residual, gap, epochs = search.residual, search.gap, search.epochs
    converged, method = (
        search.cause is None and goal.is_met(residual, gap),
        ", then ".join(dict.fromkeys(search.methods)),
    )
    message = goal.message(residual, gap, epochs, search.cause)
    return SolveResult(dict(zip("xy", search.best)), residual, converged, epochs, method, message, relative_gap=gap)
