"""solve(): choosing a method and a step for a problem, and certifying the result."""

import os
from typing import Any

from .._runtime import checks
from ..game import GameModule
from ._affine import MatrixGame, QuadraticSaddle
from ._game_solver import solve_game
from ._matrix.solver import solve_matrix_game
from ._monitor import Monitor
from ._quadratic.solver import solve_quadratic
from ._result import SolveResult


def solve(
    problem: QuadraticSaddle | GameModule,
    data: Any = None,
    *,
    tol: float = 1e-6,
    max_epochs: float | None = None,
    seed: int = 0,
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> SolveResult:
    """Solve a monotone problem to a tolerance. If the budget runs out, the result says so and holds the best point.

    Args:
        problem: a `MatrixGame`, a `QuadraticSaddle`, or a monotone `GameModule`, which is left at the solution.
        data: the GameModule's DataLoader or dataset.
        tol: an absolute bound on the residual, and for a matrix game on the duality gap too.
        max_epochs: the budget, in full evaluations of the operator: by default 1e6, and 1e5 for a GameModule.
        seed: of the batches.
        log_dir: a folder for the residual's curves in TensorBoard.
        progress: show a progress bar once the solve has taken two seconds.
    """
    checks.positive("tol", tol, 1e-6)
    if max_epochs is not None:
        checks.positive("max_epochs", max_epochs, 1e5)
    if isinstance(problem, GameModule):
        if data is None:
            raise TypeError("A GameModule needs its data. Call solve(game, loader).")
        with Monitor(tol, log_dir, progress) as monitor:
            return solve_game(problem, data, tol, max_epochs or 1e5, seed, monitor)[0]
    if not isinstance(problem, QuadraticSaddle):
        raise TypeError(
            f"solve() takes a MatrixGame, a QuadraticSaddle or a GameModule, not {type(problem).__name__}. "
            "For a payoff matrix A, call solve(MatrixGame(A))."
        )
    if data is not None:
        raise TypeError(f"A {type(problem).__name__} holds its own data. Pass the tolerance by name, as tol=.")
    with Monitor(tol, log_dir, progress) as monitor:
        if isinstance(problem, MatrixGame):
            return solve_matrix_game(problem, tol, max_epochs or 1e6, monitor)
        return solve_quadratic(problem, tol, max_epochs or 1e6, seed, monitor)
