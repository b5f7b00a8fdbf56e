"""Rows as points, between which distances make sense."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .kinds import Kind

_WIDEST = 64  # entries for one category; beyond that, its values share them


class Embedding:
    """Numbers count in standard deviations of the given rows.

    Categories are one-hot, and a missing value has an entry too.
    """

    def __init__(self, columns: Sequence[Kind], rows: Sequence[np.ndarray]) -> None:
        self._scales: list[tuple[float, float] | None] = []
        self._levels: list[np.ndarray] = []
        for column, values in zip(columns, rows):
            given = values[~np.isnan(values)]
            is_number = column.is_ordered and len(given) > 0
            self._scales.append((given.mean(), given.std() or 1.0) if is_number else None)
            self._levels.append(np.unique(values[np.isnan(values)] if is_number else values))

    def __call__(self, rows: Sequence[np.ndarray]) -> Tensor:
        blocks = []
        for values, scale, levels in zip(rows, self._scales, self._levels):
            if scale is None:
                places = np.searchsorted(levels, values).clip(max=len(levels) - 1) % _WIDEST
                blocks.append(np.eye(min(len(levels), _WIDEST), dtype=np.float32)[places])
                continue
            blocks.append(np.nan_to_num((values - scale[0]) / scale[1]).astype(np.float32)[:, None])
            if len(levels):
                blocks.append(np.isnan(values).astype(np.float32)[:, None])
        return torch.from_numpy(np.concatenate(blocks, 1))
