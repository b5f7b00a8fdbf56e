"""A diagonal metric in which a QuadraticSaddle's units no longer matter."""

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
    return units[0].sqrt(), units[1].sqrt()
