"""Finding the data in a folder or a zip archive: IDX files, or else pictures."""

import contextlib
from collections import Counter
from pathlib import Path

import numpy as np

from ..endings import SUFFIXES, is_idx, is_picture, suffix_of
from ..reading import Options, Reading, Split
from ..text.strings import listed
from .idx import read_idx_set
from .images import read_pictures
from .labels import Labels, hints, labels_in
from .layout import Layout, Part, Tree
from .sources import Archive, Folder, Source


def read_folder(path: Path, options: Options) -> Reading:
    with Folder(path) if path.is_dir() else Archive(path) as source:
        if used := list(filter(is_idx, source.files)):
            if options.label not in (None, "none"):
                raise ValueError(f"--label does not apply to {path}, which holds IDX files. Leave it out.")
            reading = read_idx_set(source, used, options)
        elif used := list(filter(is_picture, source.files)):
            labels = labels_in(source, used, options)
            reading = _from_pictures(source, used, labels, options)
            reading.notes += hints(source, used, options) if labels is None else []
            used += [] if labels is None else labels.files
        else:
            raise ValueError(
                f"{path} holds no images ({', '.join(sorted(SUFFIXES))}) and no IDX files "
                "(such as train-images-idx3-ubyte.gz). Check the path; for a table or an array, give the file."
            )
    if others := Counter(map(suffix_of, set(source.files).difference(used))):
        kinds = listed(f"{count:,} {suffix}" for suffix, count in sorted(others.items()))
        reading.notes.append(f"Skipped {others.total():,} other files: {kinds}.")
    reading.notes += [f"Skipped {len(names):,} {kind}: {listed(names, 3)}." for kind, names in source.skipped.items()]
    return reading


def glance_at(path: Path, options: Options, count: int) -> np.ndarray:
    """The pixels of about `count` of the pictures, or of none if they cannot be read. Reading all will say why."""
    with contextlib.suppress(ValueError), Folder(path) if path.is_dir() else Archive(path) as source:
        if pictures := list(filter(is_picture, source.files)):
            return read_pictures(source, pictures[:: max(1, len(pictures) // count)], options)[0]
    return np.empty((0, 1, 1, 1))


def _from_pictures(source: Source, pictures: list[str], labels: Labels | None, options: Options) -> Reading:
    try:
        layout = Layout(Tree.of(pictures), options.layout, has_classes=labels is None)
    except ValueError as error:
        raise ValueError(f"{source.path}: {error}") from None
    parts = layout.parts if labels is None else labels.given_to(layout.parts)
    notes = layout.notes + ([] if labels is None else labels.notes)
    pixels, damaged, more, has_opacity = read_pictures(
        source, [picture for part in parts for picture in part.pictures], options
    )
    parts = [_without(part, damaged) for part in parts]
    splits = [
        Split(inputs, None if part.labels is None else np.array(part.labels, object))
        for part, inputs in zip(parts, np.split(pixels, [len(parts[0].pictures)]))
        if part.pictures or part is parts[0]
    ]
    return Reading(splits, notes + more, is_pictures=True, is_framed=True, has_opacity=has_opacity)


def _without(part: Part, damaged: set[str]) -> Part:
    kept = [index for index, picture in enumerate(part.pictures) if picture not in damaged]
    return Part([part.pictures[i] for i in kept], None if part.labels is None else [part.labels[i] for i in kept])
