"""Batches of any structure: their sizes, parts, copies and devices."""

import copy
import dataclasses
from collections import UserDict
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import PackedSequence, pack_sequence, unpack_sequence

from .._runtime import checks


def map_batch(function: Callable[[Any], Any], batch: Any) -> Any:
    """Apply `function` to each column of a batch: a tensor, a PackedSequence, or a list of strings."""
    if _is_column(batch):
        return function(batch)
    if isinstance(batch, tuple | list):
        items = [map_batch(function, item) for item in batch]
        return type(batch)(*items) if hasattr(batch, "_fields") else type(batch)(items)
    mapped = {key: map_batch(function, value) for key, value in _entries(batch).items()}
    if not mapped:
        return batch
    if isinstance(batch, Mapping) and not isinstance(batch, dict | UserDict):
        return type(batch)(mapped)  # type: ignore[call-arg]
    twin = copy.copy(batch)  # since a constructor may take other arguments, as defaultdict's does
    for key, value in mapped.items():
        if isinstance(twin, dict | UserDict):
            twin[key] = value
        else:
            object.__setattr__(twin, key, value)  # a dataclass may be frozen
    return twin


def _is_column(part: Any) -> bool:
    if isinstance(part, Tensor | PackedSequence):
        return True
    return isinstance(part, tuple | list) and bool(part) and all(isinstance(item, str) for item in part)


def _entries(batch: Any) -> Mapping[Any, Any]:
    """The parts of a mapping or a dataclass. Other objects have none."""
    if isinstance(batch, Mapping):
        return batch
    is_record = dataclasses.is_dataclass(batch) and not isinstance(batch, type)
    return {field.name: getattr(batch, field.name) for field in dataclasses.fields(batch)} if is_record else {}


def columns(batch: Any) -> list[Any]:
    if type(batch) in (list, tuple) and all(isinstance(item, Tensor) for item in batch):
        return list(batch)
    if _is_column(batch):
        return [batch]
    parts = batch if isinstance(batch, tuple | list) else _entries(batch).values()
    return [column for part in parts for column in columns(part)]


def lengths(batch: Any) -> list[int]:
    """The leading sizes in a batch. The first is taken as its number of samples."""
    return [_length(column) for column in columns(batch) if not isinstance(column, Tensor) or column.dim()]


def _length(column: Any) -> int:
    if isinstance(column, Tensor):
        return column.shape[0]
    return int(column.batch_sizes[0]) if isinstance(column, PackedSequence) else len(column)


def size(batch: Any) -> int:
    """The number of samples, or 0 if the batch has no column."""
    return next(iter(lengths(batch)), 0)


def elements(batch: Any) -> int:
    """How many numbers the batch holds."""
    return sum(column.numel() for column in columns(batch) if isinstance(column, Tensor))


def take(batch: Any, rows: slice) -> Any:
    total = size(batch)

    def part(column: Any) -> Any:
        if lengths(column) != [total]:
            return column
        if isinstance(column, PackedSequence):
            return pack_sequence(unpack_sequence(column)[rows], enforce_sorted=False)
        return column[rows]

    return map_batch(part, batch)


def split(batch: Any, weights: Tensor | None, most: int | None) -> list[tuple[Any, Tensor | None]]:
    """Micro-batches of at most `most` samples, with their weights."""
    if most is None:
        return [(batch, weights)]
    checks.count("micro_batch_size", most)
    spans = [slice(start, start + most) for start in range(0, size(batch), most)]
    return [(take(batch, rows), None if weights is None else weights[rows]) for rows in spans]


def to_device(batch: Any, device: torch.device) -> Any:
    tensors = (column.data if isinstance(column, PackedSequence) else column for column in columns(batch))
    if all(tensor.device == device for tensor in tensors if isinstance(tensor, Tensor)):
        return batch
    return map_batch(lambda column: column.to(device) if hasattr(column, "to") else column, batch)


def copied(batch: Any) -> Any:
    """The same batch in containers and tensors of its own. Objects of other kinds are shared."""
    return map_batch(_copy, batch)


def _copy(column: Any) -> Any:
    if isinstance(column, PackedSequence):
        return column._replace(data=column.data.clone())
    return column.clone() if isinstance(column, Tensor) else copy.copy(column)
