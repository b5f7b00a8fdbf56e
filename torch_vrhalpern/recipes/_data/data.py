"""A data set as the recipes hold it, and the account of it that they print and keep."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .batches import Batches, Rows
from .data_settings import DATASET
from .reading import Column
from .samples import Samples, shuffled, unchanged
from .text.strings import listed, printable
from .units import PLAIN, Units, in_units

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
        has_guessed_units: whether those are only the darkest and brightest values.
        has_opacity: whether a fourth channel is that, and not a band of its own.
        columns: for a table, its columns in the order of the inputs.
        fingerprint: a hash of the content, which does not depend on where it lies.
        batches: of a torch Dataset, which training reads. `train` then holds only a bounded part of it.
    """

    train: Samples
    labels: Tensor | None = None
    test: Samples | None = None
    test_labels: Tensor | None = None
    class_names: list[str] = dataclasses.field(default_factory=list)
    groups: Tensor | None = None
    test_groups: Tensor | None = None
    group_names: list[str] = dataclasses.field(default_factory=list)
    units: Units = PLAIN
    columns: list[Column] | None = None
    is_ring: bool = False
    has_guessed_units: bool = False
    has_opacity: bool = True
    has_named_labels: bool = False
    source: str = ""
    fingerprint: str = ""
    notes: list[str] = dataclasses.field(default_factory=list)
    batches: Batches | None = None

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
        """The number of classes, which is 0 without labels."""
        found = (int(each.max()) + 1 for each in (self.labels, self.test_labels) if each is not None)
        return max([len(self.class_names), *found])

    @property
    def _has_bare_labels(self) -> bool:
        """Whether they were given in Python without names, and so count as a model's outputs do."""
        return self.source == DATASET and self.class_names == list(map(str, range(self.classes)))

    @property
    def size(self) -> int:
        """How many training samples there are."""
        return len(self.train if self.batches is None else self.batches.rows)

    def with_units(self, units: Any) -> "Data":
        """A copy with these values for black and white. It is for data that was given in Python."""
        batches = self.batches and dataclasses.replace(self.batches, units=units)
        test = self.test and self.test.with_units(units)
        return dataclasses.replace(self, train=self.train.with_units(units), test=test, units=units, batches=batches)

    def without(self, rows: list[int]) -> "Data":
        """A copy without these training samples."""
        if self.batches is not None:
            return dataclasses.replace(
                self, batches=dataclasses.replace(self.batches, rows=Rows(self.batches.rows, rows))
            )
        is_kept = torch.ones(self.size, dtype=torch.bool)
        is_kept[rows] = False
        labels, groups = (None if column is None else column[is_kept] for column in (self.labels, self.groups))
        return dataclasses.replace(self, train=self.train.part(is_kept.nonzero()[:, 0]), labels=labels, groups=groups)

    def loader(
        self, columns: int, prepare: Callable[[Tensor], Tensor] = unchanged, workers: int = 0, **options: Any
    ) -> DataLoader:
        """A loader of the training samples.

        Each batch has the inputs, then as many of labels and groups as are asked for.
        """
        if self.batches is None:
            return self.train.loader(*self._columns(columns), prepare=prepare, **options)
        counts = [("label", self.classes), ("group", len(self.group_names))]
        return self.batches.loader(dict(counts[:columns]), prepare, workers, **options)

    def some(self, count: int, columns: int) -> list[Tensor]:
        """One such batch from memory, always the same."""
        rows = shuffled(len(self.train))[:count]
        return [self.train[rows], *(column[rows] for column in self._columns(columns))]

    def _columns(self, count: int) -> list[Any]:
        return [self.labels, self.groups][:count]

    def record(self) -> dict[str, Any]:
        """A description of the data in plain values, which a run stores."""
        pieces = (in_units(piece, self.units) for piece in self.train.pieces())
        extremes = torch.tensor([[float(piece.min()), float(piece.max())] for piece in pieces])
        low, high = float(extremes.min()), float(extremes.max())
        if self.columns:  # a table's extremes are single people's values
            low, high = 0.0 - _rounded_up(-low), _rounded_up(high)
        return {
            "source": self.source,
            "fingerprint": self.fingerprint,
            "samples": self.size,
            "test_samples": 0 if self.test is None else len(self.test),
            "shape": list(self.train.shape),
            "range": [low, high],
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


def _rounded_up(value: float) -> float:
    """To one significant digit."""
    unit = 10.0 ** math.floor(math.log10(abs(value) or 1))
    return math.ceil(value / unit) * unit


def _counts(labels: Tensor | None, size: int) -> list[int]:
    return [] if labels is None else labels.bincount(minlength=size).tolist()


def describe(record: dict[str, Any], verb: str = "Read") -> str:
    def counted(names: list[str], counts: list[int]) -> str:
        return listed((f"{name} ({count:,})" for name, count in zip(names, counts)), 30)

    if "kinds" in record:
        return _describe_table(record, verb)
    if record["range"] is None:  # the run kept no account
        return printable(f"{verb} {record['source']}.")
    shape, names = record["shape"], record["class_names"]
    kind = f"{'images' if len(shape) == 3 else 'tensors'} of shape {' x '.join(map(str, shape))}"
    if len(shape) == 1:
        kind = f"vectors of {shape[0]} numbers"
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
    """Describe a table that is learned column by column."""
    held_out = f", and {record['test_samples']:,} held out for the scores" if record["test_samples"] else ""
    width = min(30, max(len(name) for name, _ in record["kinds"]))
    lines = [f"{verb} {record['source']}:", f"{record['samples']:,} rows for training{held_out}."]
    lines += [f"  {name:<{width}}  {about}" for name, about in record["kinds"]]
    if record["rules"]:
        lines += ["Rules that every sampled row keeps:", *(f"  {rule}" for rule in record["rules"])]
    if record["protections"]:
        lines += ["Privacy:", *(f"  {line}" for line in record["protections"])]
    return "\n  ".join(map(printable, [*lines, *record["notes"]]))
