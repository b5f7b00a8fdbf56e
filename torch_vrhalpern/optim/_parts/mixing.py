"""Anderson's acceleration: the affine combination of earlier points whose residuals, combined alike, are least."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._runtime import ranks
from ..._runtime.vectors import Vector, precise_dtype, wide_dtype

MOST_POINTS, _FEWEST_POINTS = 30, 2
_MOST_BYTES = 2**28
_RIDGE = 1e-8  # on the Gram matrix, once its diagonal is 1
_FARTHEST = 2.0  # times the distance to the farthest point, beyond which a linear model of F is not trusted
_ROWS = 2**16  # at a time, in float64


def points_to_keep(bytes_for_each: int) -> int:
    return max(_FEWEST_POINTS, min(MOST_POINTS, _MOST_BYTES // max(1, bytes_for_each)))


class Series(NamedTuple):
    """A vector now, and for each of its tensors a table with a column for each earlier point."""

    now: Vector
    earlier: Vector

    def gram(self) -> Tensor:
        """The inner products of the columns of [earlier - now, now], on the CPU in float64."""
        total = torch.zeros((), dtype=torch.float64, device="cpu")
        for now, earlier in zip(self.now, self.earlier):
            dtype = precise_dtype(now.device)
            for column, table in zip(now.reshape(-1, 1).split(_ROWS), earlier.split(_ROWS)):
                columns = torch.cat([table - column, column], 1).to(dtype)
                total = total + (columns.T @ columns).cpu()
        return total

    def mixed(self, weights: Tensor) -> Vector:
        """now + the sum of weight * (earlier - now). Taking differences first keeps float32's digits."""
        result = []
        for now, earlier in zip(self.now, self.earlier):
            own = weights.to(wide_dtype(now)).to(now.device)
            pieces = zip(now.reshape(-1, 1).split(_ROWS), earlier.split(_ROWS))
            result.append(now + torch.cat([(table - column) @ own for column, table in pieces]).view(now.shape))
        return result


def least_residual_weights(points: Series, residuals: Series) -> Tensor:
    """The weights for `Series.mixed`, the same on every rank."""
    products = residuals.gram()
    lengths = products.diagonal()[:-1].sqrt()
    scales = torch.where(lengths > 0, 1 / lengths, 0.0)
    gram = scales[:, None] * products[:-1, :-1] * scales
    gram.diagonal().add_(_RIDGE)
    weights = scales * torch.linalg.solve_ex(gram, -scales * products[:-1, -1])[0]

    distances = points.gram()[:-1, :-1]
    jump, limit = (weights @ distances @ weights).sqrt(), _FARTHEST * distances.diagonal().max().sqrt()
    if jump > limit:
        weights *= limit / jump
    # The solve magnifies any difference in rounding between the ranks' machines.
    return ranks.from_first(weights if weights.isfinite().all() else torch.zeros_like(weights))
