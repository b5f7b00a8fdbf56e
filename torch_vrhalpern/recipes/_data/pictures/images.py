"""Pictures into one array. Those that cannot be read are named."""

import contextlib
import math
import shutil
import sys
import tempfile
import warnings
from collections import Counter
from collections.abc import Iterator

import numpy as np
from PIL import Image, ImageOps, UnidentifiedImageError
from tqdm.auto import tqdm

from ..reading import Options, check_size, grey_range
from ..text.strings import listed
from .framing import frame_for, keeps_transparency, may_keep_shape
from .sources import UNREADABLE, Source
from .viewing import deep_values, has_fourth_band, mend_planes, orientation_of, shift_bands, upright

_BAR_FROM = 1000  # pictures
_SURVEYED = 1000  # pictures, whose headers decide the shape
_MOST_IN_MEMORY, _MOST_ON_DISK = 2**29, 2**35  # bytes of pixels
_LARGE = 256**2  # pixels in a picture, beyond which the limit is that of any data
_MOST_DAMAGED = 0.25  # of the pictures
_FAULTS = (*UNREADABLE, ValueError, SyntaxError, Image.DecompressionBombError)


def read_pictures(source: Source, files: list[str], options: Options) -> tuple[np.ndarray, set[str], list[str], bool]:
    """The pixels, the files that were skipped, notes, and whether a fourth channel is opacity.

    The pixels have shape (N, C, H, W). They are bytes, or numbers from 0 to 1 if any picture has more than 8 bits.
    """
    stack, damaged = _Stack(source, len(files), _frame(source, files, options), options), {}
    quiet = not options.progress
    slow = {"delay": 0 if len(files) >= _BAR_FROM else 2, "mininterval": 0.5 if sys.stderr.isatty() else 10}
    for file in tqdm(files, "Reading", unit=" pictures", disable=quiet, **slow):  # type: ignore[call-overload]
        try:
            picture = stack.read(file)
        except _FAULTS as error:
            damaged[file] = _reason(error)
        else:
            stack.append(picture)
    named = listed((f"{file} ({reason})" for file, reason in damaged.items()), 20)
    if len(damaged) > max(1, _MOST_DAMAGED * len(files)) or (damaged and len(files) - len(damaged) < 2):
        raise ValueError(
            f"{len(damaged):,} of the {len(files):,} pictures in {source.path} cannot be read, which is too many to "
            f"skip: {named}. Remove or replace them."
        )
    pixels, notes = stack.finish()
    notes += [f"Skipped {len(damaged):,} pictures that cannot be read: {named}."] * bool(damaged)
    return pixels, set(damaged), notes, not stack.fourth_bands


def _reason(error: Exception) -> str:
    if isinstance(error, Image.DecompressionBombError):
        return f"it is over the limit of {2 * (Image.MAX_IMAGE_PIXELS or 0):,} pixels, so shrink it"
    return "it is no picture" if isinstance(error, UnidentifiedImageError) else str(error).partition(" (")[0]


@contextlib.contextmanager
def _opened(source: Source, file: str) -> Iterator[Image.Image]:
    """Open a picture without Pillow's warning of large images, which ordinary phone photographs trigger."""
    with warnings.catch_warnings(), source.open(file) as content:
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)
        with Image.open(content) as image:
            yield image


def _frame(source: Source, files: list[str], options: Options) -> tuple[int, int]:
    shapes = []
    for file in files[:: math.ceil(len(files) / _SURVEYED)] if may_keep_shape(options) else ():
        with contextlib.suppress(*_FAULTS), _opened(source, file) as image:
            # Asking a PNG without such data for it would decode the whole picture.
            is_turned = not {"exif", "xmp"}.isdisjoint(image.info) and orientation_of(image) in (5, 6, 7, 8)
            shapes.append(image.size if is_turned else image.size[::-1])
    return frame_for(shapes, options)


class _Stack:
    """Collects the pixels. It starts as grey bytes, and adds channels or depth at the first picture that needs them."""

    def __init__(self, source: Source, count: int, frame: tuple[int, int], options: Options) -> None:
        self._source, self._frame, self._options = source, frame, options
        self._pixels = self._allocated(count, 1, np.dtype(np.uint8))
        self._see_through: dict[int, np.ndarray] = {}  # by number; `_pixels` has these on white
        self.fourth_bands: dict[int, np.ndarray] = {}  # by number
        self._count = 0
        self._is_deep = np.zeros(count, bool)
        self._low, self._high, self._is_whole = math.inf, -math.inf, True
        self._seen: Counter[str] = Counter()

    def _allocated(self, count: int, channels: int, dtype: np.dtype) -> np.ndarray:
        """Zeros, which beyond a cap are in a temporary file."""
        shape = count, channels, *self._frame
        if math.prod(self._frame) > _LARGE:
            check_size(f"{self._source.path} at this image_size", math.prod(shape), "Lower it, or use fewer pictures.")
        if (size := math.prod(shape) * dtype.itemsize) <= _MOST_IN_MEMORY:
            return np.zeros(shape, dtype)
        if size > (limit := min(_MOST_ON_DISK, shutil.disk_usage(tempfile.gettempdir()).free)):
            raise ValueError(
                f"{self._source.path} at this image_size would hold {size:,} bytes, over the limit of {limit:,} in "
                f"{tempfile.gettempdir()}. Lower it, or use fewer pictures."
            )
        with tempfile.TemporaryFile() as file:
            return np.asarray(np.memmap(file, dtype, mode="w+", shape=shape))

    def _fitted(self, image: Image.Image) -> np.ndarray:
        if self._options.framing is not None and image.mode == "RGB":
            return np.asarray(self._options.framing(image))
        return np.asarray(ImageOps.fit(image, self._frame[::-1]))

    def read(self, file: str) -> np.ndarray:
        """The next picture, of shape (H, W, 3) in bytes, or (H, W) in floats."""
        with _opened(self._source, file) as opened:
            mend_planes(opened)
            has_band = has_fourth_band(opened) and self._options.transparency != "white"
            is_animated, own_side = getattr(opened, "is_animated", False), min(opened.size)
            is_cut = opened.mode in ("RGB", "RGBA") and ";16" in str(getattr(opened, "tile", ""))
            if self._options.framing is None:  # a large JPEG is decoded far faster at a smaller size
                opened.draft(None, (4 * max(self._frame),) * 2)
            image = upright(opened)
            if is_cut and 0 < np.asarray(image)[..., :3].max() < 16:
                raise ValueError("only the top 8 of its 16 bits of colour can be read, and they are nearly black")
            is_deep = image.mode.startswith(("I", "F"))
            picture = self._deep(deep_values(image, opened)) if is_deep else self._on_white(image)
        if has_band:
            with _opened(self._source, file) as opened:
                shift_bands(opened)
                self.fourth_bands[self._count] = self._fitted(upright(opened))[..., 2]
        self._note(image.size, own_side, is_animated)
        return picture

    def _on_white(self, image: Image.Image) -> np.ndarray:
        if image.has_transparency_data:
            image = image.convert("RGBA")
            if image.getchannel("A").histogram()[255] < image.width * image.height:
                self._see_through[self._count] = self._fitted(image)
            image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image)
        return self._fitted(image.convert("RGB"))

    def _deep(self, values: np.ndarray) -> np.ndarray:
        """Read a picture of more than 8 bits, which Pillow's convert() would clip."""
        low, high = float(values.min()), float(values.max())
        if not math.isfinite(low + high):
            raise ValueError("it holds NaN or infinity")
        self._low, self._high = min(self._low, low), max(self._high, high)
        self._is_whole &= values.dtype.kind != "f"
        return self._fitted(Image.fromarray(values.astype(np.float32))).clip(low, high)

    def _note(self, size: tuple[int, int], own_side: int, is_animated: bool) -> None:
        height, width = self._frame
        shape = "a square (--keep_shape)" if height == width else "the usual shape among them"
        self._seen.update(
            {
                f"were cropped to {shape}": round(size[0] / size[1] * height) != width,
                f"were resized to {height} x {width} (--image_size)": own_side != min(self._frame),
                "have several frames, of which the first was taken": is_animated,
            }
        )

    def append(self, picture: np.ndarray) -> None:
        number, self._count = self._count, self._count + 1
        if picture.ndim == 2:
            if self._pixels.dtype == np.uint8:
                shallow, self._pixels = (
                    self._pixels,
                    self._allocated(len(self._pixels), self._pixels.shape[1], np.dtype(np.float32)),
                )
                self._pixels[:number] = shallow[:number]
            self._pixels[number], self._is_deep[number] = picture, True
            return
        if self._pixels.shape[1] == 1 and not (picture == picture[..., :1]).all():
            grey, self._pixels = self._pixels, self._allocated(len(self._pixels), 3, self._pixels.dtype)
            self._pixels[:number] = grey[:number]
        self._pixels[number] = picture.transpose(2, 0, 1)[: self._pixels.shape[1]]

    def finish(self) -> tuple[np.ndarray, list[str]]:
        notes = [f"{count:,} pictures {what}." for what, count in self._seen.items() if count]
        pixels, is_deep = self._pixels[: self._count], self._is_deep[: self._count, None, None, None]
        if is_deep.any():
            black, white = grey_range(self._low, self._high, self._is_whole)
            pixels -= np.where(is_deep, black, 0).astype(np.float32)
            pixels /= np.where(is_deep, white - black, 255).astype(np.float32)
            notes.append(
                f"{is_deep.sum():,} pictures have more than 8 bits, with values from {self._low:g} to "
                f"{self._high:g}. Took {black:g} for black and {white:g} for white."
            )
        if self.fourth_bands:
            self._see_through.clear()
            pixels = self._with_alpha(pixels)
            pixels[:, 3] = 0
            for number, band in self.fourth_bands.items():
                pixels[number, 3] = band if pixels.dtype == np.uint8 else band / 255
            notes.append(f"{len(self.fourth_bands):,} pictures have a fourth band, which is kept as a channel.")
        elif keeps_transparency(len(self._see_through) / len(pixels), self._options):
            pixels = self._with_alpha(pixels)
        if self._see_through:
            fate = "is the fourth channel" if pixels.shape[1] == 4 else "became white"
            notes.append(f"{len(self._see_through):,} pictures have transparency, which {fate} (--transparency).")
        return pixels, notes

    def _with_alpha(self, pixels: np.ndarray) -> np.ndarray:
        opaque = 255 if pixels.dtype == np.uint8 else 1
        result = self._allocated(len(pixels), 4, pixels.dtype)
        result[:, :3], result[:, 3] = pixels, opaque
        for number, picture in self._see_through.items():
            visible = picture * (picture[..., 3:] > 0)  # programs store arbitrary colours in transparent pixels
            result[number] = visible.transpose(2, 0, 1) * (opaque / 255)
        return result
