"""Samples that stay as they were read, often bytes, and become floats a batch at a time."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from .pieces import piece_size
from .units import PLAIN, Units, from_units


class Samples:
    """Images come out from 0 to 1, and vectors in their own units.

    Args:
        white: what `stored` is divided by.
        rows: those of `stored` that belong to this set; by default all.
        units: of `stored` after that division.
    """

    def __init__(self, stored: Tensor, white: float = 1, rows: Tensor | None = None, units: Units = PLAIN) -> None:
        self.stored, self._white, self._rows, self._units = stored, white, rows, units
        self.shape = tuple(stored.shape[1:])

    def __len__(self) -> int:
        return len(self.stored if self._rows is None else self._rows)

    def __getitem__(self, rows: Tensor | slice) -> Tensor:
        """A copy."""
        if isinstance(rows, slice):
            rows = torch.arange(*rows.indices(len(self)))
        chosen = self.stored.index_select(0, rows if self._rows is None else self._rows[rows])
        floats = chosen.to(torch.float32, memory_format=torch.contiguous_format)
        return from_units(floats if self._white == 1 else floats.div_(self._white), self._units)

    def part(self, rows: Tensor) -> "Samples":
        return Samples(self.stored, self._white, rows if self._rows is None else self._rows[rows], self._units)

    def with_units(self, units: Units) -> "Samples":
        return Samples(self.stored, self._white, self._rows, units)

    def with_channels(self, channels: int) -> "Samples":
        """Grey images as colour ones."""
        return Samples(self.stored.expand(-1, channels, -1, -1), self._white, self._rows, self._units)

    def pieces(self, rows: Tensor | None = None) -> Iterator[Tensor]:
        for some in (torch.arange(len(self)) if rows is None else rows).split(piece_size(self.shape)):
            yield self[some]

    def moments(self) -> tuple[Tensor, Tensor]:
        """The mean and the variance of each entry, in float64."""
        mean, squares = (torch.zeros(self.shape, dtype=torch.float64) for _ in range(2))
        for piece in self.pieces():
            mean += piece.sum(0, dtype=torch.float64) / len(self)
        for piece in self.pieces():
            squares += (piece - mean).square_().sum(0)
        return mean, squares / max(1, len(self) - 1)

    def loader(self, *columns: Tensor, prepare: Callable[[Tensor], Tensor] | None = None, **options: Any) -> DataLoader:
        """A loader of batches [inputs, *columns]. The options are those of a DataLoader."""
        return DataLoader(_Batches(self, columns, prepare or unchanged), collate_fn=unchanged, **options)


def shuffled(size: int, seed: int = 0) -> Tensor:
    """Row numbers in a fixed random order. The run's own random numbers are left alone."""
    return torch.randperm(size, generator=torch.Generator().manual_seed(seed))


def unchanged(batch: Any) -> Any:
    return batch


class _Batches(Dataset):
    def __init__(self, samples: Samples, columns: tuple[Tensor, ...], prepare: Callable[[Tensor], Tensor]) -> None:
        self._samples, self._columns, self._prepare = samples, columns, prepare

    def __len__(self) -> int:
        return len(self._samples)

    def __getitems__(self, indices: list[int]) -> list[Tensor]:
        rows = torch.tensor(indices)
        return [self._prepare(self._samples[rows]), *(column[rows] for column in self._columns)]
