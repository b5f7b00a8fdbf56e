"""solve(): choosing a method and a step for a problem, and certifying the result."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .._runtime import checks
from .._runtime.norms import gradient_mapping
from ..game import GameModule, _batches, estimate_lipschitz
from ..optim import InexactHalpern, NonFiniteError
from ..sampling import FreshSampler
from ._affine import MatrixGame, QuadraticSaddle, spectral_norm
from ._compiled.engines import start_engine
from ._compiled.finite_sum import Method
from ._matrix.solver import solve_matrix_game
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
        return _solve_game(problem, data, tol, max_epochs or 1e4, seed)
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


def _solve_game(game: GameModule, data: Any, tol: float, max_epochs: float, seed: int) -> SolveResult:
    loader = data if isinstance(data, DataLoader) else DataLoader(data, batch_size=1024)
    source = _batches.full_source(loader)
    n = len(source.indices)
    # Smaller batches would need fewer evaluations, but each step has a fixed cost in eager torch.
    batch_size = 1 if source.holds_batches else min(n, max(64, math.isqrt(n)))
    lipschitz = 1.1 * estimate_lipschitz(game, loader, batch_size=batch_size, iterations=10)
    full = game.full_closure(loader)
    sampler = FreshSampler(n, batch_size, num_batches=2**62, seed=seed)
    batches: Iterator[Any] = source.read([source.indices[i] for i in chosen] for chosen in sampler)
    params, groups = game._trainable(), game.param_groups()

    def measure() -> tuple[float, dict[str, Tensor]]:
        operator = game.full_operator(loader)
        residual = gradient_mapping(groups, {param: operator[name] for name, param in params.items()}, step=1.0)
        return residual, {name: param.detach().clone() for name, param in params.items()}

    (residual, best), epochs = measure(), 11.0  # that pass, and the ten for the Lipschitz constant
    start = residual
    while residual > tol and epochs < max_epochs:
        optimizer = InexactHalpern(
            groups, num_samples=n, lipschitz=lipschitz, batch_size=batch_size, restart="adaptive", seed=seed
        )
        spent = epochs
        try:
            while residual > tol and epochs < max_epochs:
                optimizer.step(game.closure(next(batches)), full, tol=tol)
                epochs = spent + optimizer.sample_evaluations / n
                latest = optimizer.residual if optimizer.residual_is_exact else None
                if optimizer.converged or epochs >= max_epochs or (latest is not None and latest < residual / 2):
                    found, point = measure()
                    spent += 1
                    if found < residual:
                        residual, best = found, point
                if latest is not None and latest > 1e4 * max(start, 1.0):
                    raise NonFiniteError
        except NonFiniteError:  # the constant was a local one, and too small
            lipschitz, epochs = 4 * lipschitz, epochs + 1
        with torch.no_grad():
            for name, param in params.items():
                param.copy_(best[name])
    message = outcome(residual <= tol, residual, tol, epochs, max_epochs)
    return SolveResult(best, residual, residual <= tol, epochs, "InexactHalpern with restarts", message)
