"""solve(): choosing a method and a step for a problem, and certifying the result."""

import math
from typing import Any

import torch

from .._runtime import checks
from ..game import GameModule
from ._affine import MatrixGame, QuadraticSaddle, spectral_norm
from ._compiled.engines import start_engine
from ._compiled.finite_sum import Method
from ._game_solver import solve_game
from ._matrix.solver import solve_matrix_game
from ._monitor import Monitor
from ._result import SolveResult, outcome


def solve(
    problem: QuadraticSaddle | GameModule,
    data: Any = None,
    *,
    tol: float = 1e-6,
    max_epochs: float | None = None,
    seed: int = 0,
) -> SolveResult:
    """Solve a monotone problem to a tolerance. If the budget runs out, the result says so and holds the best point.

    Args:
        problem: a `MatrixGame`, a `QuadraticSaddle`, or a monotone `GameModule`, which is left at the solution.
        data: the GameModule's DataLoader or dataset.
        tol: an absolute bound on the residual, and for a matrix game on the duality gap too.
        max_epochs: the budget, in full evaluations of the operator: by default 1e6, and 1e4 for a GameModule.
        seed: of the coins and batches.
    """
    checks.positive("tol", tol, 1e-6)
    if max_epochs is not None:
        checks.positive("max_epochs", max_epochs, 1e5)
    if isinstance(problem, GameModule):
        if data is None:
            raise TypeError("A GameModule needs its data. Call solve(game, loader).")
        with Monitor(tol, None, False) as monitor:
            return solve_game(problem, data, tol, max_epochs or 1e5, seed, monitor)
    if not isinstance(problem, QuadraticSaddle):
        raise TypeError(
            f"solve() takes a MatrixGame, a QuadraticSaddle or a GameModule, not {type(problem).__name__}. "
            "For a payoff matrix A, call solve(MatrixGame(A))."
        )
    if data is not None:
        raise TypeError(f"A {type(problem).__name__} holds its own data. Pass the tolerance by name, as tol=.")
    if isinstance(problem, MatrixGame):
        return solve_matrix_game(problem, tol, max_epochs or 1e6)
    return _solve_quadratic(problem, tol, max_epochs or 1e6)


def _solve_quadratic(problem: QuadraticSaddle, tol: float, max_epochs: float) -> SolveResult:
    lipschitz = spectral_norm(problem._jacobian()) or 1.0
    method = Method("ExtraAnchoredGradient", 0.5 / lipschitz, restart="adaptive")
    engine = start_engine(problem, method, torch.zeros(sum(problem.A.shape)))
    residual, best = math.inf, engine.players()
    while residual > tol and engine.epochs < max_epochs:
        engine.advance(min(max_epochs, 1.05 * engine.epochs + 20))
        players = engine.players()
        if (found := problem.residual(*players)) < residual:
            residual, best = found, players
    message = outcome(residual <= tol, residual, tol, engine.epochs, max_epochs)
    name = "ExtraAnchoredGradient with restarts"
    return SolveResult(dict(zip("xy", best)), residual, residual <= tol, engine.epochs, name, message)
