"""Finding a data set by its name or its path."""

import dataclasses
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..._files.arrays import read_arrays
from ..._files.assembly import assemble
from ..._files.data import RING_SIGMA, Data, ring_centres
from ..._files.data_settings import (
    DATA_SETTINGS,
    DATASET,
    FRAME,
    SMALL_NAMES,
    TABLE_NAMES,
    DataSettings,
    is_like_a_folder,
    is_table,
)
from ..._files.pictures.folders import read_folder
from ..._files.reading import Column, Options, Reading, Split
from ..._runtime import checks

_TORCHVISION = {"mnist": "MNIST", "fashion-mnist": "FashionMNIST", "cifar10": "CIFAR10"}
_INSTALLED = {"fashion-mnist": Path("/usr/share/datasets/fashion-mnist")}  # Debian's dataset-fashion-mnist
NAMES = (*SMALL_NAMES, *TABLE_NAMES, *_TORCHVISION)
_FOR_IMAGES = ("keep_shape", "transparency")
_APPLIES_TO = {
    "a table": ("sheet", "header", "label", "group", "ignore", "missing", "decimal", "dates"),
    "a .npz file": ("label", "group", *_FOR_IMAGES),
    "a .npy file": _FOR_IMAGES,
    "a folder": ("label", "layout", "subset", *_FOR_IMAGES),
    "a data set by name": _FOR_IMAGES,
    DATASET: ("group",),
}


def load_data(
    path: str | os.PathLike[str],
    data_dir: str = "~/.cache/torch-vrhalpern",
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
        settings: label, group, ignore, missing, header, sheet, decimal, dates, layout, subset, keep_shape and
            transparency, as for a trainer.
    """
    if image_size is not None:
        checks.count("image_size", image_size)
    given = dataclasses.asdict(DataSettings(**settings))
    return _load(os.fspath(path), data_dir, Options(image_size=image_size, progress=progress, **given))


def data_for(config: Any, progress: bool = False, columns: list[Column] | None = None, **options: Any) -> Data:
    """The data that a trainer's config names. `options` replace those that it implies."""
    return _load(config.data, config.data_dir, dataclasses.replace(options_of(config, progress), **options), columns)


def options_of(config: Any, progress: bool = False) -> Options:
    given = {name: getattr(config, name) for name in DATA_SETTINGS}
    return Options(image_size=config.image_size, progress=progress, **config._behaviour.reading, **given)


def check_exists(source: str) -> None:
    if source == FRAME:
        raise NoSuchData("This run began on a DataFrame, which it has not kept. Give that table's file as --data.")
    if source == DATASET:
        raise NoSuchData(
            "This run began on a Dataset or on tensors, which it has not kept. Give files as --data, or a function "
            "that returns the Dataset as --data FILE.py:FUNCTION."
        )
    if source not in NAMES and not Path(source).expanduser().exists():
        raise NoSuchData(
            f"data is {source!r}, which is neither a file, a folder nor a known name."
            f"{checks.suggestion(source, NAMES)} The names are {', '.join(NAMES)}."
        )


def check_applies(source: str, kind: str, options: Options) -> None:
    for name in DATA_SETTINGS:
        if getattr(options, name) not in (None, "none") and name not in _APPLIES_TO.get(kind, ()):
            raise ValueError(f"--{name} does not apply to {source}, which is {kind}. Leave it out.")


def _load(source: str, data_dir: str, options: Options, columns: list[Column] | None = None) -> Data:
    path = Path(source).expanduser()
    check_exists(source)
    if is_table(source):
        from ..tables._vectors import read_vectors  # which loads pandas

        kind, read = "a table", lambda: read_vectors(source, options, columns)
    elif source in NAMES:
        kind, read = "a data set by name", lambda: _by_name(source, Path(data_dir).expanduser(), options)
    elif is_like_a_folder(source):
        kind, read = "a folder", lambda: read_folder(path, options)
    elif path.suffix.lower() in (".npy", ".npz"):
        kind, read = f"a {path.suffix.lower()} file", lambda: read_arrays(path, options)
    else:
        raise ValueError(
            f"{path} is not a .npy, .npz, .csv, .xlsx, .parquet or .zip file. For pictures or IDX files, give their "
            "folder."
        )
    check_applies(source, kind, options)
    reading = read()
    if options.label == "none":
        reading.splits, reading.class_names = [split._replace(labels=None) for split in reading.splits], None
    return dataclasses.replace(assemble(source, reading, options), is_ring=source == "ring")


class NoSuchData(FileNotFoundError, ValueError):
    pass


def _by_name(name: str, folder: Path, options: Options) -> Reading:
    if name == "ring":
        labels = torch.arange(16384) % 8
        noise = torch.randn(len(labels), 2, generator=torch.Generator().manual_seed(0))
        return Reading([Split((ring_centres()[labels] + RING_SIGMA * noise).numpy(), labels.numpy())])
    if name == "digits":
        from sklearn.datasets import load_digits

        digits = load_digits()
        return Reading([Split(digits.images / 16, digits.target)])
    import torchvision

    kind = getattr(torchvision.datasets, _TORCHVISION[name])
    if name in _INSTALLED and _INSTALLED[name].is_dir():
        return dataclasses.replace(read_folder(_INSTALLED[name], options), class_names=kind.classes, notes=[])
    try:
        parts = [kind(folder, is_training, download=True) for is_training in (True, False)]
    except (OSError, RuntimeError, EOFError) as error:
        package = " On Debian or Ubuntu, `apt-get install dataset-fashion-mnist` is enough." * (name in _INSTALLED)
        raise OSError(
            f"Could not download {name} into {folder} ({' '.join(str(error).split())[:200]}). Point at local files: "
            "--data_dir for an existing torchvision folder, or --data for a folder of IDX files, a folder of images, "
            f"or a .npy or .npz file.{package}"
        ) from error
    splits = [Split(np.asarray(part.data), np.asarray(part.targets)) for part in parts]
    return Reading(splits, class_names=None if name == "mnist" else getattr(parts[0], "classes", None))
