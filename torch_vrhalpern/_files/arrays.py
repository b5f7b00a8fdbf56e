"""Reading NumPy's files without pickles, and with errors that name the file."""

import math
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import IO, NamedTuple

import numpy as np

MAX_ENTRIES = 2**31
_INPUT_KEYS = ("x", "images", "data", "inputs", "arr_0")
_LABEL_KEYS = ("y", "labels", "targets", "target", "arr_1")


def read_npy(file: IO[bytes], label: str | Path, max_entries: int, text: bool = False) -> np.ndarray:
    """The array of numbers (or `text`) in an open .npy file. Its header is checked before any data is loaded."""
    kinds = "biufUS" if text else "biuf"
    try:
        version = np.lib.format.read_magic(file)
        read_header = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(file)
        if dtype.kind in kinds and math.prod(shape) <= max_entries:
            file.seek(0)
            return np.lib.format.read_array(file, allow_pickle=False)
    except (ValueError, EOFError, SyntaxError, TokenError) as error:
        raise ValueError(f"{label} is not a whole .npy file ({error}). Save it again with numpy.save.") from error
    if dtype.kind not in kinds:
        raise ValueError(f"{label} holds {dtype} values, and pickles are never loaded. Save an array of real numbers.")
    raise ValueError(f"{label} has shape {shape}, over the limit of {max_entries:,} entries. Use a smaller array.")


class Split(NamedTuple):
    inputs: np.ndarray
    labels: np.ndarray | None = None


def read_arrays(path: Path) -> list[Split]:
    """A .npy of samples, or a .npz with keys such as x and y, or x_train, y_train, x_test and y_test."""
    if path.suffix.lower() not in (".npy", ".npz"):
        raise ValueError(f"{path} is not a .npy or .npz file. For images or IDX files, give their folder.")
    if path.suffix.lower() == ".npy":
        with path.open("rb") as file:
            return [Split(read_npy(file, path, MAX_ENTRIES))]
    try:
        with zipfile.ZipFile(path) as archive:
            members = {name.removesuffix(".npy").lower(): name for name in archive.namelist()}

            def find(keys: tuple[str, ...], forms: tuple[str, ...], text: bool = False) -> np.ndarray | None:
                for name in (form.format(key) for form in forms for key in keys):
                    if name in members:
                        with archive.open(members[name]) as member:
                            return read_npy(member, f"{name} in {path}", MAX_ENTRIES, text)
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
