"""Finding the data in a folder: IDX files, or else images."""

import logging
import re
from pathlib import Path

from .arrays import Split
from .idx import read_idx
from .images import read_images

_IMAGE_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm"}
_IDX_NAME = re.compile(r"(.*)(images|labels)[-.]idx\d-ubyte(\.gz)?", re.IGNORECASE)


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
            Split(read_idx(idx[p, "images"]), read_idx(idx[p, "labels"]) if (p, "labels") in idx else None)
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
    return read_images(folder, images, image_size or 32)
