"""Users' data files: NumPy arrays, IDX files and folders of images. Every error names the file."""

import gzip
import logging
import math
import re
import struct
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageOps

from .. import _arrays

MAX_ENTRIES = 2**31
_IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm"}
_IDX_NAME = re.compile(r"(.*)(images|labels)[-.]idx\d-ubyte(\.gz)?", re.IGNORECASE)
_INPUT_KEYS = ("x", "images", "data", "inputs", "arr_0")
_LABEL_KEYS = ("y", "labels", "targets", "target", "arr_1")


class Split(NamedTuple):
    inputs: np.ndarray
    labels: np.ndarray | None = None


def read_arrays(path: Path) -> list[Split]:
    """A .npy of samples, or a .npz with keys such as x and y, or x_train, y_train, x_test and y_test."""
    if path.suffix.lower() not in (".npy", ".npz"):
        raise ValueError(f"{path} is not a .npy or .npz file. For images or IDX files, give their folder.")
    if path.suffix.lower() == ".npy":
        with path.open("rb") as file:
            return [Split(_arrays.read_npy(file, path, MAX_ENTRIES))]
    try:
        with zipfile.ZipFile(path) as archive:
            members = {name.removesuffix(".npy").lower(): name for name in archive.namelist()}

            def find(keys: tuple[str, ...], forms: tuple[str, ...], text: bool = False) -> np.ndarray | None:
                for name in (form.format(key) for form in forms for key in keys):
                    if name in members:
                        with archive.open(members[name]) as member:
                            return _arrays.read_npy(member, f"{name} in {path}", MAX_ENTRIES, text)
                return None

            splits = []
            for forms in (("{}_train", "train_{}", "{}"), ("{}_test", "test_{}")):
                inputs = find(tuple(members) if len(members) == 1 else _INPUT_KEYS, forms)
                if inputs is None:
                    break
                splits.append(Split(inputs, find(_LABEL_KEYS, forms, text=True) if len(members) > 1 else None))
    except (zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{path} is not a whole .npz file ({error}). Save it again with numpy.savez.") from error
    if not splits:
        raise ValueError(f"{path} has the keys {sorted(members)}. Name the samples x, and any labels y.")
    return splits


def read_folder(folder: Path, image_size: int | None) -> list[Split]:
    files = sorted(
        path
        for path in folder.rglob("*")
        if path.is_file() and not any(part.startswith((".", "__MACOSX")) for part in path.relative_to(folder).parts)
    )
    idx = {(m[1].lower(), m[2].lower()): path for path in reversed(files) if (m := _IDX_NAME.fullmatch(path.name))}
    prefixes = sorted((p for p, kind in idx if kind == "images"), key=lambda prefix: "train" not in prefix)
    if prefixes:
        return [
            Split(_read_idx(idx[p, "images"]), _read_idx(idx[p, "labels"]) if (p, "labels") in idx else None)
            for p in prefixes[:2]
        ]
    images = [path for path in files if path.suffix.lower() in _IMAGE_SUFFIXES]
    if not images:
        raise ValueError(
            f"{folder} holds no images ({', '.join(sorted(_IMAGE_SUFFIXES))}) and no IDX files "
            "(such as train-images-idx3-ubyte.gz). Check the path."
        )
    if len(images) < len(files):
        logging.getLogger("torch_vrhalpern").info("Skipped %d files that are not images.", len(files) - len(images))
    return _read_images(folder, images, image_size or 32)


def _read_idx(path: Path) -> np.ndarray:
    try:
        with path.open("rb") as raw:
            compressed = raw.read(2) == b"\x1f\x8b"
        with gzip.open(path) if compressed else path.open("rb") as file:
            zero, kind, dimensions = struct.unpack(">HBB", file.read(4))
            if zero or kind != 8:
                raise ValueError("it does not begin like an IDX file of bytes")
            shape = struct.unpack(f">{dimensions}I", file.read(4 * dimensions))
            if math.prod(shape) > MAX_ENTRIES:
                raise ValueError(f"its header claims the shape {shape}")
            return np.frombuffer(file.read(math.prod(shape) + 1), np.uint8).reshape(shape)
    except (OSError, EOFError, ValueError, struct.error, zlib.error) as error:
        raise ValueError(f"{path} is corrupt ({error}). Copy or download it again.") from error


def _read_images(folder: Path, paths: list[Path], size: int) -> list[Split]:
    """Subfolders are classes. Folders named train and test at the top are the two splits."""
    pixels = np.stack([_read_image(path, size) for path in paths])
    if (pixels == pixels[..., :1]).all():
        pixels = pixels[..., :1]
    pixels = pixels.transpose(0, 3, 1, 2)
    places = [path.relative_to(folder).parts[:-1] for path in paths]
    tops = np.array([place[0].lower() if place else "" for place in places])
    has_splits = "train" in tops and set(tops) <= {"train", "test", "val"}
    names = np.array(["".join(place[has_splits : has_splits + 1]) for place in places])
    labelled = all(names) and len(set(names)) > 1
    masks = [tops == top for top in ("train", "test", "val") if top in tops][:2] if has_splits else [slice(None)]
    return [Split(pixels[mask], names[mask] if labelled else None) for mask in masks]


def _read_image(path: Path, size: int) -> np.ndarray:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", Image.DecompressionBombWarning)
            with Image.open(path) as opened:
                image = ImageOps.exif_transpose(opened) or opened
                if image.mode.startswith("I"):  # 16 bits, which convert() would clip
                    image = Image.fromarray((np.asarray(image) // 257).clip(0, 255).astype(np.uint8))
                image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
        return np.asarray(ImageOps.fit(image.convert("RGB"), (size, size)))
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError, Image.DecompressionBombWarning) as error:
        raise ValueError(f"{path} cannot be read as an image ({error}). Remove or replace it.") from error
