"""A Jacobian with a long diagonal corner, and the linear equations in it."""

import functools
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
_ROUNDING = 4e-16


@dataclass(frozen=True, eq=False)
class Jacobian:
    """[[dense, right], [below, diag(diagonal)]]. The *long* entries come last, and do not act on each other."""

    dense: Array
    right: Array
    below: Array
    diagonal: Array

    def times(self, vector: Array) -> Array:
        if not len(self.diagonal):
            return self.dense @ vector
        first, long = vector[: len(self.dense)], vector[len(self.dense) :]
        return np.concatenate([self.dense @ first + self.right @ long, self.below @ first + self.diagonal * long])

    @functools.cached_property
    def sizes(self) -> "Jacobian":
        """The absolute values."""
        return Jacobian(abs(self.dense), abs(self.right), abs(self.below), abs(self.diagonal))

    @functools.cached_property
    def curvature(self) -> Array:
        """Of each entry by itself."""
        return abs(np.concatenate([self.dense.diagonal(), self.diagonal]))

    def with_rows_times(self, weights: Array) -> "Jacobian":
        first, long = weights[: len(self.dense), None], weights[len(self.dense) :]
        return Jacobian(self.dense * first, self.right * first, self.below * long[:, None], self.diagonal * long)

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.dense.sum() + self.right.sum() + self.below.sum()))


class Equations:
    """(J + diag(added)) x = b, with the long entries eliminated.

    Where the solution is not unique the matrix is singular, so each pivot is raised by a few roundings. An entry that
    has no pivot and no neighbour with one gets a share of its `metric`.
    """

    def __init__(self, jacobian: Jacobian, added: Array, metric: Array) -> None:
        self._jacobian, self._added, self._size = jacobian, added, len(jacobian.dense)
        size, added = self._size, added + 1e-13 * jacobian.curvature
        self._pivots = jacobian.diagonal + added[size:]
        matrix = jacobian.dense.copy()
        if len(self._pivots):
            scaled = jacobian.below / self._pivots[:, None]
            torch.from_numpy(matrix).addmm_(torch.from_numpy(jacobian.right), torch.from_numpy(scaled), alpha=-1)
        diagonal = matrix.reshape(-1)[:: size + 1]
        diagonal += added[:size]
        pivots = abs(diagonal)
        flat = pivots == 0
        if flat.any():
            through_others = abs(matrix[flat][:, ~flat] * matrix.T[flat][:, ~flat]) @ (1 / pivots[~flat])
            pivots[flat] = np.where(through_others > 0, through_others, metric[:size][flat])
        diagonal += pivots * np.where(flat, 1e-14, 4 * _ROUNDING)
        self._raised = 1e-13 * jacobian.curvature[:size] + pivots * np.where(flat, 1e-14, 4 * _ROUNDING)
        self._units = pivots**-0.5
        matrix *= self._units
        matrix *= self._units[:, None]
        self._factors = torch.linalg.lu_factor_ex(torch.from_numpy(matrix))[:2]

    def solve(self, wanted: Array) -> Array:
        jacobian, first, long = self._jacobian, wanted[: self._size], wanted[self._size :]
        if len(long):
            first = first - jacobian.right @ (long / self._pivots)
        column = torch.from_numpy((self._units * first)[:, None])
        first = self._units * torch.linalg.lu_solve(*self._factors, column).numpy()[:, 0]
        return np.concatenate([first, (long - jacobian.below @ first) / self._pivots]) if len(long) else first

    def held_back(self, move: Array) -> float:
        """The part of a move's squared size that is owed to the raised pivots."""
        return float(self._raised @ move[: self._size] ** 2)

    def solve_closely(self, wanted: Array) -> Array:
        """With a round of refinement, if the elimination may have cost digits."""
        found = self.solve(wanted)
        if not len(self._pivots):
            return found
        return found + self.solve(wanted - self._jacobian.times(found) - self._added * found)
