"""A diagonal metric in which a QuadraticSaddle's units no longer matter."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._affine import QuadraticSaddle

ROUNDS = 8


def equilibrate(problem: QuadraticSaddle, uniform: tuple[bool, bool] = (False, False)) -> tuple[Tensor, Tensor]:
    """Units for x and y in which every row of the Jacobian has a norm near 1 (Ruiz's iteration).

    `uniform` says which players must have one unit for all their entries.
    """
    squares = [None if matrix is None else matrix.square() for matrix in (problem.P, problem.Q)]
    coupling = problem.A.square()
    units = [torch.ones_like(problem.p), torch.ones_like(problem.q)]  # squared
    for _ in range(ROUNDS):
        across = units[1] @ coupling, coupling @ units[0]
        for side, square in enumerate(squares):
            own = 0 if square is None else square @ units[side]
            norms = ((own + across[side]) * units[side]).sqrt()
            if uniform[side]:
                norms = norms.max().expand_as(norms)
            units[side] = units[side] / norms.where(norms > 0, 1.0)
    for_x, for_y = units[0].sqrt(), units[1].sqrt()
    balance = _balance(problem, for_x, for_y)
    return for_x * balance, for_y / balance


def _balance(problem: QuadraticSaddle, for_x: Tensor, for_y: Tensor) -> float:
    """The coupling leaves open how long x's steps are against y's. This makes the two about as far from a solution,
    as far as no Hessian forbids it."""
    pulls = float((problem.p * for_x).norm()), float((problem.q * for_y).norm())
    curved = [
        0.0 if m is None else float((m.diagonal() * u**2).max()) for m, u in ((problem.P, for_x), (problem.Q, for_y))
    ]
    if all(pulls):
        wanted = (pulls[1] / pulls[0]) ** 0.5
    elif any(curved):
        wanted = (curved[1] / curved[0]) ** 0.25 if all(curved) else curved[1] ** 0.5 or curved[0] ** -0.5
    else:
        wanted = 1.0
    if 0.1 < wanted < 10:
        return 1.0
    return max(min(wanted, curved[0] ** -0.5 if curved[0] else wanted), curved[1] ** 0.5)


def backward_error(
    problem: QuadraticSaddle, players: Sequence[Tensor], subgradients: Sequence[Tensor], units: Sequence[Tensor]
) -> float:
    """By what share the terms of either player's gradient would have to change for this point to be the solution."""
    (x, y), coupling, shares = (part.abs() for part in players), problem.A.abs(), []
    terms = [y @ coupling + problem.p.abs(), coupling @ x + problem.q.abs()]
    for side, (value, hessian, point) in enumerate(zip(problem.operator(*players), (problem.P, problem.Q), (x, y))):
        size = terms[side] + subgradients[side].abs() + (0 if hessian is None else hessian.abs() @ point)
        error = float(((value + subgradients[side]) * units[side]).norm())
        shares.append(error and error / float((size * units[side]).norm()))
    return max(shares)
