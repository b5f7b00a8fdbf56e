"""Pictures into one array. Every error names the file."""

import math
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps
from tqdm.auto import tqdm

from ..reading import Options, check_size, grey_range

SUFFIXES = {".png", ".jpg", ".jpeg", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".ppm", ".pgm", ".pbm", ".avif"}
DEFAULT_SIZE = 32
_BAR_FROM = 1000  # pictures


def read_pictures(folder: Path, files: list[str], options: Options) -> tuple[np.ndarray, list[str]]:
    """Of shape (N, C, size, size): bytes, or numbers from 0 to 1 if any picture has more than 8 bits. And notes."""
    size = options.image_size or DEFAULT_SIZE
    stack = _Stack(folder, len(files), size)
    quiet = not options.progress
    slow = {"delay": 0 if len(files) >= _BAR_FROM else 2, "mininterval": 0.5 if sys.stderr.isatty() else 10}
    for number, file in enumerate(tqdm(files, "Reading", unit=" pictures", disable=quiet, **slow)):  # type: ignore[call-overload]
        stack.put(number, stack.read(folder / file))
    return stack.finish()


class _Stack:
    """It starts as grey bytes, and widens at the first picture that needs more."""

    def __init__(self, folder: Path, count: int, size: int) -> None:
        self._folder, self._size = folder, size
        self._check_size(count)
        self._pixels: np.ndarray = np.zeros((count, 1, size, size), np.uint8)
        self._is_deep = np.zeros(count, bool)
        self._low, self._high, self._is_whole = math.inf, -math.inf, True
        self._seen: Counter[str] = Counter()

    def _check_size(self, planes: int) -> None:
        check_size(f"{self._folder} at this image_size", planes * self._size**2, "Lower it, or use fewer pictures.")

    def read(self, path: Path) -> np.ndarray:
        """Of shape (size, size, 3) in bytes, or (size, size) in floats."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", Image.DecompressionBombWarning)
                with Image.open(path) as opened:
                    self._note(opened)
                    is_cut = opened.mode in ("RGB", "RGBA") and ";16" in str(getattr(opened, "tile", ""))
                    image = ImageOps.exif_transpose(opened) or opened
                    if image.mode.startswith(("I", "F")):  # which convert() would clip
                        return self._deep(np.asarray(image))
                    if is_cut and 0 < np.asarray(image)[..., :3].max() < 16:
                        raise ValueError(
                            "only the top 8 of its 16 bits of colour can be read, and they are nearly black"
                        )
                    if image.has_transparency_data:
                        image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
                    return np.asarray(ImageOps.fit(image.convert("RGB"), (self._size, self._size)))
        except (
            OSError,
            ValueError,
            SyntaxError,
            Image.DecompressionBombError,
            Image.DecompressionBombWarning,
        ) as error:
            raise ValueError(f"{path} cannot be read as an image ({error}). Remove or replace it.") from error

    def _note(self, image: Image.Image) -> None:
        self._seen.update(
            {
                "were cropped to a square": image.width != image.height,
                f"were resized to {self._size} x {self._size} (--image_size)": min(image.size) != self._size,
                "had transparency, which became white": image.has_transparency_data,
                "have several frames, of which the first was taken": getattr(image, "is_animated", False),
            }
        )

    def _deep(self, values: np.ndarray) -> np.ndarray:
        low, high = float(values.min()), float(values.max())
        if not math.isfinite(low + high):
            raise ValueError("it holds NaN or infinity")
        self._low, self._high = min(self._low, low), max(self._high, high)
        self._is_whole &= values.dtype.kind != "f"
        fitted = ImageOps.fit(Image.fromarray(values.astype(np.float32)), (self._size, self._size))
        return np.asarray(fitted).clip(low, high)

    def put(self, number: int, picture: np.ndarray) -> None:
        if picture.ndim == 2:
            self._pixels, self._is_deep[number] = self._pixels.astype(np.float32, copy=False), True
            self._pixels[number] = picture
            return
        if self._pixels.shape[1] == 1 and not (picture == picture[..., :1]).all():
            self._check_size(3 * len(self._pixels))
            grey, self._pixels = self._pixels, np.zeros((len(self._pixels), 3, *picture.shape[:2]), self._pixels.dtype)
            self._pixels[:number] = grey[:number]
        self._pixels[number] = picture.transpose(2, 0, 1)[: self._pixels.shape[1]]

    def finish(self) -> tuple[np.ndarray, list[str]]:
        notes = [f"{count:,} pictures {what}." for what, count in self._seen.items() if count]
        if self._is_deep.any():
            black, white = grey_range(self._low, self._high, self._is_whole)
            self._pixels -= np.where(self._is_deep, black, 0).astype(np.float32)[:, None, None, None]
            self._pixels /= np.where(self._is_deep, white - black, 255).astype(np.float32)[:, None, None, None]
            notes.append(
                f"{self._is_deep.sum():,} pictures have more than 8 bits, with values from {self._low:g} to "
                f"{self._high:g}. Took {black:g} for black and {white:g} for white."
            )
        return self._pixels, notes
