"""Measures of how two sets of rows differ."""

import numpy as np
import torch
from torch import Tensor

_ROWS = 500  # of a table of distances at a time
_NEIGHBOURS = 3


def frechet_distance(first: Tensor, second: Tensor) -> float:
    """The squared 2-Wasserstein distance between Gaussians fitted to two sets of rows."""
    first, second = first.double(), second.double()
    covariance, other = first.T.cov(), second.T.cov()
    values, vectors = torch.linalg.eigh(covariance)
    root = vectors * values.clamp(min=0).sqrt() @ vectors.T
    cross = torch.linalg.eigvalsh(root @ other @ root).clamp(min=0).sqrt().sum()
    return float((first.mean(0) - second.mean(0)).square().sum() + covariance.trace() + other.trace() - 2 * cross)


def _quantiles(columns: Tensor) -> Tensor:
    ranks = ((torch.arange(1000) + 0.5) / 1000 * len(columns)).long()
    return torch.from_numpy(np.sort(columns.T.numpy()))[:, ranks]


def sliced_distance(first: Tensor, second: Tensor) -> float:
    """The sliced 2-Wasserstein distance, given both sets' coordinates along the same random directions."""
    return float((_quantiles(first) - _quantiles(second)).square().mean().sqrt())


def share_near(points: Tensor, others: Tensor) -> float:
    """The share of `points` that lie as near to one of `others` as that one's third nearest neighbour does.

    Of samples near the data this is the precision, and of data near the samples the recall (Kynkaanniemi et al.).
    """
    points, others = points.double(), others.double()
    rank = min(_NEIGHBOURS + 1, len(others))  # the nearest is the row itself
    radii = torch.cat(
        [torch.cdist(rows, others).topk(rank, largest=False).values[:, -1] for rows in others.split(_ROWS)]
    )
    near = torch.cat([(torch.cdist(rows, others) <= radii).any(1) for rows in points.split(_ROWS)])
    return float(near.double().mean())
