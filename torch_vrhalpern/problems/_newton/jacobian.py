"""A Jacobian with a large diagonal block, and the solution of linear systems in it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
_ROUNDING = 4e-16


@dataclass(frozen=True, eq=False)
class Jacobian:
    """[[dense, right], [below, diag(diagonal)]]. The *long* entries come last, and do not act on each other.

    Attributes:
        teams: if any long entries must keep their sum, the lengths of the runs into which all of them fall. A run of
            one is free.
    """

    dense: Array
    right: Array
    below: Array
    diagonal: Array
    teams: Indices | None = None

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
        """Each entry's own curvature, from the diagonal."""
        return abs(np.concatenate([self.dense.diagonal(), self.diagonal]))

    def with_rows_times(self, weights: Array) -> "Jacobian":
        first, long = weights[: len(self.dense), None], weights[len(self.dense) :]
        return Jacobian(
            self.dense * first, self.right * first, self.below * long[:, None], self.diagonal * long, self.teams
        )

    def updated(self, miss: Array, along: Array) -> "Jacobian":
        """The Jacobian plus the outer product of two vectors, as in Broyden's method. It must have no long entries."""
        return Jacobian(self.dense + miss[:, None] * along, self.right, self.below, self.diagonal)

    def level_in_teams(self, weights: Array) -> Array:
        """Each entry gets the largest weight in its team."""
        if self.teams is None:
            return weights
        first, long = np.split(weights, [len(self.dense)])
        return np.concatenate([first, np.maximum.reduceat(long, self.teams.cumsum() - self.teams).repeat(self.teams)])

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.dense.sum() + self.right.sum() + self.below.sum()))


def _factorised(matrix: Array) -> Callable[[Array], Array]:
    """Factorise by calling LAPACK directly: on small matrices, torch's overhead is ten times the work."""
    from scipy.linalg import lapack

    if not len(matrix):
        return lambda wanted: wanted
    factors, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
    return lambda wanted: lapack.dgetrs(factors, pivots, wanted, trans=1)[0]


class _Teams:
    """A team is a set of entries whose sum is fixed.

    Its equations share one Lagrange multiplier, which is eliminated.
    """

    def __init__(self, lengths: Indices, pivots: Array) -> None:
        self._lengths, self._starts = lengths, lengths.cumsum() - lengths
        self._is_bound = (lengths > 1).repeat(lengths)
        self._shares = 1 / pivots / self._sums(1 / pivots)
        leaders = np.lexsort((pivots, np.arange(len(lengths)).repeat(lengths)))[self._starts]
        self._leaders = leaders.repeat(lengths)

    def centred(self, rows: Array) -> Array:
        """Subtract each team's multiplier.

        The entry that moves most easily is subtracted first, to avoid cancellation.
        """
        relative = rows - rows[self._leaders]
        return np.where(self._is_bound, (relative - self._sums((relative.T * self._shares).T)).T, rows.T).T

    def _sums(self, rows: Array) -> Array:
        return np.add.reduceat(rows, self._starts).repeat(self._lengths, 0)


class Equations:
    """(J + diag(added)) x = b, with the long entries eliminated.

    Where the solution is not unique the matrix is singular, so each pivot is raised by a few roundings. An entry that
    has no pivot and no neighbour with one gets a share of its `metric`.
    """

    def __init__(self, jacobian: Jacobian, added: Array, metric: Array) -> None:
        self._jacobian, self._added, self._size = jacobian, added, len(jacobian.dense)
        for_curvature = 1e-13 * jacobian.curvature
        size, added = self._size, added + for_curvature
        self._pivots = jacobian.diagonal + added[size:]
        self._teams = None if jacobian.teams is None else _Teams(jacobian.teams, self._pivots)
        matrix = jacobian.dense.copy()
        if len(self._pivots):
            scaled = self._centred(jacobian.below) / self._pivots[:, None]
            torch.from_numpy(matrix).addmm_(torch.from_numpy(jacobian.right), torch.from_numpy(scaled), alpha=-1)
        diagonal = matrix.reshape(-1)[:: size + 1]
        diagonal += added[:size]
        pivots = abs(diagonal)
        flat = pivots == 0
        if flat.any():
            through_others = abs(matrix[flat][:, ~flat] * matrix.T[flat][:, ~flat]) @ (1 / pivots[~flat])
            pivots[flat] = np.where(through_others > 0, through_others, metric[:size][flat])
        for_pivots = pivots * np.where(flat, 1e-14, 4 * _ROUNDING)
        diagonal += for_pivots
        self._raised = for_curvature[:size] + for_pivots
        self._units = pivots**-0.5
        matrix *= self._units
        matrix *= self._units[:, None]
        self._solve_dense = _factorised(matrix)

    def solve(self, wanted: Array) -> Array:
        jacobian, first, long = self._jacobian, wanted[: self._size], wanted[self._size :]
        if len(long):
            first = first - jacobian.right @ (self._centred(long) / self._pivots)
        first = self._units * self._solve_dense(self._units * first)
        if not len(long):
            return first
        return np.concatenate([first, self._centred(long - jacobian.below @ first) / self._pivots])

    def centred(self, force: Array) -> Array:
        """The vector without each team's common part, which causes no move."""
        return np.concatenate([force[: self._size], self._centred(force[self._size :])])

    def _centred(self, long: Array) -> Array:
        return long if self._teams is None else self._teams.centred(long)

    def held_back(self, move: Array) -> float:
        """The part of a move's squared norm that is due to the regularised pivots."""
        return float(self._raised @ move[: self._size] ** 2)

    def solve_closely(self, wanted: Array) -> Array:
        """Solve, with a step of iterative refinement if the elimination may have lost accuracy."""
        found = self.solve(wanted)
        if not len(self._pivots):
            return found
        return found + self.solve(wanted - self._jacobian.times(found) - self._added * found)
