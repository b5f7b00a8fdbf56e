"""Which rows of a dataset a sampler can yield. A full pass covers those, and so leaves held-out rows alone."""

import copy
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils import data

from .._runtime.replay import Replay
from ..sampling import FreshSampler, ImportanceSampler

Indices = Sequence[int]
_QUIET_EPOCHS, _MOST_EPOCHS = 12, 60  # a sampler's rows count as known after this many epochs without a new one


class UnknownRows(ValueError):
    def __init__(self, sampler: Any, reason: str) -> None:
        super().__init__(
            f"A full pass must cover just the rows that the loader can yield, and its {type(sampler).__name__} "
            f"{reason}. Give it a dataset of only those rows, such as Subset(dataset, rows) with a sampler of torch's, "
            "or use an optimizer that makes no full pass, such as VRHalpernSOAP."
        )


def _behaves_as(sampler: Any, *kinds: type) -> bool:
    return any(isinstance(sampler, kind) and type(sampler).__iter__ is kind.__iter__ for kind in kinds)  # type: ignore


def rows_of(sampler: Any, dataset: Any) -> Indices:
    """The rows that a sampler of indices or of batches can yield. A row that is listed twice counts twice."""
    if _behaves_as(sampler, data.BatchSampler):
        return rows_of(sampler.sampler, dataset)
    if _behaves_as(sampler, data.SequentialSampler, data.RandomSampler):
        return range(len(sampler.data_source))
    if _behaves_as(sampler, data.DistributedSampler):
        return range(len(sampler.dataset))
    if _behaves_as(sampler, FreshSampler, ImportanceSampler):
        return range(sampler.num_samples)
    if _behaves_as(sampler, data.WeightedRandomSampler):
        return sampler.weights.nonzero()[:, 0].tolist()
    if _behaves_as(sampler, data.SubsetRandomSampler):
        return _flat(sampler, sampler.indices)
    if isinstance(sampler, Sequence | np.ndarray | Tensor):
        return _flat(sampler, sampler)
    return _by_drawing(sampler, dataset)


def _flat(sampler: Any, items: Any) -> list[int]:
    if isinstance(items, np.ndarray | Tensor) and items.dtype != object:
        items = items.reshape(-1).tolist()
    try:
        if all(isinstance(item, int) for item in items):
            return list(items)
        return [int(index) for item in items for index in torch.as_tensor(item).reshape(-1).tolist()]
    except (TypeError, ValueError, RuntimeError):
        raise UnknownRows(sampler, "yields keys that are not row numbers") from None


def trial_epochs(sampler: Any, dataset: Any) -> Iterator[Iterator[Any]]:
    """Epochs of a copy, so that the sampler's own state and generator stay as they are."""
    try:
        twin = copy.deepcopy(sampler, {id(dataset): dataset})
    except (TypeError, RuntimeError, copy.Error):
        raise UnknownRows(sampler, "cannot be copied, to try it") from None
    for epoch in itertools.count():
        for part in twin, getattr(twin, "sampler", twin):
            if hasattr(part, "set_epoch"):
                part.set_epoch(epoch)
        yield iter(twin)


def _by_drawing(sampler: Any, dataset: Any) -> Indices:
    seen: set[int] = set()
    quiet, size = 0, len(dataset)
    with Replay([], []):
        for epoch in itertools.islice(trial_epochs(sampler, dataset), _MOST_EPOCHS):
            before = len(seen)
            seen.update(_flat(sampler, list(itertools.islice(epoch, 2 * size))))  # it may be endless
            quiet = quiet + 1 if len(seen) == before else 0
            if len(seen) >= size or quiet == _QUIET_EPOCHS:
                return range(size) if seen == set(range(size)) else sorted(seen)
    raise UnknownRows(sampler, f"still yielded new rows after {_MOST_EPOCHS} epochs")
