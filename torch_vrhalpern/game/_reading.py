"""Fetching given batches of a DataLoader's dataset as the loader would, without touching its own iterator."""

import functools
import itertools
import signal
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, TensorDataset, default_collate

from .._runtime.replay import seed_python, seed_torch
from ._support import Indices


def _start_worker(users_function: Callable[[int], None] | None, number: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent saves a checkpoint first
    if users_function is not None:
        users_function(number)


def _unchanged(batch: Any) -> Any:
    return batch


class _Fetcher(Dataset):
    """Maps a list of indices to a batch."""

    def __init__(self, loader: DataLoader, holds_batches: bool) -> None:
        self.dataset, self.collate = loader.dataset, loader.collate_fn
        self.collates, self.holds_batches = loader.batch_sampler is not None, holds_batches
        self.in_memory = self.collate is default_collate and type(self.dataset) in (TensorDataset, Tensor)

    def key(self, indices: Indices) -> Any:
        """What the loader's sampler would have yielded."""
        return indices[0] if self.holds_batches else list(indices)

    def fetch(self, indices: Indices) -> Any:
        dataset: Any = self.dataset
        if self.in_memory:
            # A copy even for a range: the game may write into its batch.
            numbers = np.arange(indices.start, indices.stop) if isinstance(indices, range) else np.array(indices)
            rows = torch.from_numpy(np.where(numbers < 0, numbers + len(dataset), numbers).astype(np.int64))
            if isinstance(dataset, Tensor):
                return dataset.index_select(0, rows.to(dataset.device))
            return [tensor.index_select(0, rows.to(tensor.device)) for tensor in dataset.tensors]
        if not self.collates:
            return self.collate(dataset[self.key(indices)])
        if getattr(dataset, "__getitems__", None):
            return self.collate(dataset.__getitems__(list(indices)))
        return self.collate([dataset[index] for index in indices])

    def __getitem__(self, job: tuple[Indices, int]) -> Any:
        indices, seed = job
        seed_torch(seed)
        seed_python(seed)
        return self.fetch(indices)


class Reader:
    def __init__(self, loader: DataLoader, holds_batches: bool) -> None:
        self._loader, self._fetcher = loader, _Fetcher(loader, holds_batches)
        self._jobs: list[tuple[Indices, int]] = []
        self._lasting: DataLoader | None = None

    def read(
        self, batches: Iterable[Indices], generator: torch.Generator | None = None, skip: int = 0
    ) -> Iterator[Any]:
        """The batches after the first `skip`. Workers are seeded from `generator`, or else from torch's own."""
        loader = self._loader
        if loader.num_workers == 0 or self._fetcher.in_memory:
            return map(self._fetcher.fetch, itertools.islice(batches, skip, None))
        if loader.persistent_workers and loader.worker_init_fn is None:
            return self._by_lasting_workers(batches, generator, skip)
        # New workers, as in a plain loop. They read the skipped batches too, which brings their generators to where
        # they were.
        keys = [self._fetcher.key(indices) for indices in batches]
        order: dict[str, Any] = (
            {"batch_sampler": keys} if self._fetcher.collates else {"sampler": keys, "batch_size": None}
        )
        inner = self._with_workers(loader.dataset, collate_fn=loader.collate_fn, generator=generator, **order)
        return itertools.islice(inner, skip, None)

    def _by_lasting_workers(
        self, batches: Iterable[Indices], generator: torch.Generator | None, skip: int
    ) -> Iterator[Any]:
        """Read with persistent workers.

        Each batch has its own seed, since a resumed run cannot replay their history.
        """
        seed = int(torch.randint(2**62, (), generator=generator))
        self._jobs[:] = [(indices, seed + number) for number, indices in enumerate(batches)][skip:]
        if self._lasting is None:
            options = {"batch_size": None, "sampler": self._jobs, "collate_fn": _unchanged, "persistent_workers": True}
            self._lasting = self._with_workers(self._fetcher, generator=torch.Generator().manual_seed(seed), **options)
        return iter(self._lasting)

    def _with_workers(self, dataset: Dataset, **options: Any) -> DataLoader:
        loader = self._loader
        return DataLoader(
            dataset,
            num_workers=loader.num_workers,
            pin_memory=loader.pin_memory,
            timeout=loader.timeout,
            worker_init_fn=functools.partial(_start_worker, loader.worker_init_fn),
            multiprocessing_context=loader.multiprocessing_context,
            prefetch_factor=loader.prefetch_factor,
            **options,
        )
