"""What every reader of data sets takes and returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .data_settings import DataSettings

MAX_ENTRIES = 2**31  # numbers in one data set


@dataclass(kw_only=True)
class Options(DataSettings):
    """The user's settings, and those that the program adds."""

    image_size: int | None = None
    frame: tuple[int, int] | None = None  # the height and width of a trained model's images
    framing: Callable[[Any], Any] | None = None  # that model's own way of bringing a picture to its frame
    usual_size: int | None = None  # the shorter side without an image_size, unless the pictures are smaller
    keeps_size: bool = False  # if all pictures have the same
    progress: bool = False
    known_names: Sequence[str] = ()  # of a trained model's classes and groups, which need no protection


class Split(NamedTuple):
    inputs: np.ndarray
    labels: np.ndarray | None = None
    groups: np.ndarray | None = None


class Column(NamedTuple):
    """A table's column: numbers, or text with one input for each of its `categories`."""

    name: str
    categories: list[str] | None = None


@dataclass
class Reading:
    """What a reader found.

    Attributes:
        splits: the training samples, and any for testing.
        notes: what was assumed or skipped.
        is_pictures: whether the values are grey levels, and so have no units of their own.
        is_framed: whether the images have their final size and channels already.
        has_opacity: whether a fourth channel is that, and not a band of its own.
        class_names, group_names: if the labels or groups are numbers that stand for them.
    """

    splits: list[Split]
    notes: list[str] = field(default_factory=list)
    is_pictures: bool = False
    is_framed: bool = False
    has_opacity: bool = True
    class_names: list[str] | None = None
    group_names: list[str] | None = None
    columns: list[Column] | None = None


def check_size(subject: object, entries: int, remedy: str) -> None:
    if entries > MAX_ENTRIES:
        raise ValueError(f"{subject} would hold {entries:,} numbers, over the limit of {MAX_ENTRIES:,}. {remedy}")


def grey_range(low: float, high: float, is_whole: bool) -> tuple[float, float]:
    """Black and white for pictures with these extremes: the first usual depth that holds them, or else they."""
    whites = (255, 4095, 65535) if is_whole else (1, 255, 4095, 65535)
    white = next((white for white in whites if high <= white), None)
    return (0, white) if low >= 0 and white is not None else (low, high if high > low else low + 1)
