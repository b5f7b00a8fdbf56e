"""A QuadraticSaddle with polyhedral resolvents, restated with bounds on single entries as its only constraints."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ... import prox
from ..._runtime.vectors import Prox
from .._affine import QuadraticSaddle

_POLYHEDRAL = (type(None), prox.SquaredL2, prox.NonNegative, prox.Box, prox.Simplex, prox.L1, prox.L1Ball)


def can_be_boxed(problem: QuadraticSaddle) -> bool:
    return type(problem.prox_x) in _POLYHEDRAL and type(problem.prox_y) in _POLYHEDRAL


class Side(NamedTuple):
    """One player's own terms. Its `hessian` is a vector if it is diagonal."""

    hessian: Tensor
    linear: Tensor
    low: Tensor
    high: Tensor

    def times(self, point: Tensor) -> Tensor:
        return self.hessian * point if self.hessian.dim() == 1 else self.hessian @ point

    def in_units(self, units: Tensor) -> "Side":
        hessian = self.hessian * units * (units if self.hessian.dim() == 1 else units[:, None])
        return Side(hessian, self.linear * units, self.low / units, self.high / units)

    def with_multiplier(self, linear: float, low: float) -> "Side":
        ends = zip((self.linear, self.low, self.high), (linear, low, math.inf))
        return Side(pad(self.hessian, (0, 1) * self.hessian.dim()), *(pad(v, (0, 1), value=end) for v, end in ends))


class Boxed:
    """F = (x.hessian x + x.linear + A^T y,  y.hessian y + y.linear - A x), in the given units.

    An l1 term splits its player into a positive and a negative part. A constraint on a sum gives the other player one
    more entry, its multiplier.
    """

    def __init__(self, problem: QuadraticSaddle, units: tuple[Tensor, Tensor]) -> None:
        self._sizes, self._resolvents = (len(problem.p), len(problem.q)), (problem.prox_x, problem.prox_y)
        x, y = _side(problem.P, problem.p, problem.prox_x), _side(problem.Q, problem.q, problem.prox_y)
        A, (for_x, for_y) = problem.A, units
        if _is_split(problem.prox_x):
            A, for_x = torch.cat([A, -A], 1), for_x.repeat(2)
        if _is_split(problem.prox_y):
            A, for_y = torch.cat([A, -A]), for_y.repeat(2)
        rows, columns = A.shape
        if limit := _limit_on_sum(problem.prox_x):
            A, y = pad(A, (0, 0, 0, 1), value=1.0), y.with_multiplier(*limit)
            for_y = pad(for_y, (0, 1), value=1 / float(for_x.norm()))
        if limit := _limit_on_sum(problem.prox_y):
            A, x = pad(A, (0, 1)), x.with_multiplier(*limit)
            A[:rows, columns] = -1
            for_x = pad(for_x, (0, 1), value=1 / float(for_y[:rows].norm()))
        self.A, self.x, self.y = A * for_x * for_y[:, None], x.in_units(for_x), y.in_units(for_y)
        self._units = torch.cat([for_x, for_y])
        self.linear, self.low, self.high = (torch.cat(pair) for pair in zip(self.x[1:], self.y[1:]))

    def times(self, point: Tensor) -> Tensor:
        """The Jacobian's product."""
        x, y = point.tensor_split([self.A.shape[1]])
        return torch.cat([self.x.times(x) + y @ self.A, self.y.times(y) - self.A @ x])

    def players(self, point: Tensor) -> list[Tensor]:
        """The original problem's x and y."""
        parts = (point * self._units).tensor_split([self.A.shape[1]])
        return [
            part[:size] - part[size : 2 * size] if _is_split(resolvent) else part[:size]
            for part, size, resolvent in zip(parts, self._sizes, self._resolvents)
        ]


def _is_split(resolvent: Prox | None) -> bool:
    return isinstance(resolvent, prox.L1 | prox.L1Ball)


def _limit_on_sum(resolvent: Prox | None) -> tuple[float, float] | None:
    """The limit, and the least value of its multiplier."""
    if isinstance(resolvent, prox.L1Ball):
        return resolvent.radius, 0.0
    return (1.0, -math.inf) if isinstance(resolvent, prox.Simplex) else None


def _side(hessian: Tensor | None, linear: Tensor, resolvent: Prox | None) -> Side:
    if hessian is None:
        hessian = torch.zeros_like(linear)
    elif hessian.count_nonzero() == hessian.diagonal().count_nonzero():
        hessian = hessian.diagonal()
    if isinstance(resolvent, prox.SquaredL2):
        ridge = torch.full_like(linear, resolvent.weight)
        hessian = hessian + (ridge if hessian.dim() == 1 else ridge.diag())
    if _is_split(resolvent):
        # A diagonal may stay one: at a solution, one of an entry's two parts is zero.
        half = torch.cat([hessian, -hessian], -1)
        hessian = hessian.repeat(2) if hessian.dim() == 1 else torch.cat([half, -half])
        linear = torch.cat([linear, -linear]) + getattr(resolvent, "weight", 0.0)
    low, high = torch.full_like(linear, -math.inf), torch.full_like(linear, math.inf)
    if isinstance(resolvent, prox.Box):
        low, high = resolvent(low, 1.0), resolvent(high, 1.0)
    elif _is_split(resolvent) or isinstance(resolvent, prox.NonNegative | prox.Simplex):
        low = torch.zeros_like(linear)
    return Side(hessian, linear, low, high)
