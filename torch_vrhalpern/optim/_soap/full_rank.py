"""SOAP's metric for matrices whose shorter side keeps all its eigenvectors.

Each rotated entry has its own second moment, as in SOAP (Vyas et al.). What the longer side's few eigenvectors leave of
a rotated row is its remainder, which has one. A stored state may have a full basis there too, and so no remainder.
"""

import math

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..._runtime.vectors import Vector
from .bases import Matrices, rounding_of, stacked, unstacked


class FullRank:
    """Matrices G of one shape in their bases L and R. Several are stacked, and a tall one is handled as G^T."""

    def __init__(self, matrices: Matrices) -> None:
        whole = stacked([tensor.flatten(1) for tensor in matrices.tensors])
        left, right = stacked(matrices.lefts), stacked(matrices.rights)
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
        return unstacked(self._oriented(table))

    def divided(self, denominators: Vector) -> Vector:
        """Divide each rotated entry and remainder by its denominator, and rotate back."""
        self._divided = _divided(self._core, self._remainder, self._back, self._oriented(stacked(denominators)))
        rows = self._divided[1]
        return unstacked(rows.mT @ self._left.mT if self._is_tall else self._left @ rows)

    def sketches(self, _stack: int, denominators: Vector | None) -> tuple[Tensor, Tensor]:
        """G D^T L and G^T D R, where D is G divided: by `denominators`, or else as in the last call of `divided`.

        D in place of G whitens the other side, so that a few strong directions there do not decide this side's basis.
        KL-Shampoo (Lin et al.) does the same with twice the exponent.
        """
        if denominators is not None:
            self._divided = _divided(self._core, self._remainder, self._back, self._oriented(stacked(denominators)))
        core, rows = self._divided
        short, long = self._whole @ rows.mT, self._rows.mT @ core
        return (long, short) if self._is_tall else (short, long)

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
