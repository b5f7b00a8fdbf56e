"""SOAP's metric for matrices that keep a few eigenvectors on each side.

On each side, every column of the basis is a class of directions, and all other directions together are one more, the
last. A left class and a right class make a cell, and each cell has one second moment. A side that is shorter than the
rank has columns of zeros, so that all tables of cells have one shape.

To spare calls, matrices of one shape are stacked, and so are the tables of all shapes.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..._runtime.vectors import Vector
from .bases import Matrices, rounding_of


class _Stack(NamedTuple):
    """Matrices G of one shape, their bases L and R, and their projections on them."""

    whole: Tensor  # G
    left: Tensor  # L
    back: Tensor  # R^T
    rows: Tensor  # L^T G
    columns: Tensor  # (G R)^T
    core: Tensor  # L^T G R


class LowRank:
    """Matrices in their bases. They come in lists of one shape each, and results are in that order."""

    def __init__(self, by_shape: list[Matrices]) -> None:
        self._stacks = [_rotated(*matrices) for matrices in by_shape]

    def squares(self) -> Vector:
        """Each matrix's squared norm in each cell. The part outside a basis is the total minus the part inside."""
        stacks = self._stacks
        core = torch.cat([stack.core for stack in stacks])
        rows = torch.cat([vector_norm(stack.rows, 2, 2, True) for stack in stacks])
        columns = torch.cat([vector_norm(stack.columns, 2, 2, True) for stack in stacks]).mT
        whole = torch.stack(torch._foreach_norm([each for stack in stacks for each in stack.whole])).view(-1, 1, 1)
        table = torch.cat([torch.cat([core, rows], 2), torch.cat([columns, whole], 2)], 1).square_()
        least = table.addcmul(whole, whole, value=rounding_of(table)).mul_(rounding_of(table))
        for side in 2, 1:
            inside, outside = table.tensor_split([-1], side)
            outside.sub_(inside.sum(side, keepdim=True))
        return list(table.clamp_(min=least).unbind())

    def divided(self, denominators: Vector) -> Vector:
        """Divide each cell by its denominator, and rotate back."""
        tables, shapes = torch.stack(denominators), tuple(stack.whole.shape for stack in self._stacks)
        lengths = _cell_lengths(shapes, tables.shape[1] - 1, tables.dtype, tables.device)
        # The parts outside the bases are never formed: all of G gets their factor, and the parts inside the difference.
        inside, outside = (lengths / tables).tensor_split([-1], 1)
        for_core, for_rows = inside.sub_(outside).tensor_split([-1], 2)
        for_columns, for_whole = outside.tensor_split([-1], 2)
        factors = for_core.sub_(for_rows), for_rows, for_columns.sub_(for_whole).mT, for_whole
        by_stack = zip(*(factor.split_with_sizes([shape[0] for shape in shapes]) for factor in factors))
        results = (_combined(stack, *own) for stack, own in zip(self._stacks, by_stack))
        return [matrix for result in results for matrix in result.unbind()]

    def sketches(self, stack: int, _denominators: Vector | None) -> tuple[Tensor, Tensor]:
        """G G^T L and G^T G R, for the matrices of one shape."""
        own = self._stacks[stack]
        return own.whole.bmm(own.rows.mT), own.whole.mT.bmm(own.columns.mT)


def _stacked(tensors: Vector) -> Tensor:
    return torch.stack(tensors) if len(tensors) > 1 else tensors[0].unsqueeze(0)


def _rotated(tensors: Vector, lefts: Vector, rights: Vector) -> _Stack:
    whole, left, right = _stacked(tensors).flatten(2), _stacked(lefts), _stacked(rights)
    rows, back = left.mT.bmm(whole), right.mT
    return _Stack(whole, left, back, rows, back.bmm(whole.mT), rows.bmm(right))


def _combined(stack: _Stack, for_core: Tensor, for_rows: Tensor, for_columns: Tensor, for_whole: Tensor) -> Tensor:
    along_left = stack.rows.mul(for_rows).baddbmm_(for_core.mul_(stack.core), stack.back)
    result = stack.whole.mul(for_whole).baddbmm_(stack.left, along_left)
    return result.baddbmm_(stack.columns.mul(for_columns).mT, stack.back)


@functools.lru_cache(maxsize=64)
def _cell_lengths(shapes: tuple[torch.Size, ...], width: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Each cell's length at a step of 1 in every entry."""
    sides = torch.tensor([shape[1:] for shape in shapes for _ in range(shape[0])], device=device)[..., None]
    sizes = torch.cat([torch.arange(width, device=device) < sides, (sides - width).clamp(min=0)], 2).to(dtype)
    return (sizes[:, 0, :, None] * sizes[:, 1, None]).sqrt()
