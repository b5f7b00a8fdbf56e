"""The arithmetic of SOAP's metric: Adam's, in the eigenbases of a weight matrix's gradients.

A weight is seen as the matrix (first dimension, the rest). On each side, every column of the basis is a class of
directions, and all other directions together are one more, the last. A left class and a right class make a cell, and
each cell has one second moment. Where the bases are square, every cell is one rotated entry, as in SOAP (Vyas et al.).

The tables of cells are so small that a call costs more than its work, so those of several matrices are stacked.
"""

import functools
from typing import NamedTuple

import torch
from torch import Tensor

_ROUNDING = 100  # units in the last place


class Rotated(NamedTuple):
    """A matrix G, its bases L and R, and its projections on them."""

    whole: Tensor  # G
    left: Tensor  # L
    right: Tensor  # R
    rows: Tensor  # L^T G
    columns: Tensor  # G R
    core: Tensor  # L^T G R
    row_norms: Tensor  # of G


def rotate(tensor: Tensor, left: Tensor, right: Tensor) -> Rotated:
    whole = tensor.flatten(1)
    rows = left.t().mm(whole)
    row_norms = torch.linalg.vector_norm(whole, dim=1, keepdim=True)
    return Rotated(whole, left, right, rows, whole.mm(right), rows.mm(right), row_norms)


def energies(matrices: list[Rotated]) -> Tensor:
    """The squared norm of each matrix in each cell. That outside a basis is the whole less that inside."""
    core = torch.stack([matrix.core for matrix in matrices])
    rows = torch.stack([torch.linalg.vector_norm(matrix.rows, dim=1, keepdim=True) for matrix in matrices])
    columns = torch.stack([matrix.columns.square().sum(0, keepdim=True) for matrix in matrices])
    whole = torch.stack([torch.linalg.vector_norm(matrix.row_norms, keepdim=True) for matrix in matrices]).square_()
    table = torch.cat([torch.cat([core, rows], 2).square_(), torch.cat([columns, whole], 2)], 1)
    # Below this an energy is the rounding of a difference or of a product, which must not be blown up to a step.
    rounding = _ROUNDING * torch.finfo(table.dtype).eps
    least = table.add(whole, alpha=rounding).mul_(rounding)
    for side in 2, 1:
        inside, outside = _inside_and_outside(table, side)
        outside.sub_(inside.sum(side, keepdim=True))
    return table.clamp_(min=least)


def scaled(matrices: list[Rotated], moments: Tensor, eps: float) -> list[Tensor]:
    """Each matrix with each cell divided by the root mean square that `moments` gives for its entries."""
    shapes = tuple(matrix.whole.shape for matrix in matrices)
    scales = _root_cell_sizes(shapes, moments.shape[1] - 1, moments.dtype, moments.device) / moments.sqrt().add_(eps)
    # The parts outside the bases are never formed: all of G gets their scale, and the parts inside the difference.
    inside, outside = _inside_and_outside(scales, 1)
    for_core, for_rows = _inside_and_outside(inside.sub_(outside), 2)
    for_columns, for_whole = _inside_and_outside(outside, 2)
    factors = zip(for_core.sub_(for_rows), for_rows, for_columns.sub_(for_whole), for_whole)
    return [_combined(matrix, *own) for matrix, own in zip(matrices, factors)]


def _combined(matrix: Rotated, for_core: Tensor, for_rows: Tensor, for_columns: Tensor, for_whole: Tensor) -> Tensor:
    back = matrix.right.t()
    along_left = matrix.rows.mul(for_rows).addmm_(for_core.mul_(matrix.core), back)
    result = matrix.whole.mul(for_whole).addmm_(matrix.left, along_left).addmm_(matrix.columns.mul(for_columns), back)
    # As under Adam, a row without a gradient stays where it is: the embedding of a word that was not seen.
    return result.mul_(matrix.row_norms.sign())


def _inside_and_outside(tables: Tensor, side: int) -> tuple[Tensor, ...]:
    return tables.split_with_sizes([tables.shape[side] - 1, 1], side)


@functools.lru_cache(maxsize=256)
def _root_cell_sizes(shapes: tuple[torch.Size, ...], width: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The square root of how many entries each cell has."""

    def class_sizes(side: int) -> Tensor:
        sizes = [1 if column < side else 0 for column in range(width)] + [max(0, side - width)]
        return torch.tensor(sizes, dtype=dtype, device=device)

    return torch.stack([torch.outer(class_sizes(rows), class_sizes(columns)) for rows, columns in shapes]).sqrt()
