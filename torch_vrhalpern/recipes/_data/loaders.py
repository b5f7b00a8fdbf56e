"""A DataLoader in place of its Dataset, and reading a Dataset where a loader's workers would."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader, RandomSampler, SequentialSampler, TensorDataset, default_collate

from ..._runtime.replay import seeded


def is_plain(loader: DataLoader) -> bool:
    """Whether it yields each sample of its Dataset once, and as it is."""
    sampler: Any = loader.sampler
    has_all = type(sampler) is SequentialSampler or (type(sampler) is RandomSampler and not sampler.replacement)
    is_as_is = type(loader) is DataLoader and loader.collate_fn is default_collate and loader.worker_init_fn is None
    return is_as_is and has_all and loader.batch_size is not None and len(sampler) == len(loader.dataset)  # type: ignore[arg-type]


def opened(given: Any, workers: int) -> tuple[Any, int]:
    """The data behind a plain loader, and its workers."""
    if not isinstance(given, DataLoader):
        return given, workers
    if not is_plain(given):
        raise ValueError(
            "The DataLoader has its own sampler, collate_fn or worker_init_fn, and the trainer makes another loader. "
            "Move their work into the Dataset, and pass that."
        )
    return given.dataset, workers or given.num_workers


def in_a_worker(workers: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """With workers, a Dataset is never read in this process, or they would share a file that it opens on first use."""
    if not workers:
        return function(*arguments)
    job: Any = [functools.partial(function, *arguments)]
    return next(iter(DataLoader(job, None, num_workers=1, collate_fn=_call, generator=torch.Generator())))


def _call(job: Any) -> Any:
    return job()


class Gathered(TensorDataset):
    """A random part of what any loader yields. Its `dataset` still names the classes and the normalisation."""

    def __init__(self, loader: DataLoader, count: int, seed: int) -> None:
        kept: list[list[Tensor]] = []
        held = 0
        with seeded(seed):
            for batch in loader:
                if not isinstance(batch, tuple | list) or len(batch) < 2:
                    raise ValueError("The DataLoader's batches are not pairs. Let it give (samples, labels).")
                kept.append([batch[0].cpu(), torch.as_tensor(batch[1]).cpu(), torch.rand(len(batch[0]))])
                if (held := held + len(batch[0])) > 2 * count:
                    kept, held = [_lowest(kept, count)], count
        if not kept:
            raise ValueError("The DataLoader is empty. Give it two or more samples.")
        super().__init__(*_lowest(kept, count)[:2])
        self.dataset = loader.dataset


def _lowest(batches: list[list[Tensor]], count: int) -> list[Tensor]:
    """The rows with the lowest draws, which are the last column."""
    columns = [torch.cat(column) for column in zip(*batches)]
    rows = columns[-1].argsort()[:count].sort().values
    return [column[rows] for column in columns]
