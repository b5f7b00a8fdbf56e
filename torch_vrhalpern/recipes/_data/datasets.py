"""Data that is given in Python: tensors, or a torch Dataset, of which only a bounded part is read in advance."""

import math
import random
from collections.abc import Iterator, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from ..._runtime.replay import seeded
from .assembly import fingerprint
from .batches import Batches, Rows, as_tensor, parts_of, stacked, whole_numbers
from .data import Data
from .data_settings import DATASET
from .reading import grey_range
from .samples import Samples
from .units import PLAIN, Units, from_units, in_words

SURVEYED, _MOST_TESTED = 2000, 10_000  # samples of a Dataset that are kept in memory
_MOST_ENTRIES, _FEWEST = 2**26, 64  # of such a part; its samples, however large
_LEEWAY = 0.05  # of the range, for resizing that overshoots


class _Part(NamedTuple):
    """Samples in memory. `columns` are what follows them: labels, and then groups."""

    samples: Tensor
    columns: list[Any]


def read_given(
    given: Any,
    given_test: Any = None,
    *,
    needs: Sequence[str] = (),
    takes_groups: bool = False,
    holds_out: bool = False,
) -> Data:
    """Args:
    needs: "label", and perhaps then "group". Labels that are not needed are used only if they are classes.
    takes_groups: whether a third column holds groups, if there is one. Otherwise it is ignored, as it may be an index.
    holds_out: whether a Dataset without `given_test` gives up some rows for testing.
    """
    notes: list[str] = []
    rows, test = None, None
    if (train := _in_memory(given)) is None:
        held_out = _some_rows(given, SURVEYED, max(1, len(given) // 5)) if holds_out and given_test is None else []
        rows = Rows(given, held_out)
        train = _read(rows, _some_rows(rows, SURVEYED))
        if held_out:
            test = _read(given, held_out)
            notes.append(f"Held out {len(held_out):,} of the {len(given):,} samples for testing.")
        if len(train.samples) < len(rows):
            notes.append(f"The range, the classes' counts and the scores go by {len(train.samples):,} of the samples.")
    if given_test is not None and (test := _in_memory(given_test)) is None:
        test = _read(given_test, _some_rows(given_test, _MOST_TESTED))
        if len(test.samples) < len(given_test):
            notes.append(f"The test samples are a random part of the {len(given_test):,} that were given.")

    parts = [train] if test is None else [train, test]
    _check(parts)
    shape = tuple(train.samples.shape[1:])
    white, units = _scale_of(train.samples, given, notes) if len(shape) == 3 else (1, PLAIN)
    samples = [Samples(part.samples, white, units=units) for part in parts]
    if takes_groups and len(train.columns) > 1:
        needs = ["label", "group"]
    labels, groups = (_column(parts, place, kind, needs, notes) for place, kind in enumerate(("label", "group")))
    hashed = [part.samples.float().numpy() for part in parts] if rows is None or _repeats(rows) else []
    if not hashed:
        notes.append("The Dataset draws random numbers of its own, so a run on it does not repeat or resume exactly.")
    size = torch.tensor([len(train.samples if rows is None else rows), *shape])
    tested: dict[str, Any] = {"test": samples[1], "test_labels": labels[1], "test_groups": groups[1]} if test else {}
    return Data(
        samples[0],
        labels[0],
        class_names=_names(given, "classes", labels),
        groups=groups[0],
        group_names=_names(given, "group_names", groups),
        units=units,
        source=DATASET,
        fingerprint=fingerprint(hashed, [size, *labels, *groups]),
        notes=notes,
        batches=None if rows is None else Batches(rows, shape, white, units),
        **tested,
    )


def _in_memory(given: Any) -> _Part | None:
    """The data as tensors in memory, or None if it is a Dataset."""
    if type(given) is TensorDataset:
        given = given.tensors
    if isinstance(given, Tensor | np.ndarray):
        given = (given,)
    is_list_of_tensors = isinstance(given, list) and 0 < len(given) <= 3 and isinstance(given[0], Tensor | np.ndarray)
    if (isinstance(given, tuple) and given) or is_list_of_tensors:
        lengths = [len(each) for each in given]
        if len(set(lengths)) > 1:
            raise ValueError(f"The data's tensors have the lengths {lengths}. Give one row of each for every sample.")
        return _Part(as_tensor(given[0]), list(given[1:]))
    if isinstance(given, DataLoader):
        raise ValueError("The data is a DataLoader, and the trainer makes its own. Pass loader.dataset.")
    if isinstance(given, IterableDataset | dict) or not isinstance(given, Sized) or hasattr(given, "columns"):
        raise ValueError(
            f"The data is of type {type(given).__name__}. Pass a path, a tuple of tensors, or a Dataset that has a "
            "length and gives samples by their number. For a DataFrame, use TableGAN."
        )
    if len(given) < 2:
        raise ValueError(f"The Dataset has {len(given)} samples. Give two or more.")
    return None


def _some_rows(dataset: Any, *limits: int) -> list[int]:
    with seeded(0):
        entries = max(1, as_tensor(parts_of(dataset[0])[0]).numel())
    count = min(len(dataset), max(_FEWEST, _MOST_ENTRIES // entries), *limits)
    return sorted(random.Random(0).sample(range(len(dataset)), count))


def _read(dataset: Any, rows: Sequence[int]) -> _Part:
    """Random transforms get a fixed seed, and the run's own random numbers are left alone."""
    with seeded(0):
        items = [parts_of(dataset[row]) for row in rows]
    return _Part(stacked(items), [list(column) for column in zip(*items)][1:])


def _repeats(rows: Rows) -> bool:
    first = range(min(8, len(rows)))
    return torch.equal(_read(rows, first).samples, _read(rows, first).samples)


def _check(parts: list[_Part]) -> None:
    train = parts[0].samples
    if train.dim() < 2 or len(train) < 2 or not train.numel() or train.is_complex():
        raise ValueError(f"The data has shape {tuple(train.shape)}. Give two or more real samples, as (N, ...).")
    for part in parts:
        if part.samples.shape[1:] != train.shape[1:] or not len(part.samples):
            raise ValueError(
                f"The test samples have shape {tuple(part.samples.shape[1:])}, and the training samples "
                f"{tuple(train.shape[1:])}. Give both one shape."
            )
        if (part.samples.dtype == torch.uint8) != (train.dtype == torch.uint8):
            raise ValueError("Only one of the training and test samples are bytes. Put both on one scale.")
        if not math.isfinite(float(part.samples.min()) + float(part.samples.max())):
            raise ValueError("The data has NaN or infinity. Mend or remove those samples.")
    if train.dim() == 4 and train.shape[3] in (1, 3, 4) and train.shape[1] > 4:
        raise ValueError(
            f"The samples have shape {tuple(train.shape[1:])}, which looks like height, width and channels. Put the "
            "channels first, as with permute(2, 0, 1)."
        )


def _wrapped(given: Any) -> Iterator[Any]:
    """A dataset, and those inside it, as in a Subset."""
    for _ in range(10):
        yield given
        if (given := getattr(given, "dataset", None)) is None:
            return


def _scale_of(images: Tensor, given: Any, notes: list[str]) -> tuple[float, Units]:
    """What the images are divided by, and their black and white after that."""
    if images.dtype == torch.uint8:
        notes.append("The images are bytes, so the networks get them divided by 255.")
        return 255, PLAIN
    extremes = torch.stack([images.amin((0, 2, 3)), images.amax((0, 2, 3))]).float()[..., None, None]
    usual: list[Units] = [*_normalisations(given, images.shape[1]), PLAIN, (-1.0, 1.0)]
    for units in usual:
        if ((from_units(extremes, units) - 0.5).abs() <= 0.5 + _LEEWAY).all():
            notes += [f"Took {in_words(units)}."] * (units != PLAIN)
            return 1, units
    low, high = extremes.flatten(1)
    if low.min() >= 0 and high.max() > 16:
        units = grey_range(float(low.min()), float(high.max()), is_whole=False)
    else:  # normalised in an unknown way
        units = low.tolist(), high.where(high > low, low + 1).tolist()
    notes.append(f"Took {in_words(units)}, from the darkest and brightest values.")
    return 1, units


def _normalisations(given: Any, channels: int) -> Iterator[Units]:
    """The means and standard deviations of torchvision's Normalize among a dataset's transforms."""
    for dataset in _wrapped(given):
        transform = getattr(dataset, "transform", None)
        for step in getattr(transform, "transforms", [transform]):
            if type(step).__name__ == "Normalize" and hasattr(step, "mean") and hasattr(step, "std"):
                mean, std = (
                    torch.as_tensor(each).double().flatten().expand(channels) for each in (step.mean, step.std)
                )
                black, white = (-mean / std).tolist(), ((1 - mean) / std).tolist()
                yield (black[0], white[0]) if len({*zip(black, white)}) == 1 else (black, white)


def _column(parts: list[_Part], place: int, kind: str, needs: Sequence[str], notes: list[str]) -> list[Tensor | None]:
    """Each part's labels or groups."""
    absent: list[Tensor | None] = [None] * len(parts)
    if any(len(part.columns) <= place for part in parts):
        if kind in needs:
            form = ", ".join(["sample", *needs])
            raise ValueError(f"This run needs a {kind} for each sample, and the data has none. Give ({form}).")
        return absent
    if kind not in needs and kind != "label":
        return absent
    try:
        return [whole_numbers(part.columns[place], kind) for part in parts]
    except ValueError:
        if kind in needs:
            raise
        notes.append("What follows each sample is no class number, and is not used.")
        return absent


def _names(given: Any, attribute: str, columns: list[Tensor | None]) -> list[str]:
    if columns[0] is None:
        return []
    count = 1 + max(int(column.max()) for column in columns if column is not None)
    for dataset in _wrapped(given):
        names = getattr(dataset, attribute, None)
        if isinstance(names, Sequence | np.ndarray) and len(names) >= count:
            return list(map(str, names))
    return list(map(str, range(count)))
