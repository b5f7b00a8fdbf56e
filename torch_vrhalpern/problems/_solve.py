"""solve(): the order in which methods are tried on each kind of problem, and the one loop that tries them."""

import dataclasses
import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

from .._runtime import checks
from ..game import GameModule
from ._affine import MatrixGame, QuadraticSaddle
from ._game.by_curvature import by_curvature
from ._game.by_newton import NewtonOnGame
from ._game.preparing import Prepared, prepared
from ._judge import NOT_MONOTONE, Goal, Status
from ._matrix import solver as matrix
from ._monitor import Monitor
from ._quadratic import solver as quadratic
from ._result import SolveResult
from ._search import Search

Method = Callable[[], Status]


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
        seed: the seed for the batches.
        log_dir: a folder for the residual's curves in TensorBoard.
        progress: show a progress bar once the solve has taken two seconds.
    """
    if tol is not None:
        checks.positive("tol", tol, 1e-6)
    if max_epochs is not None:
        checks.positive("max_epochs", max_epochs, 1e5)
    if isinstance(problem, GameModule):
        goal = Goal(tol, max_epochs or 1e5)
        with Monitor(goal, log_dir, progress) as monitor, prepared(problem, data, seed) as game:
            search = Search(goal, monitor)
            result = game.with_constraints(_drive(search, _for_game(search, game, seed), finish=game.take))
        return dataclasses.replace(result, solution=game.solution())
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
            found = matrix.MatrixSearch(problem, goal, monitor)
            result = _drive(found, _for_matrix_game(found))
        x, y = result.solution.values()
        measures = {"residual": problem.residual(x, y), "value": problem.value(x, y), "gap": problem.gap(x, y)}
        return dataclasses.replace(result, **measures)  # type: ignore[arg-type]
    goal = Goal(tol, max_epochs or 1e6)
    with Monitor(goal, log_dir, progress) as monitor:
        search = Search(goal, monitor)
        return _drive(search, _for_quadratic(search, problem, seed))


def _drive(search: Search, methods: Iterable[Method], finish: Callable[[Search], None] | None = None) -> SolveResult:
    for method in methods:
        status = method()
        if status is not Status.UNSUITABLE:
            search.status = status
        if status.is_final or search.ending():
            break
    if finish is not None:
        finish(search)
    residual, gap, epochs = search.residual, search.gap, search.epochs
    converged, message = search.goal.verdict(search.status, residual, gap, epochs, search.runaway)
    if converged and search.is_not_monotone:
        message += f" {NOT_MONOTONE} This point is stationary, and need not be the best."
    used = ", then ".join(dict.fromkeys(search.methods))
    return SolveResult(search.point, residual, converged, epochs, used, message, relative_gap=gap)


def _for_game(search: Search, game: Prepared, seed: int) -> Iterator[Method]:
    """Newton's method if the game is small or has kinks. A large smooth one is quicker by steps on batches."""
    newton = NewtonOnGame(search, game)
    yield newton.run
    yield partial(by_curvature, search, game.module, game.plan, seed)
    if not newton.was_tried:
        yield partial(newton.run, as_last_resort=True)


def _for_quadratic(search: Search, problem: QuadraticSaddle, seed: int) -> Iterator[Method]:
    """Newton's method at once if it is cheap. Else a Halpern iteration comes first, until Newton's would cost less."""
    halpern, operator = partial(quadratic.by_halpern, search, problem), quadratic.operator_of(problem)
    if operator is None:
        yield partial(halpern, until_epochs=2000)
    else:
        if not operator.is_cheap or search.goal.max_epochs < 2 * operator.usual_epochs:
            yield partial(halpern, until_epochs=operator.usual_epochs)
        yield partial(quadratic.by_newton, search, problem, operator)
    yield partial(quadratic.as_a_game, search, problem, seed)
    while search.status is not Status.DRIFTING and search.gap > search.goal.aim:  # slow, and sure to get there
        yield partial(halpern, until_epochs=2 * search.epochs)


def _for_matrix_game(search: matrix.MatrixSearch) -> Iterator[Method]:
    """A Halpern iteration finds the strategies in play, and an exact solve on those finishes."""
    yield search.find_support
    yield search.solve_on_support
    yield search.refine
    yield search.iterate
