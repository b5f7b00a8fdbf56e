"""The methods for a QuadraticSaddle."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from ..._runtime.vectors import Prox, is_separable
from ...game import GameModule
from .._affine import QuadraticSaddle
from .._game.by_curvature import by_curvature
from .._judge import Status, largest_gap, ran_off
from .._newton.boxed import can_be_boxed
from .._newton.operator import Unsuitable
from .._newton.solver import solve_by_newton
from .._sampling_plan import SamplingPlan
from .._search import Restarts, Search
from . import scaling
from .operator import QuadraticOperator

_CHECK_EVERY = 10  # steps
_POWER_STEPS = 8
_SPENT = 1e-28  # a gap that is all rounding
_LARGEST_SYSTEM = 12_000  # whose matrix takes 1.2 GB


def _offer(search: Search, problem: QuadraticSaddle, players: Sequence[Tensor], gap: float) -> None:
    residual, search.epochs = problem.residual(*players), search.epochs + 1
    search.monitor.note(residual, search.epochs, gap)
    search.offer(dict(zip("xy", players)), residual, gap)


def _start(search: Search, problem: QuadraticSaddle) -> list[Tensor]:
    return list(search.point.values()) or [torch.zeros_like(problem.p), torch.zeros_like(problem.q)]


def _step_sizes(problem: QuadraticSaddle, units: tuple[Tensor, Tensor]) -> Tensor:
    """A step size for each entry, such that the step times the Lipschitz constant is about 0.6 in their metric."""
    unit = torch.cat(units)
    vector = torch.randn(len(unit), generator=torch.Generator().manual_seed(0), dtype=unit.dtype).to(unit.device)
    offset, norm = torch.cat([problem.p, problem.q]), 1.0
    signs = torch.cat([torch.ones_like(problem.p), -torch.ones_like(problem.q)])  # which make the Jacobian symmetric
    for _ in range(_POWER_STEPS):
        image = torch.cat(problem.operator(*(unit * vector / vector.norm()).tensor_split([len(problem.p)]))) - offset
        vector = signs * unit * image
        norm = max(norm, float(vector.norm()))
        if not vector.any():
            break
    return 0.6 / norm * unit**2


def _halpern(problem: QuadraticSaddle, start: Tensor, steps: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """The extragradient step with Halpern's anchor, which is restarted when the residual has fallen.

    Yields each point, with the argument of the resolvents that gave it.
    """
    columns, resolvents = [len(problem.p)], (problem.prox_x, problem.prox_y)
    own_steps = [
        part if is_separable(prox) else float(part[0]) for part, prox in zip(steps.tensor_split(columns), resolvents)
    ]

    def step_from(centre: Tensor, at: Tensor) -> tuple[Tensor, Tensor]:
        moved = torch.addcmul(centre, steps, torch.cat(problem.operator(*at.tensor_split(columns))), value=-1)
        parts = zip(moved.tensor_split(columns), resolvents, own_steps)
        return torch.cat([part if prox is None else prox(part.clone(), step) for part, prox, step in parts]), moved

    point, anchor, restarts = start, start, Restarts()
    while True:
        centre = point.lerp(anchor, restarts.weight)
        ahead, _ = step_from(centre, point)
        point, moved = step_from(centre, ahead)
        yield point, moved
        if restarts.is_due(math.sqrt(float(((centre - point).square() / steps).sum()))):
            anchor = point


def _relative_gap(
    problem: QuadraticSaddle,
    players: Sequence[Tensor],
    subgradients: Sequence[Tensor],
    units: Sequence[Tensor],
    tol: float | None,
) -> float:
    """Under a `tol`, y is judged by its residual, which for a multiplier is the constraint's violation."""
    forces = list(map(torch.add, problem.operator(*players), subgradients))
    errors = scaling.backward_errors(problem, players, forces, units)
    scale = float(players[0].abs() @ problem.p.abs() + players[1].abs() @ problem.q.abs())
    largest = []
    for side, (resolvent, hessian) in enumerate([(problem.prox_x, problem.P), (problem.prox_y, problem.Q)]):
        force, curvature = float(forces[side].norm()), _least_curvature(hessian)
        largest.append(largest_gap(errors[side], force, players[side], resolvent, scale, curvature))
    return max(largest) if tol is None else max(largest[0], errors[1] ** 2)


def _least_curvature(hessian: Tensor | None) -> float:
    """Gershgorin's lower bound on the eigenvalues."""
    return 0.0 if hessian is None else max(0.0, float((2 * hessian.diagonal() - hessian.abs().sum(1)).min()))


def by_halpern(search: Search, problem: QuadraticSaddle, until_epochs: float) -> Status:
    units = scaling.equilibrate(problem, uniform=(not is_separable(problem.prox_x), not is_separable(problem.prox_y)))
    steps, columns = _step_sizes(problem, units), [len(problem.p)]
    search.epochs += scaling.ROUNDS + _POWER_STEPS
    search.methods.append("scaled, restarted Halpern")
    for number, (point, moved) in enumerate(_halpern(problem, torch.cat(_start(search, problem)), steps), 1):
        search.epochs += 2
        is_last = search.epochs >= min(until_epochs, search.goal.max_epochs)
        if is_last or number % _CHECK_EVERY == 0:
            players, subgradients = point.tensor_split(columns), ((moved - point) / steps).tensor_split(columns)
            search.epochs += 2
            _offer(search, problem, players, _relative_gap(problem, players, subgradients, units, search.goal.tol))
            if is_last or search.ending() or search.gap <= _SPENT:
                break
    return search.ending() or (Status.ROUNDING if search.gap <= _SPENT else Status.STALLED)


def operator_of(problem: QuadraticSaddle) -> QuadraticOperator | None:
    """The problem as Newton's method needs it, or None if that method does not know its resolvents."""
    return QuadraticOperator(problem) if can_be_boxed([problem.prox_x, problem.prox_y]) else None


def by_newton(search: Search, problem: QuadraticSaddle, operator: QuadraticOperator) -> Status:
    if operator.dense_size > _LARGEST_SYSTEM:
        return Status.UNSUITABLE
    operator.epochs = search.epochs
    try:
        outcome = solve_by_newton(operator, np.zeros(len(problem.p) + len(problem.q)), search.goal, search.monitor)
    except Unsuitable:
        return Status.UNSUITABLE
    search.epochs = operator.epochs
    search.methods.append("Newton's method")
    _offer(search, problem, operator.players(outcome.point), outcome.gap)
    if outcome.runaway is not None:
        search.runaway = "xy"[outcome.runaway]
        return ran_off(maximises=outcome.runaway == 1)
    return Status.STALLED if outcome.status is Status.NO_MINIMUM else outcome.status


class _AsGame(GameModule):
    """The problem as a game with one sample."""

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


def as_a_game(search: Search, problem: QuadraticSaddle, seed: int) -> Status:
    """Solve it with VRHalpernCurvature."""
    plan = SamplingPlan(DataLoader(torch.zeros(1)), 1, 1)  # type: ignore[arg-type]
    status = by_curvature(search, _AsGame(problem, *_start(search, problem)), plan, seed)
    return Status.STALLED if status is Status.CONVERGED and not search.ending() else status
