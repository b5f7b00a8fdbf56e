"""Reading a DataLoader's samples by index, without touching the loader's own iterator."""

import random
import signal
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, SubsetRandomSampler, TensorDataset, default_collate

from .._runtime import checks
from .._runtime.replay import RandomState
from ..sampling import ImportanceSampler

Indices = Sequence[int]


def map_batch(function: Callable[[Any], Any], batch: Any) -> Any:
    """Apply `function` to each column of a batch: a tensor, or a list of strings."""
    if isinstance(batch, Mapping):
        mapped = {key: map_batch(function, value) for key, value in batch.items()}
        return mapped if type(batch) is dict else type(batch)(mapped)  # type: ignore[call-arg]
    if isinstance(batch, tuple | list) and not (batch and all(isinstance(item, str) for item in batch)):
        items = [map_batch(function, item) for item in batch]
        return type(batch)(*items) if hasattr(batch, "_fields") else type(batch)(items)
    return function(batch) if isinstance(batch, Tensor | tuple | list) else batch


def columns(batch: Any) -> list[Any]:
    if type(batch) in (list, tuple) and all(isinstance(item, Tensor) for item in batch):
        return list(batch)
    found: list[Any] = []
    map_batch(found.append, batch)
    return found


def lengths(batch: Any) -> list[int]:
    """The leading sizes in a batch. The first is taken as its number of samples."""
    return [len(column) for column in columns(batch) if not isinstance(column, Tensor) or column.dim()]


def elements(batch: Any) -> int:
    """How many numbers the batch holds."""
    return sum(column.numel() for column in columns(batch) if isinstance(column, Tensor))


def take(batch: Any, rows: slice) -> Any:
    size = lengths(batch)[0]
    return map_batch(lambda column: column[rows] if lengths(column) == [size] else column, batch)


def split(batch: Any, weights: Tensor | None, size: int | None) -> list[tuple[Any, Tensor | None]]:
    """Micro-batches of at most `size` samples, with their weights."""
    if size is None:
        return [(batch, weights)]
    checks.count("micro_batch_size", size)
    spans = [slice(start, start + size) for start in range(0, lengths(batch)[0], size)]
    return [(take(batch, rows), None if weights is None else weights[rows]) for rows in spans]


def to_device(batch: Any, device: torch.device) -> Any:
    if all(column.device == device for column in columns(batch) if isinstance(column, Tensor)):
        return batch
    return map_batch(lambda column: column.to(device) if isinstance(column, Tensor) else column, batch)


def is_indexable(loader: Any) -> bool:
    return isinstance(loader, DataLoader) and not isinstance(loader.dataset, IterableDataset)


def empty_loader() -> ValueError:
    return ValueError(
        "The loader is empty: it yields no batch. Check the dataset, and that drop_last=True does not drop all of it."
    )


def _leave_signals_to_parent(_: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _unchanged(batch: Any) -> Any:
    return batch


class _Reader(torch.utils.data.Dataset):
    """Maps a list of indices to a batch, as the loader would."""

    def __init__(self, loader: DataLoader, batches_by_list: bool) -> None:
        self.dataset, self.collate = loader.dataset, loader.collate_fn
        self.collates, self.batches_by_list = loader.batch_sampler is not None, batches_by_list
        self.in_memory = self.collate is default_collate and type(self.dataset) in (TensorDataset, Tensor)

    def read(self, indices: Indices) -> Any:
        dataset: Any = self.dataset
        if self.in_memory:
            # A copy even for a range: the game may write into its batch.
            rows = torch.arange(indices.start, indices.stop) if isinstance(indices, range) else torch.tensor(indices)
            if isinstance(dataset, Tensor):
                return dataset.index_select(0, rows.to(dataset.device))
            return [tensor.index_select(0, rows.to(tensor.device)) for tensor in dataset.tensors]
        if not self.collates:
            return self.collate(dataset[list(indices) if self.batches_by_list else indices[0]])
        if getattr(dataset, "__getitems__", None):
            return self.collate(dataset.__getitems__(list(indices)))
        return self.collate([dataset[index] for index in indices])

    def __getitem__(self, job: tuple[Indices, int]) -> Any:
        # Seeding by batch makes random augmentation independent of which worker runs it, and so resumable.
        indices, seed = job
        torch.default_generator.manual_seed(seed)
        np.random.seed(seed % 2**32)
        random.seed(seed)
        return self.read(indices)


class Source:
    """A map-style DataLoader's samples.

    Attributes:
        sampler: yields the training batches, as lists of indices (or single ones, if the dataset holds batches).
        indices: all samples that the loader draws from, each once.
    """

    def __init__(self, loader: DataLoader) -> None:
        self.loader = loader
        self.sampler: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
        self.inner_sampler: Any = getattr(self.sampler, "sampler", self.sampler)
        subset = self.inner_sampler
        self.indices: Indices = range(len(loader.dataset))  # type: ignore[arg-type]
        if isinstance(subset, SubsetRandomSampler):
            self.indices = [int(index) for index in subset.indices]
        elif subset is loader.sampler and loader.batch_sampler is not None and isinstance(subset, Sequence):
            self.indices = [int(index) for index in subset]
        if len(self.indices) == 0:
            raise empty_loader()
        self.batch_size: int = getattr(self.sampler, "batch_size", 0) or self._peek()
        self.holds_batches = self.batch_size == 0
        self._reader = _Reader(loader, batches_by_list=not self.holds_batches)

    def _peek(self) -> int:
        state = RandomState()
        first = next(iter(self.sampler), None)
        state.restore()
        if first is None:
            raise empty_loader()
        return len(first) if np.ndim(first) else 0

    def chunks(self, batch_size: int | None = None, first: int = 0, stride: int = 1) -> Iterator[Indices]:
        """All samples in order, in batches; `first` and `stride` select every so many of those."""
        return (self.indices[span] for span in self.spans(len(self.indices), batch_size, first, stride))

    def spans(self, total: int, batch_size: int | None, first: int, stride: int) -> Iterator[slice]:
        """How `chunks` cuts so many samples."""
        size = 1 if self.holds_batches else batch_size or self.batch_size
        # BatchNorm cannot normalise one sample, so a lone last one joins the batch before it.
        end = total - 1 if size > 1 and total > 1 and total % size == 1 else total
        for start in range(first * size, end, stride * size):
            yield slice(start, start + size if start + size < end else total)

    def subsample(self, count: int, seed: int) -> tuple[list[int], Tensor]:
        """About `count` samples, by importance if the loader draws so, and weights that make their mean unbiased."""
        total = len(self.indices)
        if isinstance(self.sampler, ImportanceSampler):
            chances = (count * self.sampler.probabilities).clamp(max=1)
        else:
            chances = torch.full((total,), count / total, dtype=torch.float64)
        # Evenly spaced marks on the shuffled chances pick each sample with its own chance, and none twice.
        generator = np.random.default_rng(seed)
        order = torch.from_numpy(generator.permutation(total))
        marks = (chances[order].cumsum(0) + generator.random()).floor()
        chosen = order[marks.diff(prepend=marks.new_zeros(1)) > 0].sort().values
        return [self.indices[position] for position in chosen.tolist()], len(chosen) / (total * chances[chosen])

    def read(self, batches: Iterable[Indices], seed: int | None = None) -> Iterator[Any]:
        """Fetch each list of indices, through the loader's workers if it has any. Batch i gets `seed + i`."""
        loader = self.loader
        if loader.num_workers == 0 or self._reader.in_memory:
            return map(self._reader.read, batches)
        first = int(torch.randint(2**62, ())) if seed is None else seed
        return iter(
            DataLoader(
                self._reader,
                batch_size=None,
                sampler=((indices, first + number) for number, indices in enumerate(batches)),
                collate_fn=_unchanged,
                num_workers=loader.num_workers,
                pin_memory=loader.pin_memory,
                timeout=loader.timeout,
                worker_init_fn=loader.worker_init_fn or _leave_signals_to_parent,
                multiprocessing_context=loader.multiprocessing_context,
                prefetch_factor=loader.prefetch_factor,
                generator=torch.Generator(),
            )
        )


def full_source(loader: Any) -> Source:
    if not is_indexable(loader):
        raise TypeError(
            f"A full pass needs a DataLoader over a dataset with a length and indices, not a {type(loader).__name__} "
            "that streams. Use such a dataset, or an optimizer that makes no full pass, such as VRHalpernAdam."
        )
    return Source(loader)
