"""SOAP's metric for matrices whose shorter side keeps all its eigenvectors.

If the longer side does too, each rotated entry has its own second moment, as in SOAP (Vyas et al.). If it keeps only a
few, what they leave of each rotated row is its remainder, which has one second moment.
"""

import math

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..._runtime.vectors import Vector
from .bases import Matrices, rounding_of


class FullRank:
    """Matrices G of one shape in their bases L and R. Several are stacked, and a tall one is handled as G^T."""

    def __init__(self, matrices: Matrices) -> None:
        whole = _stacked([tensor.flatten(1) for tensor in matrices.tensors])
        left, right = _stacked(matrices.lefts), _stacked(matrices.rights)
        self._row_norms = vector_norm(whole, 2, -1, True)
        self._is_tall = whole.shape[-2] > whole.shape[-1]
        if self._is_tall:
            whole, left, right = whole.mT, right, left
        self._whole, self._left, self._back = whole, left, right.mT
        self._rows = left.mT @ whole
        self._core = self._rows @ right
        self._remainder = None
        if right.shape[-1] < right.shape[-2]:
            self._remainder = self._rows - self._core @ self._back

    def squares(self) -> Vector:
        """For each matrix, the square of each rotated entry and the squared norm of each remainder."""
        table = self._core
        if self._remainder is not None:
            table = torch.cat([table, vector_norm(self._remainder, 2, -1, True)], -1)
        table = table.square()
        table.add_(table.sum((-2, -1), keepdim=True), alpha=rounding_of(table) ** 2)
        return _unstacked(self._oriented(table))

    def divided(self, denominators: Vector, units: list[float]) -> Vector:
        """Divide each rotated entry and remainder by its denominator, scale by the unit, and rotate back."""
        _, rows = _divided(self._core, self._remainder, self._back, self._oriented(_stacked(denominators)))
        result = rows.mT @ self._left.mT if self._is_tall else self._left @ rows
        factors = self._row_norms.sign()
        torch._foreach_mul_(_unstacked(factors), units)
        return _unstacked(result.mul_(factors))

    def add_to_sketches(self, number: int, left: Tensor, right: Tensor, denominators: Tensor) -> None:
        """Add G D^T L and G^T D R of one matrix, where D is G divided.

        D in place of G whitens the other side, so that a few strong directions there do not decide this side's basis.
        KL-Shampoo (Lin et al.) does the same with twice the exponent.
        """

        def own(stack: Tensor) -> Tensor:
            return stack[number] if stack.dim() == 3 else stack

        remainder = None if self._remainder is None else own(self._remainder)
        core, rows = _divided(own(self._core), remainder, own(self._back), self._oriented(denominators))
        if self._is_tall:
            left, right = right, left
        left.addmm_(own(self._whole), rows.T)
        right.addmm_(own(self._rows).T, core)

    def _oriented(self, table: Tensor) -> Tensor:
        return table.mT if self._is_tall else table


def _divided(core: Tensor, remainder: Tensor | None, back: Tensor, denominators: Tensor) -> tuple[Tensor, Tensor]:
    """L^T D R and L^T D. A remainder steps as far in each of its directions as a single entry does."""
    if remainder is None:
        core = core / denominators
        return core, core @ back
    rank, length = back.shape[-2:]
    core = core / denominators[..., :-1]
    return core, (core @ back).addcdiv_(remainder, denominators[..., -1:], value=math.sqrt(length - rank))


def _stacked(matrices: Vector) -> Tensor:
    """Stack the matrices. A single matrix is returned as it is, which saves creating views."""
    return torch.stack(matrices) if len(matrices) > 1 else matrices[0]


def _unstacked(stack: Tensor) -> Vector:
    return list(stack.unbind()) if stack.dim() == 3 else [stack]
