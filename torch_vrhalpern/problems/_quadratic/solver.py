"""A scaled, restarted Halpern iteration, and a finish that takes over once it would cost less than the steps so far."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

from ..._runtime.vectors import Prox, is_separable
from ...game import GameModule
from ...optim import _schedules
from .._affine import QuadraticSaddle
from .._game_solver import solve_game
from .._monitor import Monitor
from .._result import SolveResult, outcome, stopped
from .._stalls import ran_off
from . import scaling
from .boxed import Boxed, can_be_boxed
from .interior import Reduction, interior_points

_CHECK_EVERY = 10  # steps
_POWER_STEPS = 8
_LARGEST_SYSTEM = 12_000  # whose matrix takes 1.2 GB
_PRODUCTS_PER_READ = 8  # a factorisation multiplies so many times faster than a product with a vector


class _Search:
    """The best point so far, and the work spent."""

    def __init__(self, problem: QuadraticSaddle, tol: float, max_epochs: float, monitor: Monitor) -> None:
        self.problem, self.tol, self.max_epochs, self.monitor = problem, tol, max_epochs, monitor
        self.resolvents = problem.prox_x, problem.prox_y
        self.epochs, self.residual = 0.0, math.inf
        self.cause: str | None = None
        self.best = [torch.zeros_like(problem.p), torch.zeros_like(problem.q)]
        self.offer(self.best)

    def offer(self, players: Sequence[Tensor]) -> None:
        """The point is first moved into the constraints."""
        allowed = [part if prox is None else prox(part, 1e-300) for part, prox in zip(players, self.resolvents)]
        residual = self.problem.residual(*allowed)
        self.epochs += 1
        self.monitor.note(residual, self.epochs)
        if residual < self.residual:
            self.residual, self.best = residual, allowed

    @property
    def done(self) -> bool:
        return self.residual <= self.tol or self.epochs >= self.max_epochs or self.cause is not None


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


def _halpern(search: _Search, steps: Tensor) -> Iterator[Sequence[Tensor]]:
    """The extragradient step with Halpern's anchor, which is restarted when the residual has fallen."""
    problem, columns = search.problem, [len(search.problem.p)]
    own_steps = [
        part if is_separable(prox) else float(part[0])
        for part, prox in zip(steps.tensor_split(columns), search.resolvents)
    ]

    def step_from(centre: Tensor, at: Tensor) -> Tensor:
        moved = torch.addcmul(centre, steps, torch.cat(problem.operator(*at.tensor_split(columns))), value=-1)
        parts = zip(moved.tensor_split(columns), search.resolvents, own_steps)
        return torch.cat([part if prox is None else prox(part, step) for part, prox, step in parts])

    point = anchor = torch.cat(search.best)
    k, at_anchor, last = 0, math.inf, math.inf
    for total in itertools.count(1):
        centre = point.lerp(anchor, _schedules.halpern_weight(k))
        ahead = step_from(centre, point)
        point, k = step_from(centre, ahead), k + 1
        search.epochs += 2
        yield point.tensor_split(columns)
        residual = math.sqrt(float(((centre - point).square() / steps).sum()))
        if k == 1:
            at_anchor = residual
        elif _schedules.restart_due(residual, at_anchor, last) or k > 0.36 * total:
            anchor, k = point, 0
        last = residual


def _iterate(search: _Search, until_epochs: float) -> None:
    uniform = not is_separable(search.resolvents[0]), not is_separable(search.resolvents[1])
    units = scaling.equilibrate(search.problem, uniform)
    search.epochs += scaling.ROUNDS
    for number, players in enumerate(_halpern(search, _step_sizes(search, units)), 1):
        is_last = search.epochs >= min(until_epochs, search.max_epochs)
        if is_last or number % _CHECK_EVERY == 0:
            search.offer(players)
            if is_last or search.done:
                return


def _finish_exactly(search: _Search, boxed: Boxed, reduction: Reduction, cost: float) -> None:
    least, waited = math.inf, 0
    bounds = torch.cat([boxed.low, boxed.high]).nan_to_num(posinf=0, neginf=0)
    far = 1e7 * float(boxed.linear.norm() + bounds.norm())
    for on_bounds, point in interior_points(boxed, reduction):
        search.epochs += cost
        search.offer(boxed.players(on_bounds))
        if not search.done:
            search.offer(boxed.players(point))
        if search.done:
            return
        least, waited = (search.residual, 0) if search.residual < 0.9 * least else (least, waited + 1)
        if waited >= 10 and point.norm() > far:
            norms = {name: float(part.norm()) for name, part in zip("xy", boxed.players(point))}
            name = max(norms, key=norms.__getitem__)
            search.cause = ran_off(name, norms[name])
            return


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


def _finish_in_curvature(search: _Search, seed: int) -> None:
    game, data = _AsGame(search.problem, *search.best), TensorDataset(torch.zeros(1))
    search.monitor.earlier_epochs = search.epochs
    result, cause = solve_game(game, data, search.tol, search.max_epochs - search.epochs, seed, search.monitor)
    search.epochs, search.monitor.earlier_epochs = search.epochs + result.epochs, 0.0
    search.offer(list(result.solution.values()))
    search.cause = cause


def _is_at_rounding_level(search: _Search) -> bool:
    problem, (x, y) = search.problem, (part.abs() for part in search.best)
    terms = [x, y, problem.p, problem.q, problem.A.abs() @ x, y @ problem.A.abs()]
    terms += [matrix.abs() @ part for matrix, part in ((problem.P, x), (problem.Q, y)) if matrix is not None]
    return search.residual <= 1e-14 * float(torch.cat(terms).norm())


def solve_quadratic(
    problem: QuadraticSaddle, tol: float, max_epochs: float, seed: int, monitor: Monitor
) -> SolveResult:
    search, method = _Search(problem, tol, max_epochs, monitor), "scaled, restarted Halpern"
    if can_be_boxed(problem) and not search.done:
        boxed = Boxed(problem, scaling.equilibrate(problem))
        reduction = Reduction(boxed)
        search.epochs += scaling.ROUNDS
        reads = sum(matrix.numel() for matrix in (problem.A, problem.A, problem.P, problem.Q) if matrix is not None)
        cost = 8 + reduction.multiplications() / (_PRODUCTS_PER_READ * reads)  # of a step, in epochs
        _iterate(search, until_epochs=15 * cost)
        if not search.done and reduction.size <= _LARGEST_SYSTEM:
            method += ", then an interior-point finish"
            _finish_exactly(search, boxed, reduction, cost)
    elif not search.done:
        _iterate(search, until_epochs=2000)
    if not search.done and not _is_at_rounding_level(search):
        method += ", then VRHalpernCurvature"
        _finish_in_curvature(search, seed)
    while not search.done and not _is_at_rounding_level(search):  # slow, and sure to get there
        _iterate(search, until_epochs=2 * search.epochs)
    converged = search.residual <= tol
    if converged or search.cause is None:
        message = outcome(converged, search.residual, tol, search.epochs, max_epochs)
    else:
        message = stopped(search.residual, tol, search.cause)
    return SolveResult(dict(zip("xy", search.best)), search.residual, converged, search.epochs, method, message)
