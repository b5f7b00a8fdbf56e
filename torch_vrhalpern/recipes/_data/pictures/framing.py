"""The height and width that images are given, and whether they keep their transparency."""

import math
import statistics
from collections.abc import Sequence

from ..reading import Options

DEFAULT_SIZE = 32
_LONGEST_BY_DEFAULT, _LONGEST_KEPT = 128, 512
_ALIKE = 1.1  # shapes are, if their ratios of width to height differ by less than this factor
_MOST = 0.9  # of the pictures


class NoOwnSize(ValueError):
    """The pictures have no one size of their own, other than the default."""


def frame_for(shapes: Sequence[tuple[int, int]], options: Options) -> tuple[int, int]:
    """The shape to which images of these heights and widths are resized."""
    if options.frame is not None:
        return options.frame
    if options.keeps_size:
        if len(set(shapes)) != 1 or max(shapes[0]) > _LONGEST_KEPT or min(shapes[0]) == DEFAULT_SIZE:
            raise NoOwnSize
        return shapes[0]
    size = options.image_size or options.usual_size or DEFAULT_SIZE
    if options.image_size is None and shapes:
        size = max(DEFAULT_SIZE, min(size, statistics.median_low(map(min, shapes))))
    if not shapes or not may_keep_shape(options):
        return size, size
    ratios = [width / height for height, width in shapes]
    usual = statistics.median_low(ratios)
    stretch = max(usual, 1 / usual)
    are_alike = sum(1 / _ALIKE < ratio / usual < _ALIKE for ratio in ratios) >= _MOST * len(ratios)
    if options.keep_shape is None and (not are_alike or stretch < _ALIKE):
        return size, size
    if options.image_size is None:
        size = max(1, min(size, math.floor(_LONGEST_BY_DEFAULT / stretch)))
    return (size, round(size * stretch)) if usual > 1 else (round(size * stretch), size)


def may_keep_shape(options: Options) -> bool:
    if options.keep_shape is not None:
        return options.keep_shape
    return options.image_size is None


def keeps_transparency(share: float, options: Options) -> bool:
    """Whether to keep an alpha channel, if `share` of the images have one. A few among photographs are not worth it."""
    if options.transparency is not None:
        return options.transparency == "keep"
    return share > 1 - _MOST
