"""solve(): choosing a method for a problem, and certifying the result."""

import os
from typing import Any

from .._runtime import checks
from ..game import GameModule
from ._affine import MatrixGame, QuadraticSaddle
from ._game_solver import solve_game
from ._goal import Goal
from ._matrix.solver import solve_matrix_game
from ._monitor import Monitor
from ._quadratic.solver import solve_quadratic
from ._result import SolveResult


def solve(
    problem: QuadraticSaddle | GameModule,
    data: Any = None,
    *,
    tol: float | None = None,
    max_epochs: float | None = None,
    seed: int = 0,
    log_dir: str | os.PathLike[str] | None = None,
    progress: bool = True,
) -> SolveResult:
    """Solve a convex problem or a monotone game, in any units. The result says whether that succeeded, or why not.

    Args:
        problem: a `MatrixGame`, a `QuadraticSaddle`, or a `GameModule`, which is left at the solution.
        data: the GameModule's tuple of tensors, dataset or DataLoader. Without it the game gets None for its batch,
            and each loss is a single number.
        tol: an absolute bound on the residual, and for a matrix game on the duality gap too. With or without it,
            the gap to the optimum must be a small share of the loss.
        max_epochs: the budget, in full evaluations of the operator: by default 1e6, and 1e5 for a GameModule.
        seed: of the batches.
        log_dir: a folder for the residual's curves in TensorBoard.
        progress: show a progress bar once the solve has taken two seconds.
    """
    if tol is not None:
        checks.positive("tol", tol, 1e-6)
    if max_epochs is not None:
        checks.positive("max_epochs", max_epochs, 1e5)
    if isinstance(problem, GameModule):
        goal = Goal(tol, max_epochs or 1e5)
        with Monitor(goal, log_dir, progress) as monitor:
            return solve_game(problem, data, goal, seed, monitor)
    if not isinstance(problem, QuadraticSaddle):
        raise TypeError(
            f"solve() takes a MatrixGame, a QuadraticSaddle or a GameModule, not {type(problem).__name__}. "
            "For a payoff matrix A, call solve(MatrixGame(A))."
        )
    if data is not None:
        raise TypeError(f"A {type(problem).__name__} holds its own data. Pass the tolerance by name, as tol=.")
    if isinstance(problem, MatrixGame):
        goal = Goal(tol, max_epochs or 1e6, aim=1e-8)  # its gap is exact, and as large as the strategies' error
        with Monitor(goal, log_dir, progress) as monitor:
            return solve_matrix_game(problem, goal, monitor)
    goal = Goal(tol, max_epochs or 1e6)
    with Monitor(goal, log_dir, progress) as monitor:
        return solve_quadratic(problem, goal, seed, monitor)
