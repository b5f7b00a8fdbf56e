"""Finding a data set by its name or its path."""

import contextlib
import dataclasses
import hashlib
import os
from pathlib import Path

import numpy as np
import torch

from ..._runtime import checks
from .arrays import read_arrays
from .data import RING_SIGMA, ring_centres
from .data_settings import (
    DATA_SETTINGS,
    DATASET,
    FRAME,
    SMALL_NAMES,
    TABLE_ENDINGS,
    TABLE_NAMES,
    DataSource,
    is_like_a_folder,
)
from .endings import is_idx, is_picture
from .pictures.folders import read_folder
from .pictures.sources import Folder
from .reading import Options, Reading, Split

_TORCHVISION = {"mnist": "MNIST", "fashion-mnist": "FashionMNIST", "cifar10": "CIFAR10"}
_INSTALLED = {"fashion-mnist": Path("/usr/share/datasets/fashion-mnist")}  # Debian's dataset-fashion-mnist
NAMES = (*SMALL_NAMES, *TABLE_NAMES, *_TORCHVISION)
_FOR_IMAGES = ("keep_shape", "transparency")
_PRIVACY = ("person", "protect", "unprotected")
_APPLIES_TO = {
    "a table": (*("sheet", "header", "label", "group", "ignore", "missing", "decimal", "dates", "encoding"), *_PRIVACY),
    "a .npz file": ("label", "group", *_FOR_IMAGES),
    "a .npy file": _FOR_IMAGES,
    "a folder": ("label", "encoding", "layout", "subset", *_FOR_IMAGES),
    "a data set by name": _FOR_IMAGES,
    DATASET: ("group",),
}


def options_of(source: DataSource, progress: bool = False) -> Options:
    given = {name: getattr(source, name) for name in DATA_SETTINGS}
    return Options(image_size=source.image_size, progress=progress, **given)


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


def read_files(source: str, data_dir: str, options: Options) -> Reading:
    """Read anything but a table."""
    path = Path(source).expanduser()
    if source in NAMES:
        check_applies(source, "a data set by name", options)
        return _by_name(source, Path(data_dir).expanduser(), options)
    if is_like_a_folder(source):
        check_applies(source, "a folder", options)
        return read_folder(path, options)
    if path.suffix.lower() in (".npy", ".npz"):
        check_applies(source, f"a {path.suffix.lower()} file", options)
        return read_arrays(path, options)
    raise ValueError(
        f"{path} is not a .npy, .npz, .csv, .xlsx, .parquet or .zip file. For pictures or IDX files, give their folder."
    )


def is_on_disk(source: str) -> bool:
    return source not in (*NAMES, FRAME, DATASET)


def hash_of(source: str) -> str | None:
    """A hash of a file's bytes, or of the names and bytes of the files in a folder that a reader may use."""
    if not is_on_disk(source):
        return None
    path, names, digest = Path(source).expanduser(), [""], hashlib.sha256()
    if path.is_dir():
        labels = (*TABLE_ENDINGS, ".json")
        names = [
            name for name in Folder(path).files if is_picture(name) or is_idx(name) or name.lower().endswith(labels)
        ]
    for name in names:
        digest.update(os.fsencode(name))
        with contextlib.suppress(OSError), (path / name).open("rb") as file:  # the reader has skipped that picture too
            while chunk := file.read(2**20):
                digest.update(chunk)
    return digest.hexdigest()[:32]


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
