"""Data that is given in Python: tensors, or a torch Dataset, of which only a bounded part is read in advance."""

import math
import random
from collections.abc import Iterator, Sequence, Sized
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import ConcatDataset, IterableDataset, TensorDataset

from ..._runtime.replay import seeded
from .assembly import fingerprint
from .batches import Batches, Rows, as_tensor, parts_of, stacked, whole_numbers
from .classes import by_name, names_in
from .data import Data
from .data_settings import DATASET
from .loaders import in_a_worker, opened
from .reading import grey_range
from .samples import Samples, shuffled
from .units import PLAIN, Units, are_guessed, from_units, in_words

SURVEYED, _MOST_TESTED = 2000, 10_000  # samples of a Dataset that are kept in memory
_MOST_ENTRIES, _FEWEST = 2**26, 64  # of such a part; its samples, however large
_MOST_SCANNED, _MOST_SCANNED_ENTRIES = 200_000, 2**28  # of a Dataset that is read through for its classes
_NAMES = {"label": "classes", "group": "group_names"}  # the attributes of a Dataset
_LEEWAY = 0.05  # of the range, for resizing that overshoots


class _Part(NamedTuple):
    """Samples in memory. `columns` are what follows them: labels, and then groups.

    A worker sends arrays, since tensors would go through shared memory, of which containers have little.
    """

    values: Tensor | np.ndarray
    columns: list[Any]

    @property
    def samples(self) -> Tensor:
        return as_tensor(self.values)


def read_given(
    given: Any,
    given_test: Any = None,
    *,
    needs: Sequence[str] = (),
    takes_groups: bool = False,
    holds_out: bool = False,
    workers: int = 0,
    finds_all_classes: bool = False,
) -> Data:
    """Args:
    needs: "label", and perhaps then "group". Labels that are not needed are used only if they are classes.
    takes_groups: whether a third column holds groups, if there is one. Otherwise it is ignored, as it may be an index.
    holds_out: whether a Dataset without `given_test` gives up some rows for testing.
    finds_all_classes: whether to read every label of a Dataset that does not name its classes.
    """
    (given, workers), (given_test, test_workers) = opened(given, workers), opened(given_test, workers)
    notes: list[str] = []
    rows, test, repeats, counts = None, None, True, [0, 0]
    if (train := _in_memory(given)) is None:
        kinds = ("label", "group") if takes_groups else needs
        is_nameless = any(not _own_names(given, kind) for kind in kinds)
        survey = given, holds_out and given_test is None, kinds if finds_all_classes and is_nameless else ()
        held_out, train, test, repeats, counts = in_a_worker(workers, _survey, *survey)
        rows = Rows(given, held_out)
        if held_out:
            notes.append(f"Held out {len(held_out):,} of the {len(given):,} samples for testing.")
        if len(train.samples) < len(rows):
            notes.append(f"The range, the classes' counts and the scores go by {len(train.samples):,} of the samples.")
    if given_test is not None and (test := _in_memory(given_test)) is None:
        test = in_a_worker(test_workers, _read_for_testing, given_test)
        if len(test.samples) < len(given_test):
            notes.append(f"The test samples are a random part of the {len(given_test):,} that were given.")
    if not repeats:
        notes.append("The Dataset draws random numbers of its own, so a run on it does not repeat or resume exactly.")
    needs = ["label", "group"] if takes_groups and len(train.columns) > 1 else needs
    return _as_data(
        [train] if test is None else [train, test], (given, given_test), needs, notes, rows, repeats, counts
    )


def read_some(given: Any, count: int, seed: int, needs: Sequence[str]) -> Data:
    """Of a Dataset, just the `count` rows that an audit takes of the same samples in memory, however large they are."""
    given, workers = opened(given, 0)
    if (part := _in_memory(given)) is None:
        part = in_a_worker(workers, _read, given, sorted(shuffled(len(given), seed)[: max(2, count)].tolist()))
    return _as_data([part], (given, None), needs, [])


def _as_data(
    parts: list[_Part],
    sources: tuple[Any, Any],
    needs: Sequence[str],
    notes: list[str],
    rows: Rows | None = None,
    repeats: bool = True,
    counts: Sequence[int] = (0, 0),
) -> Data:
    """The training samples and any for testing, and their `sources`. There are at least `counts` classes and groups."""
    _check(parts)
    train = parts[0].samples
    shape = tuple(train.shape[1:])
    white, units, is_guess = _scale_of(train, sources[0], notes) if len(shape) == 3 else (1, PLAIN, False)
    samples = [Samples(part.samples, white, units=units) for part in parts]
    labels, groups = (_column(parts, place, kind, needs, notes) for place, kind in enumerate(_NAMES))
    hashed = [part.samples.float().numpy() for part in parts] if repeats else []
    digest = fingerprint(hashed, [torch.tensor([len(train if rows is None else rows), *shape]), *labels, *groups])
    labels, class_names = _named(labels, sources, "label", counts[0])
    groups, group_names = _named(groups, sources, "group", counts[1])
    tested: dict[str, Any] = (
        {"test": samples[1], "test_labels": labels[1], "test_groups": groups[1]} if parts[1:] else {}
    )
    return Data(
        samples[0],
        labels[0],
        class_names=class_names,
        groups=groups[0],
        group_names=group_names,
        units=units,
        has_guessed_units=is_guess,
        source=DATASET,
        fingerprint=digest,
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
    if isinstance(given, IterableDataset | dict) or not isinstance(given, Sized) or hasattr(given, "columns"):
        raise ValueError(
            f"The data is of type {type(given).__name__}. Pass a path, a tuple of tensors, or a Dataset that has a "
            "length and gives samples by their number. For a DataFrame, use TableGAN."
        )
    if len(given) < 2:
        raise ValueError(f"The Dataset has {len(given)} samples. Give two or more.")
    return None


def _survey(
    dataset: Any, holds_out: bool, kinds: Sequence[str]
) -> tuple[list[int], _Part, _Part | None, bool, list[int]]:
    """The held-out rows, a part for training and for testing, whether reading repeats, and each kind's count."""
    held_out = _some_rows(dataset, SURVEYED, max(1, len(dataset) // 5)) if holds_out else []
    rows, counts = Rows(dataset, held_out), [0, 0]
    train, test = _read(rows, _some_rows(rows, SURVEYED)), _read(dataset, held_out) if held_out else None
    first, again = (_read(rows, range(min(8, len(rows)))).samples for _ in range(2))
    if kinds and len(train.samples) < len(rows) <= min(
        _MOST_SCANNED, _MOST_SCANNED_ENTRIES // max(1, first[0].numel())
    ):
        with seeded(0):
            columns = zip(*(parts_of(rows[row])[1 : 1 + len(kinds)] for row in range(len(rows))))
        for place, column in enumerate(columns):
            counts[place] = 1 + int(whole_numbers(column, kinds[place]).max())
    return held_out, train, test, torch.equal(first, again), counts


def _read_for_testing(dataset: Any) -> _Part:
    return _read(dataset, _some_rows(dataset, _MOST_TESTED))


def _some_rows(dataset: Any, *limits: int) -> list[int]:
    entries = max(1, _read(dataset, [0]).samples.numel())
    count = min(len(dataset), max(_FEWEST, _MOST_ENTRIES // entries), *limits)
    return sorted(random.Random(0).sample(range(len(dataset)), count))


def _read(dataset: Any, rows: Sequence[int]) -> _Part:
    """Random transforms get a fixed seed, and the run's own random numbers are left alone."""
    with seeded(0):
        items = [parts_of(dataset[row]) for row in rows]
    samples, columns = stacked(items), list(zip(*items))[1:]
    arrays = [[each.numpy(force=True) if isinstance(each, Tensor) else each for each in column] for column in columns]
    return _Part(samples if samples.dtype == torch.bfloat16 else samples.numpy(), arrays)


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


def _wrapped(given: Any, depth: int = 10) -> Iterator[Any]:
    """A dataset, and those inside it, as in a Subset or a ConcatDataset."""
    if given is not None and depth:
        yield given
        for inner in given.datasets if isinstance(given, ConcatDataset) else [getattr(given, "dataset", None)]:
            yield from _wrapped(inner, depth - 1)


def _scale_of(images: Tensor, given: Any, notes: list[str]) -> tuple[float, Units, bool]:
    """What the images are divided by, their black and white after that, and whether those are a guess."""
    if images.dtype == torch.uint8:
        notes.append("The images are bytes, so the networks get them divided by 255.")
        return 255, PLAIN, False
    extremes = torch.stack([images.amin((0, 2, 3)), images.amax((0, 2, 3))]).float()[..., None, None]
    stated, span = list(_normalisations(given, images.shape[1])), (float(extremes.min()), float(extremes.max()))
    for units in (*stated, PLAIN, (-1.0, 1.0)):
        if ((from_units(extremes, units) - 0.5).abs() <= 0.5 + _LEEWAY).all():
            notes += [f"Took {in_words(units)}."] * (units != PLAIN)
            return 1, units, units not in stated and are_guessed(units, *span)
    low, high = extremes.flatten(1)
    if low.min() >= 0 and high.max() > 16:
        units = grey_range(float(low.min()), float(high.max()), is_whole=False)
    else:  # normalised in an unknown way
        units = low.tolist(), high.where(high > low, low + 1).tolist()
    notes.append(f"Took {in_words(units)}, from the darkest and brightest values.")
    return 1, units, are_guessed(units, *span)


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


def _own_names(given: Any, kind: str) -> list[str]:
    lists = [names for dataset in _wrapped(given) if (names := names_in(dataset, _NAMES[kind]))]
    if isinstance(given, ConcatDataset) and any(names != lists[0] for names in lists):
        raise ValueError(f"The parts of the ConcatDataset list different `{_NAMES[kind]}`. Number them alike.")
    return next(iter(lists), [])


def _named(columns: list[Any], sources: tuple[Any, Any], kind: str, least: int) -> tuple[list[Any], list[str]]:
    """Each part's labels or groups, as the training data numbers them, and their names."""
    if columns[0] is None:
        return columns, []
    names, test_names = (_own_names(source, kind) for source in sources)
    if test_names and len(names) > columns[0].max() and len(test_names) > columns[1].max():
        names = [*names, *(name for name in test_names if name not in names)]
        columns = [columns[0], by_name(columns[1], test_names, names)]
    count = max(least, *(1 + int(column.max()) for column in columns))
    return columns, names if len(names) >= count else list(map(str, range(count)))
