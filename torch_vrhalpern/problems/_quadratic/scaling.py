"""A diagonal metric in which a QuadraticSaddle's units no longer matter."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._runtime.vectors import Prox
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
    """The coupling leaves open how long x's steps are against y's. With this factor on x's units, and its inverse on
    y's, both have about as far to go, unless a Hessian forbids such long steps."""
    x_goes = _distance(problem.prox_x, for_x, problem.q * for_y)
    y_goes = _distance(problem.prox_y, for_y, problem.p * for_x)
    most = 1 / _root_curvature(problem.P, for_x) if problem.P is not None and problem.P.any() else math.inf
    least = _root_curvature(problem.Q, for_y) if problem.Q is not None else 0.0
    if x_goes and y_goes:
        wanted = math.sqrt(x_goes / y_goes)
    elif most < math.inf:
        wanted = math.sqrt(least * most) or most
    else:
        wanted = least or 1.0
    return 1.0 if 0.1 < wanted < 10 else max(min(wanted, most), least)


def _distance(resolvent: Prox | None, units: Tensor, others_pull: Tensor) -> float:
    """How far a player must go to answer the other's linear term, within its own set. It is 0 if neither tells."""
    far = torch.full_like(units, 1e100)
    width = math.inf
    if resolvent is not None:
        ends = resolvent(far.clone(), 1e-300), resolvent(-far, 1e-300)
        if max(end.abs().max() for end in ends) < 1e50:
            width = float(((ends[0] - ends[1]) / units).norm()) or float((ends[0] / units).norm())
    distance = min(float(others_pull.norm()) or math.inf, width)
    return distance if distance < math.inf else 0.0


def _root_curvature(hessian: Tensor, units: Tensor) -> float:
    return math.sqrt(float((hessian.diagonal() * units**2).max()))


def backward_errors(
    problem: QuadraticSaddle, players: Sequence[Tensor], forces: Sequence[Tensor], units: Sequence[Tensor]
) -> list[float]:
    """By what share the terms of each player's gradient would have to change for this point to be the solution.

    The `forces` are gradient plus subgradient. One player's terms vanish if the other's solution is zero, so they
    count as a millionth of the other's at least.
    """
    (x, y), coupling, errors, sizes = (part.abs() for part in players), problem.A.abs(), [], []
    terms = [y @ coupling + problem.p.abs(), coupling @ x + problem.q.abs()]
    for side, (hessian, point) in enumerate(zip((problem.P, problem.Q), (x, y))):
        size = terms[side] + (0 if hessian is None else hessian.abs() @ point)
        errors.append(float((forces[side] * units[side]).norm()))
        sizes.append(float((size * units[side]).norm()))
    return [error / max(size, error, 1e-6 * max(sizes)) if error else 0.0 for error, size in zip(errors, sizes)]
