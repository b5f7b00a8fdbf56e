"""A map-style DataLoader seen as a finite sum: its samples, and ways to go through them."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, RandomSampler, SequentialSampler, TensorDataset

from .._runtime.replay import Replay
from ..sampling import ImportanceSampler
from . import _batches
from ._reading import Reader
from ._support import Indices, UnknownRows, rows_of, trial_epochs


def is_indexable(loader: Any) -> bool:
    """Whether its batches can be read by their rows' numbers. A subclass's own `__iter__` may change them."""
    is_plain = isinstance(loader, DataLoader) and type(loader).__iter__ is DataLoader.__iter__
    return is_plain and not isinstance(loader.dataset, IterableDataset)


def loader_of(data: Any, batch_size: int) -> DataLoader:
    """A DataLoader as it is, or one over a dataset, or over a tuple of columns."""
    if isinstance(data, DataLoader):
        return data
    if is_tuple_of_arrays(data):
        columns = [column if isinstance(column, Tensor) else torch.tensor(column) for column in data]
        lengths = [len(column) if column.dim() else None for column in columns]
        if len(set(lengths)) > 1 or None in lengths:
            shapes = ", ".join(str(tuple(column.shape)) for column in columns)
            raise ValueError(f"The data's tensors have the shapes {shapes}. Give each one row for every sample.")
        data = TensorDataset(*columns)
    return DataLoader(data, batch_size)


def is_tuple_of_arrays(data: Any) -> bool:
    return isinstance(data, tuple | list) and bool(data) and all(isinstance(x, Tensor | np.ndarray) for x in data)


def empty_loader() -> ValueError:
    return ValueError(
        "The loader is empty: it yields no batch. Check the dataset, and that drop_last=True does not drop all of it."
    )


class Source:
    """How to draw and read a DataLoader's samples.

    Attributes:
        sampler: yields the training batches, as lists of indices (or single ones, if the dataset holds batches).
        read: fetches lists of indices.
    """

    def __init__(self, loader: DataLoader) -> None:
        self.loader = loader
        self.sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
        self.inner_sampler: Any = getattr(self.sampler, "sampler", self.sampler)
        if len(loader.dataset) == 0:  # type: ignore[arg-type]
            raise empty_loader()
        self.batch_size: int = getattr(self.sampler, "batch_size", 0) or self._peek()
        self.holds_batches = self.batch_size == 0
        self.read = Reader(loader, self.holds_batches).read

    @functools.cached_property
    def indices(self) -> Indices:
        """All samples that the loader draws from. Raises `UnknownRows` if they cannot be told."""
        return rows_of(self.sampler, self.loader.dataset)

    @functools.cached_property
    def num_samples(self) -> int:
        """n. A dataset that holds batches is read once, to count them."""
        if not self.holds_batches:
            return len(self.indices)
        with Replay([], []):
            return sum(_batches.size(batch) or 1 for batch in self.read(self.chunks()))

    def has_known_rows(self) -> bool:
        try:
            return len(self.indices) > 0
        except UnknownRows:
            return False

    def _peek(self) -> int:
        if type(self.sampler) in (SequentialSampler, RandomSampler):
            return 0
        is_listed = isinstance(self.sampler, Sequence | np.ndarray | Tensor)
        with Replay([], []):
            try:
                epoch = iter(self.sampler) if is_listed else next(trial_epochs(self.sampler, self.loader.dataset))
            except UnknownRows:
                if self.loader.batch_sampler is not None:
                    return 1  # and no full pass will ask
                epoch = iter(self.sampler)
            first = next(epoch, None)
        if first is None:
            raise empty_loader()
        return len(first) if np.ndim(first) else 0

    def chunks(self, batch_size: int | None = None, first: int = 0, stride: int = 1) -> Iterator[Indices]:
        """All samples in order, in batches; `first` and `stride` select every so many of those."""
        return (self.indices[span] for span in self.spans(len(self.indices), batch_size, first, stride))

    def spans(self, total: int, batch_size: int | None, first: int, stride: int) -> Iterator[slice]:
        """How `chunks` cuts this many samples."""
        size = 1 if self.holds_batches else batch_size or self.batch_size
        # BatchNorm cannot normalise one sample, so a lone last one joins the batch before it.
        end = total - 1 if size > 1 and total > 1 and total % size == 1 else total
        for start in range(first * size, end, stride * size):
            yield slice(start, start + size if start + size < end else total)

    def subsample(self, count: int, seed: int) -> tuple[list[int], Tensor]:
        """About `count` samples, by importance if the loader draws so, and weights that make their mean unbiased."""
        total = len(self.indices)
        if isinstance(self.sampler, ImportanceSampler):
            probabilities = (count * self.sampler.probabilities).clamp(max=1)
        else:
            probabilities = torch.full((total,), count / total, dtype=torch.float64)
        # Systematic sampling: each sample is picked with its own probability, and none twice.
        generator = np.random.default_rng(seed)
        order = torch.from_numpy(generator.permutation(total))
        marks = (probabilities[order].cumsum(0) + generator.random()).floor()
        chosen = order[marks.diff(prepend=marks.new_zeros(1)) > 0].sort().values
        return [self.indices[position] for position in chosen.tolist()], len(chosen) / (total * probabilities[chosen])


def full_source(loader: Any) -> Source:
    """A source whose samples are known."""
    if isinstance(loader, DataLoader) and type(loader).__iter__ is not DataLoader.__iter__:
        raise TypeError(
            f"A full pass reads rows by their numbers, and would miss what {type(loader).__name__} does in its own "
            "__iter__. Move any change to the batches into collate_fn, and pass a plain DataLoader."
        )
    if not is_indexable(loader):
        raise TypeError(
            f"A full pass needs a DataLoader over a dataset with a length and indices, not a {type(loader).__name__} "
            "that streams. Use such a dataset, or an optimizer that makes no full pass, such as VRHalpernAdam "
            "or VRHalpernSOAP."
        )
    source = Source(loader)
    if len(source.indices) == 0:
        raise empty_loader()
    return source
