"""Reading data of any kind as samples: for a new run, or in the coding of a stored one."""

import dataclasses
import os
from collections.abc import Iterator
from typing import Any

from .._data.assembly import assemble
from .._data.classes import by_name
from .._data.data import Data
from .._data.data_settings import DATA_DIR, DATASET, DataSource, is_like_a_folder, is_table
from .._data.datasets import read_given
from .._data.loading import check_applies, check_exists, options_of, read_files
from .._data.reading import Column
from .._data.text.strings import listed, places_among
from .._run.request import Request, is_path
from .._run.resume import data_changed, is_its_data
from .._run.saved import RunDescription


def load_data(
    path: str | os.PathLike[str],
    data_dir: str = DATA_DIR,
    image_size: int | None = None,
    *,
    progress: bool = False,
    **settings: Any,
) -> Data:
    """Read data as the trainers do. If it cannot be read, or has two readings, a ValueError says what decides.

    Args:
        path: a folder or .zip of pictures or IDX files; a .npy or .npz file; a table; or a name, such as digits.
        data_dir: where downloads are kept.
        image_size: crop images to a square and resize them to this. By default a folder's pictures get a shorter side
            of 32, and keep their shape if nearly all have the same.
        progress: show a progress bar while pictures are read.
        settings: label, group, ignore, missing, header, sheet, decimal, dates, encoding, person, protect,
            unprotected, layout, subset, keep_shape and transparency, as for a trainer.
    """
    return read(DataSource(data=os.fspath(path), data_dir=data_dir, image_size=image_size, **settings), progress)


def read(source: DataSource, progress: bool = False, columns: list[Column] | None = None, **fitting: Any) -> Data:
    """A table gives these `columns`, if any are known. `fitting` replaces options that the source implies."""
    name, options = source.data, dataclasses.replace(options_of(source, progress), **fitting)
    check_exists(name)
    if is_table(name):
        from ..tables._vectors import read_vectors  # which needs the extra

        check_applies(name, "a table", options)
        reading = read_vectors(name, options, columns or None)
    else:
        reading = read_files(name, source.data_dir, options)
    if options.label == "none":
        reading.splits, reading.class_names = [split._replace(labels=None) for split in reading.splits], None
    return dataclasses.replace(assemble(name, reading, options), is_ring=name == "ring")


def fitting_for(shape: tuple[int, ...], source: DataSource) -> dict[str, Any]:
    """The options that give pictures the size and channels of a model's samples."""
    if len(shape) != 3:
        return {}
    if is_table(source.data) or source.transparency is not None:
        return {"frame": shape[1:]}
    return {"frame": shape[1:], "transparency": "keep" if shape[0] == 4 else "white"}


def read_for(run: RunDescription, source: DataSource, progress: bool) -> Data:
    """Any data, with the columns or the pictures' size of a run's model."""
    names = [*run.class_names, *run.record["group_names"]]
    return read(source, progress, run.columns, known_names=names, **fitting_for(run.shape, source))


def read_for_training(
    request: Request, data: Any, test_data: Any = None, fitting: dict[str, Any] | None = None, **options: Any
) -> Data:
    """`fitting` is for a new run's files, as in `read`. `options` are those of `read_given`, for data in Python."""
    source, stored = request.source, request.stored
    if data is None or is_path(data):
        request.require_no_dataset()
        if test_data is not None:
            raise ValueError("test_data goes with a Dataset or tensors as data. Files bring their own test split.")
        return (
            read(source, request.shows_progress, **fitting or {})
            if stored is None
            else read_again(stored, source, request.shows_progress)
        )
    if source.image_size is not None:
        raise ValueError("image_size is for files, and a Dataset is used as it comes. Resize in its transforms.")
    check_applies("the data", DATASET, options_of(source))
    given = read_given(data, test_data, workers=request["workers"], finds_all_classes=stored is None, **options)
    if stored is None:
        return given
    if not is_its_data(stored, source, given.fingerprint):
        raise data_changed(stored, source)
    given = dataclasses.replace(given, class_names=stored.class_names, group_names=stored.record["group_names"])
    return given.with_units(stored.units)  # which random transforms may have shifted


def read_again(run: RunDescription, source: DataSource, progress: bool) -> Data:
    """A run's own data in the run's coding: its pictures' size and channels, its columns, and its order of classes."""
    needs_classes = run.recipe == "robust" or run.settings["conditional"]
    for data in _readings(run, source, progress):
        if not needs_classes or _has_classes_of(run, data):
            break
    else:
        raise data_changed(run, source, f"the classes are not {listed(run.class_names)}")
    if not is_its_data(run, source, data.fingerprint):
        raise data_changed(run, source)
    data = in_colour_of(run, data)
    return _in_order_of_classes(run, data) if _has_classes_of(run, data) else data


def in_colour_of(run: RunDescription, data: Data) -> Data:
    """Grey pictures, with as many channels as the run's."""
    if len(run.shape) != 3 or data.batches is not None or data.train.shape != (1, *run.shape[1:]):
        return data
    test = data.test and data.test.with_channels(run.shape[0])
    return dataclasses.replace(data, train=data.train.with_channels(run.shape[0]), test=test)


def _readings(run: RunDescription, source: DataSource, progress: bool) -> Iterator[Data]:
    """The data as the settings say. A tree of pictures that has no `layout` then follows in the others."""
    layouts: list[Any] = [source.layout]
    if source.layout is None and is_like_a_folder(source.data):
        layouts += ["classes", "splits", "flat"]
    errors = []
    for layout in layouts:
        try:
            yield read_for(run, dataclasses.replace(source, layout=layout), progress)
        except ValueError as error:
            errors.append(error)
    if len(errors) == len(layouts):
        raise errors[0]


def _has_classes_of(run: RunDescription, data: Data) -> bool:
    return data.labels is not None and (
        not run.class_names or None not in places_among(run.class_names, data.class_names)
    )


def _in_order_of_classes(run: RunDescription, data: Data) -> Data:
    """A run that kept no names has its classes in the order of text, where 10 comes before 2."""
    names = run.class_names or (sorted(data.class_names) if data.has_named_labels else data.class_names)
    splits = data.labels, data.test_labels
    labels, test_labels = (None if each is None else by_name(each, data.class_names, names) for each in splits)
    return dataclasses.replace(data, labels=labels, test_labels=test_labels, class_names=names)
