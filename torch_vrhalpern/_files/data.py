"""A data set as the recipes hold it, and the account of it that they print and keep."""

import dataclasses
import functools
import math
from typing import Any

import torch
from torch import Tensor

from .reading import Column
from .samples import Samples
from .text.strings import listed, printable

RING_SIGMA = 0.05


def ring_centres() -> Tensor:
    angles = torch.arange(8) * math.pi / 4
    return 2 * torch.stack([angles.cos(), angles.sin()], 1)


@dataclasses.dataclass(frozen=True, repr=False)
class Data:
    """What `load_data` returns. `print` shows what was read, and what was assumed or skipped.

    Attributes:
        labels, test_labels: count from 0, or are None.
        class_names: one for each label.
        groups, test_groups, group_names: the same, from a table's group column.
        units: for images, the values of black and white.
        columns: for a table, its columns in the order of the inputs.
        fingerprint: a hash of the content, which does not depend on where it lies.
    """

    train: Samples
    labels: Tensor | None = None
    test: Samples | None = None
    test_labels: Tensor | None = None
    class_names: list[str] = dataclasses.field(default_factory=list)
    groups: Tensor | None = None
    test_groups: Tensor | None = None
    group_names: list[str] = dataclasses.field(default_factory=list)
    units: tuple[float, float] = (0.0, 1.0)
    columns: list[Column] | None = None
    is_ring: bool = False
    has_named_labels: bool = False
    source: str = ""
    fingerprint: str = ""
    notes: list[str] = dataclasses.field(default_factory=list)

    @functools.cached_property
    def inputs(self) -> Tensor:
        """Images of shape (N, C, H, W) or vectors of shape (N, D), as float32 in the data's own units.

        For pictures and bytes those are 0 to 1. The tensor is made when it is first asked for.
        """
        return in_units(self.train[:], self.units)

    @functools.cached_property
    def test_inputs(self) -> Tensor | None:
        return None if self.test is None else in_units(self.test[:], self.units)

    @property
    def is_images(self) -> bool:
        return len(self.train.shape) == 3

    @property
    def classes(self) -> int:
        """How many there are: 0 without labels."""
        found = (int(each.max()) + 1 for each in (self.labels, self.test_labels) if each is not None)
        return max([len(self.class_names), *found])

    def record(self) -> dict[str, Any]:
        """As plain values, for a run to keep."""
        extremes = torch.tensor([[float(piece.min()), float(piece.max())] for piece in self.train.pieces()])
        return {
            "format": 1,
            "source": self.source,
            "fingerprint": self.fingerprint,
            "samples": len(self.train),
            "test_samples": 0 if self.test is None else len(self.test),
            "shape": list(self.train.shape),
            "range": in_units(torch.stack([extremes.min(), extremes.max()]), self.units).tolist(),
            "units": list(self.units),
            "class_names": self.class_names,
            "class_counts": _counts(self.labels, self.classes),
            "test_class_counts": _counts(self.test_labels, self.classes),
            "group_names": self.group_names,
            "group_counts": _counts(self.groups, len(self.group_names)),
            "columns": self.columns and [column._asdict() for column in self.columns],
            "notes": self.notes,
        }

    def __repr__(self) -> str:
        return describe(self.record())


def in_units(samples: Tensor, units: tuple[float, float]) -> Tensor:
    black, white = units
    return samples if (black, white) == (0, 1) else samples * (white - black) + black


def _counts(labels: Tensor | None, size: int) -> list[int]:
    return [] if labels is None else labels.bincount(minlength=size).tolist()


def describe(record: dict[str, Any], verb: str = "Read") -> str:
    def counted(names: list[str], counts: list[int]) -> str:
        return listed((f"{name} ({count:,})" for name, count in zip(names, counts)), 30)

    if "kinds" in record:
        return _describe_table(record, verb)
    shape, names = record["shape"], record["class_names"]
    kind = f"images of shape {' x '.join(map(str, shape))}" if len(shape) == 3 else f"vectors of {shape[0]} numbers"
    low, high = record["range"]
    lines = [f"{record['samples']:,} training samples: {kind}, with values from {low:.6g} to {high:.6g}."]
    if record["columns"]:
        lines.append(f"Input columns: {listed((column['name'] for column in record['columns']), 30)}.")
    lines.append(f"{len(names)} classes: {counted(names, record['class_counts'])}." if names else "No labels.")
    if record["group_names"]:
        lines.append(f"{len(record['group_names'])} groups: {counted(record['group_names'], record['group_counts'])}.")
    if record["test_class_counts"]:
        lines.append(f"{record['test_samples']:,} test samples: {counted(names, record['test_class_counts'])}.")
    else:
        size = record["test_samples"]
        lines.append(f"{size:,} test samples, without labels." if size else "No test split.")
    return "\n  ".join(map(printable, [f"{verb} {record['source']}:", *lines, *record["notes"]]))


def _describe_table(record: dict[str, Any], verb: str) -> str:
    """One that is learned column by column."""
    held_out = f", and {record['test_samples']:,} held out for the scores" if record["test_samples"] else ""
    width = min(30, max(len(name) for name, _ in record["kinds"]))
    lines = [f"{verb} {record['source']}:", f"{record['samples']:,} rows for training{held_out}."]
    lines += [f"  {name:<{width}}  {about}" for name, about in record["kinds"]]
    if record["rules"]:
        lines += ["Rules that every sampled row keeps:", *(f"  {rule}" for rule in record["rules"])]
    return "\n  ".join(map(printable, [*lines, *record["notes"]]))
