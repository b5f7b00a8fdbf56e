"""Which files are pictures, by their names."""

import os
import re

SUFFIXES = {".png", ".jpg", ".jpeg", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm", ".pbm", ".avif"}
IDX_NAME = re.compile(r"(.*?)[-_.]?(train|t10k|test)?[-_.]?(images|labels)[-.]idx\d-ubyte(\.gz)?", re.IGNORECASE)


def suffix_of(file: str) -> str:
    return os.path.splitext(file)[1].lower() or "without an ending"


def is_picture(file: str) -> bool:
    return suffix_of(file) in SUFFIXES


def is_idx(file: str) -> bool:
    return IDX_NAME.fullmatch(os.path.basename(file)) is not None
