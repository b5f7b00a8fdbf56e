"""A QuadraticSaddle as Newton's method needs it."""

import numpy as np
import torch
from torch import Tensor

from ... import prox
from .._affine import QuadraticSaddle
from .._newton.boxed import bounds_of
from .._newton.jacobian import Array, Indices, Jacobian
from .._newton.operator import Evaluation, Piece

_PRODUCTS_PER_READ = 8  # a factorisation multiplies this many times faster than a product with a vector


class QuadraticOperator:
    """The long entries are the bounded or curved ones of a player whose Hessian is diagonal.

    Attributes:
        is_cheap: whether a factorisation takes no longer than the rest of its step.
        usual_epochs: of a whole solve.
    """

    def __init__(self, problem: QuadraticSaddle) -> None:
        self._problem, self._columns = problem, len(problem.p)
        spans = np.split(np.arange(len(problem.p) + len(problem.q)), [self._columns])
        resolvents, hessians = (problem.prox_x, problem.prox_y), (problem.P, problem.Q)
        pieces = [Piece(spans[side], spans[side].shape, resolvents[side], side) for side in (0, 1)]
        self._long = max(map(_long_entries, pieces, hessians), key=len)
        self._dense = np.setdiff1d(np.concatenate(spans), self._long, assume_unique=True)
        self._order = np.concatenate([self._dense, self._long])
        self._places = np.argsort(self._order)
        self.pieces = [piece._replace(entries=self._places[piece.entries]) for piece in pieces]
        self.dense_size, self.epochs = len(self._dense), 0.0
        multiplications = self.dense_size**3 / 3 + len(self._long) * self.dense_size**2
        reads = sum(matrix.numel() for matrix in (problem.A, problem.A, *hessians) if matrix is not None)
        self.epochs_in_a_step = 8 + multiplications / (_PRODUCTS_PER_READ * reads)
        self.is_cheap, self.usual_epochs = multiplications <= 2e7, 15 * self.epochs_in_a_step
        self._offset = torch.cat([problem.p, problem.q]).numpy(force=True)[self._order]
        self._matrices: Jacobian | None = None

    def at(self, point: Array) -> Evaluation:
        """The payoff may cancel to 0 at a saddle, so its linear terms stand for its size."""
        self.epochs += 1
        value = self._jacobian().times(point) + self._offset
        return Evaluation(value, np.array([abs(point) @ (abs(value) + abs(self._offset))]), self._jacobian)

    def players(self, point: Array) -> list[Tensor]:
        return list(torch.from_numpy(point[self._places]).to(self._problem.A.device).tensor_split([self._columns]))

    def _jacobian(self) -> Jacobian:
        if self._matrices is None:
            problem, dense, long = self._problem, self._dense, self._long
            sides = (problem.P, problem.p), (problem.Q, problem.q)
            own = [torch.zeros_like(linear) if hessian is None else hessian.diagonal() for hessian, linear in sides]
            diagonal = torch.cat(own).numpy(force=True)[long]
            right = self._block(dense, long)
            self._matrices = Jacobian(self._block(dense, dense), right, -right.T, diagonal)
        return self._matrices

    def _block(self, rows: Indices, columns: Indices) -> Array:
        """A block of [[P, A^T], [-A, Q]], for ascending indices."""
        problem, block = self._problem, np.zeros((len(rows), len(columns)))
        top, left = np.searchsorted(rows, self._columns), np.searchsorted(columns, self._columns)
        for_rows = (slice(top), rows[:top]), (slice(top, None), rows[top:] - self._columns)
        for_columns = (slice(left), columns[:left]), (slice(left, None), columns[left:] - self._columns)
        for (down, chosen_rows), matrices in zip(for_rows, [(problem.P, problem.A.T), (problem.A, problem.Q)]):
            for (across, chosen_columns), matrix in zip(for_columns, matrices):
                if matrix is not None:
                    block[down, across] = matrix.numpy(force=True)[np.ix_(chosen_rows, chosen_columns)]
        block[top:, :left] *= -1
        return block


def _long_entries(piece: Piece, hessian: Tensor | None) -> Indices:
    is_split = isinstance(piece.prox, prox.L1 | prox.L1Ball)
    if hessian is not None and (is_split or hessian.count_nonzero() > hessian.diagonal().count_nonzero()):
        return piece.entries[:0]
    low, high = bounds_of(piece)
    is_curved = isinstance(piece.prox, prox.SquaredL2) and piece.prox.weight > 0
    curved = is_curved | (False if hessian is None else hessian.diagonal().numpy(force=True) > 0)
    return piece.entries[np.isfinite(low) | np.isfinite(high) | curved]
