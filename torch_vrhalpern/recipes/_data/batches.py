"""Batches from a user's torch Dataset, which is read as it is needed and may be larger than memory."""

import dataclasses
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from .units import PLAIN, Units, from_units


class Rows(Dataset):
    """A dataset without the rows that are `held_out`. It keeps no list of the others, which may be very many."""

    def __init__(self, dataset: Any, held_out: Sequence[int] = ()) -> None:
        self._dataset, self._length = dataset, len(dataset) - len(held_out)
        self._kept_before = np.sort(np.array(held_out, dtype=np.int64)) - np.arange(len(held_out))

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, index: int) -> Any:
        return self._dataset[int(index + self._kept_before.searchsorted(index, "right"))]


def parts_of(item: Any) -> Sequence[Any]:
    """The sample, and what follows it."""
    return item if isinstance(item, tuple | list) else (item,)


def as_tensor(samples: Any) -> Tensor:
    if isinstance(samples, np.ndarray):
        return torch.from_numpy(np.require(samples, requirements=["C_CONTIGUOUS", "WRITEABLE"]))
    if not isinstance(samples, Tensor):
        raise ValueError(
            f"The data has a {type(samples).__name__} where a tensor should be. A Dataset must give a tensor, or a "
            "pair of a tensor and a label. For pictures, add torchvision's ToTensor() to its transforms."
        )
    return samples.detach().cpu()


def stacked(items: Sequence[Any], shape: tuple[int, ...] | None = None) -> Tensor:
    samples = [as_tensor(parts_of(item)[0]) for item in items]
    shape = tuple(samples[0].shape) if shape is None else shape
    for sample in samples:
        if sample.shape != shape:
            raise ValueError(
                f"The Dataset has samples of shape {shape} and of shape {tuple(sample.shape)}. Add a transform that "
                "gives all one shape, such as Resize and CenterCrop."
            )
    return torch.stack(samples)


def whole_numbers(values: Any, kind: str) -> Tensor:
    """One label or group for each sample, counted from 0."""
    try:
        given = (
            as_tensor(values) if isinstance(values, Tensor | np.ndarray) else torch.tensor(list(map(_number, values)))
        )
        numbers = given.long().view(len(values))
        if (numbers == given.view(-1)).all() and 0 <= numbers.min() <= numbers.max() < 10**6:
            return numbers
    except (TypeError, ValueError, RuntimeError):
        pass
    raise ValueError(f"The data's {kind}s are not whole numbers from 0, one for each sample. Number them so.")


def _number(value: Any) -> Any:
    return value.item() if isinstance(value, Tensor | np.ndarray | np.generic) else value


@dataclasses.dataclass(frozen=True)
class Batches:
    """Attributes:
    rows: for training.
    shape, white, units: of a sample. Its values are divided by `white`, and are then in these units.
    """

    rows: Rows
    shape: tuple[int, ...]
    white: float = 1
    units: Units = PLAIN

    def loader(
        self, counts: dict[str, int], prepare: Callable[[Tensor], Tensor], workers: int, **options: Any
    ) -> DataLoader:
        """A loader of [samples, labels, groups].

        `counts` has the number of classes or groups for each column wanted.
        """
        collate = _Collate(self.shape, self.white, self.units, counts, prepare)
        # `fit` seeds persistent workers for each batch, so a run resumes exactly without reading its epoch again.
        return DataLoader(self.rows, collate_fn=collate, num_workers=workers, persistent_workers=workers > 0, **options)


@dataclasses.dataclass(frozen=True)
class _Collate:
    shape: tuple[int, ...]
    white: float
    units: Units
    counts: dict[str, int]
    prepare: Callable[[Tensor], Tensor]

    def __call__(self, items: list[Any]) -> list[Tensor]:
        samples = self.prepare(from_units(stacked(items, self.shape).float() / self.white, self.units))
        columns = [whole_numbers([item[place] for item in items], kind) for place, kind in enumerate(self.counts, 1)]
        for place, (kind, count) in enumerate(self.counts.items()):
            if (is_new := columns[place] >= count).any():
                found = (
                    f"The Dataset has the {kind} {int(columns[place].max())}, and the run knows only 0 to {count - 1}. "
                    f"For a new run, list all names in its attribute `{'group_names' if place else 'classes'}`."
                )
                if is_new.all():
                    raise ValueError(found)
                warnings.warn(f"{found} This one leaves such samples out.", stacklevel=1)
                rows = torch.arange(len(items)).masked_fill(is_new, int(is_new.byte().argmin()))
                samples, columns = samples[rows], [column[rows] for column in columns]
        return [samples, *columns]
