"""Finding the data in a folder: IDX files, or else pictures."""

import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..reading import Options, Reading, Split
from ..text.strings import listed
from . import idx
from .images import SUFFIXES, read_pictures
from .layout import Layout, Tree

MAX_FILES = 2_000_000


def read_folder(folder: Path, options: Options) -> Reading:
    skipped: dict[str, list[str]] = {}
    files = []
    for file in _walk(folder, "", {folder.resolve()}, skipped):
        files.append(file)
        if len(files) > MAX_FILES:
            raise ValueError(f"{folder} is over the limit of {MAX_FILES:,} files. Give a smaller folder.")
    used = [file for file in files if idx.NAME.fullmatch(os.path.basename(file))]
    if used:
        reading = idx.read_idx_set(folder, used, options)
    else:
        used = [file for file in files if _suffix(file) in SUFFIXES]
        if not used:
            raise ValueError(
                f"{folder} holds no images ({', '.join(sorted(SUFFIXES))}) and no IDX files "
                "(such as train-images-idx3-ubyte.gz). Check the path; for a table or an array, give the file."
            )
        reading = _from_pictures(folder, used, options)
    if others := Counter(map(_suffix, set(files).difference(used))):
        kinds = listed(f"{count:,} {suffix}" for suffix, count in sorted(others.items()))
        reading.notes.append(f"Skipped {others.total():,} other files: {kinds}.")
    reading.notes += [f"Skipped {len(names):,} {kind}: {listed(names, 3)}." for kind, names in skipped.items()]
    return reading


def _suffix(file: str) -> str:
    return os.path.splitext(file)[1].lower() or "without an ending"


def _walk(root: Path, below: str, above: set[Path], skipped: dict[str, list[str]]) -> Iterator[str]:
    """Files by their paths from the root. Links are followed, as torchvision follows them."""
    names = sorted(os.listdir(root / below))
    if not names:
        skipped.setdefault("empty folders", []).append(below)
    for name in names:
        relative = os.path.join(below, name)
        path = os.path.join(root, relative)
        if name.startswith((".", "__MACOSX")):
            skipped.setdefault("hidden files or folders", []).append(relative)
        elif os.path.isfile(path):
            yield relative
        elif os.path.isdir(path) and not any(each.is_relative_to(Path(path).resolve()) for each in above):
            yield from _walk(root, relative, above | {Path(path).resolve()}, skipped)
        else:
            skipped.setdefault("links that lead nowhere or in a circle", []).append(relative)


def _from_pictures(folder: Path, pictures: list[str], options: Options) -> Reading:
    try:
        layout = Layout(Tree.of(pictures), options.layout)
    except ValueError as error:
        raise ValueError(f"{folder}: {error}") from None
    parts = layout.parts
    pixels, notes = read_pictures(folder, [picture for part in parts for picture in part.pictures], options)
    inputs = np.split(pixels, [len(parts[0].pictures)])
    labels = [None if part.labels is None else np.array(part.labels, object) for part in parts]
    splits = [Split(*pair) for pair in zip(inputs, labels)]
    return Reading(splits, layout.notes + notes, is_pictures=True)
