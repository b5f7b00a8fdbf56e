"""Reading NumPy's files without pickles, and with errors that name the file."""

import math
import re
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np

from ..._runtime import checks
from .reading import MAX_ENTRIES, Options, Reading, Split
from .text.strings import listed

_STEMS = {
    "inputs": ("x", "images", "image", "imgs", "data", "inputs", "input", "features", "samples", "arr0", ""),
    "labels": ("y", "labels", "label", "targets", "target", "arr1"),
    "groups": ("groups", "group"),
}
_CLASS_NAMES = ("classnames", "targetnames", "labelnames", "classes")
_SPLIT = re.compile(r"(train)(?:ing)?|(test)(?:ing)?|(val)(?:idation|id)?(?!ue)")


def read_npy(file: IO[bytes], label: str | Path, size: int, max_entries: int, text: bool = False) -> np.ndarray:
    """The array of numbers (or `text`) in an open .npy file of `size` bytes. Its header is checked first."""
    kinds = "biufUS" if text else "biuf"
    try:
        version = np.lib.format.read_magic(file)
        read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(file)
        needed = math.prod(shape) * dtype.itemsize
        if dtype.kind in kinds and math.prod(shape) <= max_entries and needed <= 8 * max_entries:
            if needed > size - file.tell():
                raise ValueError(f"its shape {shape} needs {needed:,} bytes, and it has {size:,}")
            file.seek(0)
            return np.lib.format.read_array(file, allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, TokenError) as error:
        raise ValueError(f"{label} is not a whole .npy file ({error}). Save it again with numpy.save.") from error
    if dtype.kind not in kinds:
        raise ValueError(f"{label} holds {dtype} values, and pickles are never loaded. Save an array of real numbers.")
    raise ValueError(f"{label} has shape {shape}, over the limit of {max_entries:,} entries. Use a smaller array.")


def read_arrays(path: Path, options: Options) -> Reading:
    """A .npy of samples, or a .npz with keys such as x and y, or x_train, y_train, x_test and y_test."""
    if path.suffix.lower() == ".npy":
        with path.open("rb") as file:
            return Reading([Split(read_npy(file, path, path.stat().st_size, MAX_ENTRIES))])
    try:
        with zipfile.ZipFile(path) as archive:
            return _Archive(path, archive, options).read()
    except (zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"{path} is not a whole .npz file ({error}). Save it again with numpy.savez.") from error


def _split_and_stem(key: str) -> tuple[str, str]:
    """X_val gives ("val", "x")."""
    plain = re.sub(r"[\W_]", "", key.lower())
    found = _SPLIT.search(plain)
    return (found[found.lastindex or 0], _SPLIT.sub("", plain, count=1)) if found else ("train", plain)


class _Archive:
    def __init__(self, path: Path, archive: zipfile.ZipFile, options: Options) -> None:
        self._path, self._archive, self._options = path, archive, options
        self._members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        self._unused = list(self._members)

    def read(self) -> Reading:
        if len(self._members) == 1:
            return Reading([Split(self._load(self._unused[0]))])
        train = self._split("train")
        if train is None:
            raise ValueError(
                f"{self._path} has the keys {listed(self._members)}. Name the samples x, and any labels y."
            )
        test = self._split("test") or self._split("val")
        doubted = [key for key in self._unused if _split_and_stem(key)[1] not in _STEMS["inputs"]]
        if doubted and train.labels is None and self._options.label is None:
            raise ValueError(
                f"{self._path} has no key y for the training samples, but has {listed(doubted)}. "
                "Name the labels' key with --label, or pass --label none."
            )
        if train.groups is None and self._options.group not in (None, "none"):
            raise ValueError(self._lacks(self._options.group))
        if train.labels is None and self._options.label not in (None, "none"):
            raise ValueError(self._lacks(self._options.label))
        names = self._class_names(train)
        notes = [f"Skipped the keys {listed(self._unused)}."] if self._unused else []
        return Reading([train] if test is None else [train, test], notes, class_names=names)

    def _lacks(self, key: str | None) -> str:
        keys = self._members
        return f"{self._path} has no key {key!r}.{checks.suggestion(key, keys)} It has {listed(keys)}."

    def _split(self, split: str) -> Split | None:
        inputs = self._find(split, _STEMS["inputs"])
        if inputs is None:
            return None
        others = []
        for role, chosen in ("labels", self._options.label), ("groups", self._options.group):
            stems = _STEMS[role] if chosen is None else (_split_and_stem(chosen)[1],)
            others.append(self._find(split, stems, text=True))
        return Split(inputs, *others)

    def _find(self, split: str, stems: tuple[str, ...], text: bool = False) -> np.ndarray | None:
        keys = [key for key in self._unused if _split_and_stem(key) in [(split, stem) for stem in stems]]
        if len(keys) > 1 and (marked := [key for key in keys if _SPLIT.search(key.lower())]):
            keys = marked  # x_train beside the whole x
        if len(keys) > 1:
            remedy = "Choose with --label" if text else "Save the file with one of them"
            raise ValueError(f"{self._path} has the keys {listed(keys)}, which would mean the same. {remedy}.")
        return self._load(keys[0], text) if keys else None

    def _class_names(self, train: Split) -> list[str] | None:
        key = next((key for key in self._unused if _split_and_stem(key)[1] in _CLASS_NAMES), None)
        if key is None or train.labels is None or train.labels.dtype.kind not in "iuf":
            return None
        try:
            names = self._load(key, text=True).reshape(-1).astype(str).tolist()
        except ValueError:
            names = []
        if 0 <= train.labels.min() <= train.labels.max() < len(names) == len(set(names)):
            return names
        self._unused.append(key)
        return None

    def _load(self, key: str, text: bool = False) -> np.ndarray:
        self._unused.remove(key)
        member = self._members[key]
        with self._archive.open(member) as file:
            return read_npy(file, f"{key} in {self._path}", member.file_size, MAX_ENTRIES, text)
