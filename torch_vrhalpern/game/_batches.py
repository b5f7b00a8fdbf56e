"""Batches of any structure: their sizes, parts, copies and devices."""

import copy
from collections import UserDict
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._runtime import checks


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


def copied(batch: Any) -> Any:
    """The same batch in containers and tensors of its own. Objects of other kinds are shared."""
    if isinstance(batch, Tensor):
        return batch.clone()
    if isinstance(batch, dict | UserDict):
        twin = copy.copy(batch)
        twin.update({key: copied(value) for key, value in batch.items()})
        return twin
    if type(batch) in (list, tuple):
        return type(batch)(map(copied, batch))
    return type(batch)(*map(copied, batch)) if isinstance(batch, tuple) and hasattr(batch, "_fields") else batch
