"""IDX files, the format of MNIST."""

import gzip
import math
import struct
from pathlib import PurePath

import numpy as np

from ...._runtime import checks
from ..endings import IDX_NAME
from ..reading import MAX_ENTRIES, Options, Reading, Split
from ..text.strings import listed
from .layout import split_named
from .sources import UNREADABLE, Source

_DTYPES = {0x08: "u1", 0x09: "i1", 0x0B: ">i2", 0x0C: ">i4", 0x0D: ">f4", 0x0E: ">f8"}
_CHUNK = 2**24


def read_idx(source: Source, name: str) -> np.ndarray:
    try:
        with source.open(name) as raw:
            compressed = raw.read(2) == b"\x1f\x8b"
        with source.open(name) as raw, gzip.open(raw) if compressed else raw as file:
            zero, kind, dimensions = struct.unpack(">HBB", file.read(4))
            if zero or kind not in _DTYPES:
                raise ValueError("it does not begin like an IDX file")
            shape = struct.unpack(f">{dimensions}I", file.read(4 * dimensions))
            if math.prod(shape) > MAX_ENTRIES:
                raise ValueError(f"its header claims the shape {shape}, over the limit of {MAX_ENTRIES:,} entries")
            content, needed = bytearray(), math.prod(shape) * np.dtype(_DTYPES[kind]).itemsize
            while len(content) <= needed and (chunk := file.read(_CHUNK)):
                content += chunk
            return np.frombuffer(content, _DTYPES[kind]).reshape(shape)
    except (*UNREADABLE, ValueError, struct.error) as error:
        raise ValueError(f"{source.path / name} is corrupt ({error}). Copy or download it again.") from error


def read_idx_set(source: Source, files: list[str], options: Options) -> Reading:
    """`files` are the source's IDX files. A data set is those that share a folder and the start of their name."""
    folder = source.path
    sets: dict[str, dict[tuple[str, str], str]] = {}
    for file in sorted(files, key=lambda file: file.endswith(".gz")):
        *folders, last = PurePath(file).parts
        prefix, split, kind, _ = IDX_NAME.fullmatch(last).groups()  # type: ignore[union-attr]
        split = split or next(filter(None, map(split_named, folders)), "train")
        place = [part for part in folders if part != "raw" and not split_named(part) and not IDX_NAME.fullmatch(part)]
        key = "train" if split.lower() == "train" else "test", kind.lower()
        sets.setdefault("/".join(filter(None, [*place, prefix])) or ".", {}).setdefault(key, file)
    if options.subset is None and len(sets) > 1:
        raise ValueError(f"{folder} holds several data sets: {listed(sorted(sets))}. Choose one with --subset.")
    name = next(iter(sets)) if options.subset is None else options.subset
    checks.one_of("subset", name, sorted(sets))
    found, splits, used = sets[name], [], []
    for split in "train", "test":
        if (split, "images") in found:
            pair = [found[split, kind] for kind in ("images", "labels") if (split, kind) in found]
            splits.append(Split(*(read_idx(source, file) for file in pair)))
            used += pair
    if not splits or len(used) < len(found):
        raise ValueError(f"{folder} has IDX labels without their images, in {listed(found.values())}. Add the images.")
    return Reading(splits, [f"Read {listed(used)}."], is_pictures=True)
