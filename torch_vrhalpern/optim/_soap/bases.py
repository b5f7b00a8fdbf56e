"""The eigenvectors of the running means of G G^T and G^T G, for a weight matrix with gradient G.

Neither mean is ever formed. Each side keeps an orthonormal basis Q, and the sketch G G^T Q summed over recent steps.
Orthonormalising the sketch is one step of power iteration, so with a low rank memory is linear in the side.
"""

import functools
import logging
import math
import zlib
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._runtime.vectors import Vector, decomposed, wide_dtype

LOW_RANK = 32
_MOST_WORK = 2**24  # multiplications, for a full basis
_RENEW_EVERY = 20  # steps
_SKETCH_EVERY = 4  # steps
_SKETCH_KEPT = 0.8  # at a renewal, so that a basis reflects about the last hundred steps
_SHIFT = 1e-6  # of the sketch's largest entry
_ROUNDING = 100  # units in the last place
_log = logging.getLogger("torch_vrhalpern")


class Matrices(NamedTuple):
    """Tensors of one shape, with their bases."""

    tensors: Vector
    lefts: Vector
    rights: Vector


class Bases(NamedTuple):
    """The entries of a matrix's state that a renewal changes."""

    left_basis: Tensor
    right_basis: Tensor
    left_sketch: Tensor
    right_sketch: Tensor
    moment: Tensor


def new_state(param: Tensor, rank: int | None) -> dict[str, Tensor]:
    """The bases, their sketches, and the table of second moments. Without a rank, the shape decides."""
    sides = rows, columns = param.flatten(1).shape
    if rank is None and _is_cheap(min(sides), max(sides)):
        widths = [rows, _long_width(rows, columns)] if rows <= columns else [_long_width(columns, rows), columns]
        cells = [min(side, width + 1) for side, width in zip(sides, widths)]
    else:
        widths = 2 * [min(rank or LOW_RANK, max(sides))]
        cells = [width + 1 for width in widths]
    state = {"moment": param.new_zeros(cells, dtype=wide_dtype(param))}
    for name, side, width in zip(("left", "right"), sides, widths):
        state[f"{name}_basis"] = _first_basis(side, width).to(wide_dtype(param), copy=True).to(param.device)
        state[f"{name}_sketch"] = param.new_zeros(side, width, dtype=wide_dtype(param))
    return state


def _is_cheap(side: int, other: int) -> bool:
    """Whether a full basis is affordable. The cost is one rotation, plus the renewals' cost averaged over the steps."""
    return side <= LOW_RANK or side**2 * (other + side / 5) <= _MOST_WORK


def _long_width(short: int, long: int) -> int:
    """At most `LOW_RANK`, and so few that bases, sketches and moments fit into three copies of the matrix."""
    room = 3 * short * long - 2 * short**2 - short
    return max(1, min(LOW_RANK, long - 1, room // (2 * long + short)))


def has_full_side(state: dict[str, Any]) -> bool:
    """Whether one side keeps a full basis."""
    rows, columns = state["moment"].shape
    return rows == state["left_basis"].shape[1] or columns == state["right_basis"].shape[1]


def rounding_of(table: Tensor) -> float:
    """The relative error of a rotated entry. What is smaller is noise, and must not be blown up to a step."""
    return _ROUNDING * torch.finfo(table.dtype).eps


def sketch_due(age: int, delay: int) -> bool:
    """Whether to update the sketch. That is done more often at first, as the initial basis is arbitrary."""
    return age < _RENEW_EVERY or (age - delay) % _SKETCH_EVERY == 0


def renewal_due(age: int, delay: int) -> bool:
    return age in (1, 2, 4, 8, 16) if age < _RENEW_EVERY else (age - delay) % _RENEW_EVERY == 0


@functools.cache
def delay_of(shape: torch.Size) -> int:
    """Matrices of one shape are renewed together, and the shapes take turns, which spreads the cost over the steps."""
    return zlib.crc32(repr(tuple(shape)).encode()) % _RENEW_EVERY


def renewed(bases: Bases) -> Bases:
    """After one step of power iteration on each side. The tensors may be stacks."""
    left, left_sketch, moment = _renewed_side(bases.left_basis, bases.left_sketch, bases.moment)
    right, right_sketch, moment = _renewed_side(bases.right_basis, bases.right_sketch, moment.mT)
    return Bases(left, right, left_sketch, right_sketch, moment.mT)


@functools.lru_cache(maxsize=8)
def _first_basis(size: int, width: int) -> Tensor:
    """A DCT basis. Unlike the identity it overlaps with any sparse gradient, and it is the same on all ranks."""
    places = (torch.arange(size, dtype=torch.float64, device="cpu") + 0.5) * (math.pi / size)
    waves = torch.outer(places, torch.arange(min(size, width), dtype=torch.float64, device="cpu")).cos()
    return _padded(waves / torch.linalg.vector_norm(waves, dim=0), width)


def _padded(basis: Tensor, width: int) -> Tensor:
    return basis if basis.shape[-1] == width else torch.nn.functional.pad(basis, (0, width - basis.shape[-1]))


def _renewed_side(basis: Tensor, sketch: Tensor, moment: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The new basis, and the sketch and the rows of `moment` carried over to it."""
    size, width = basis.shape[-2:]
    # Finite entries of at most 1 leave the decomposition nothing to overflow, so its result needs no reading.
    sketch = sketch.nan_to_num(0.0, 0.0, 0.0)
    largest = sketch.abs().amax((-2, -1), keepdim=True).clamp(min=torch.finfo(sketch.dtype).tiny)
    try:
        # The shift keeps the old direction wherever the gradients have shown nothing, and rounding would choose one.
        new = _padded(_orthonormalised(torch.add(sketch / largest, basis, alpha=_SHIFT)), width)
    except RuntimeError:
        _log.warning("A QR decomposition of shape %s failed. Training goes on in the old basis.", (size, width))
        return basis, torch.zeros_like(sketch), moment
    overlap = basis.mT @ new
    return new, (sketch @ overlap).mul_(_SKETCH_KEPT), _carried_over(moment, overlap, outside=size - width)


def _orthonormalised(matrix: Tensor) -> Tensor:
    try:
        return decomposed(torch.linalg.qr, matrix)[0]
    except RuntimeError:
        return torch.linalg.qr(matrix.cpu().double()).Q.to(matrix.dtype).to(matrix.device)


def _carried_over(moment: Tensor, overlap: Tensor, outside: int) -> Tensor:
    """Each old direction's second moment goes to the new ones, by their squared overlaps.

    If there are directions `outside` the basis, the last row stands for them all.
    """
    shares = overlap.mT.square()
    if outside > 0:
        shares = torch.cat([shares, (1 - shares.sum(-1, keepdim=True)).clamp_(min=0).div_(outside)], -1)
        shares = torch.cat([shares, (1 - shares.sum(-2, keepdim=True)).clamp_(min=0)], -2)
    rows, rest = moment.tensor_split([shares.shape[-1]], -2)
    return torch.cat([shares @ rows, rest], -2)


def stacked(matrices: Vector) -> Tensor:
    """Stack the matrices. A single matrix is returned as it is, which saves creating views."""
    return torch.stack(matrices) if len(matrices) > 1 else matrices[0]


def unstacked(stack: Tensor) -> Vector:
    return list(stack.unbind()) if stack.dim() == 3 else [stack]
