"""The settings that users give to `load_data`, or to a trainer."""

import dataclasses
import os
import zipfile
from dataclasses import dataclass
from typing import Literal

from ..._runtime import checks
from .endings import is_idx, is_picture

DATA_DIR = "~/.cache/torch-vrhalpern"


@dataclass(kw_only=True)
class DataSettings:
    """What decides between the readings of a data set.

    Args:
        label: The column of a table, or key of a .npz file, that holds the classes. For pictures, it is a column of a
            table of file names beside them. Give none to ignore labels.
        group: The column or key that holds each sample's group. A classifier then trains for its worst group. By
            default the worst-group model takes the classes as the groups.
        ignore: The columns of a table to leave out, separated by commas.
        missing: What to do with a table's missing values. Either drop those rows, or fill in the column's median.
            Without this setting, a GAN learns where values are missing.
        header: Whether a table's first row holds the column names. By default that is detected.
        sheet: The sheet of a workbook, or the table in a zip file, if there are several.
        encoding: The text encoding of a CSV file, such as cp1251 or shift_jis. By default it is detected.
        decimal: A table's decimal mark, point or comma, if the file is ambiguous.
        dates: Whether a table's dates such as 01/02/2024 are day-first or month-first, if the file is ambiguous.
        person: The column whose values show which rows of a table belong to one person, or none if each row is another
            person. By default it is inferred.
        protect: Keep what fewer than five people of a table hold, and its personal columns, out of all that is written.
            On by default.
        unprotected: The columns of a table that are not protected, separated by commas.
        layout: What the top folders of a tree of pictures are, classes or splits. With flat, there are no labels.
        subset: The data set to use from a folder of IDX files that holds several.
        keep_shape: Keep the images' usual aspect ratio, with image_size as the shorter side, and do not crop them to a
            square. On by default if nearly all have one shape and image_size is not given.
        transparency: Either keep, as a fourth channel, or white, which composites the images over white. By default it
            is kept if over a tenth of the images have any.
    """

    label: str | None = None
    group: str | None = None
    ignore: str | None = None
    missing: Literal["drop", "fill"] | None = None
    header: bool | None = None
    sheet: str | None = None
    decimal: Literal["point", "comma"] | None = None
    layout: Literal["classes", "splits", "flat"] | None = None
    subset: str | None = None
    encoding: str | None = None
    person: str | None = None
    protect: bool | None = None
    unprotected: str | None = None
    dates: Literal["day-first", "month-first"] | None = None
    keep_shape: bool | None = None
    transparency: Literal["keep", "white"] | None = None

    def __post_init__(self) -> None:
        try:
            "".encode(self.encoding or "utf-8")
        except LookupError:
            raise ValueError(
                f"encoding is {self.encoding!r}. Give one that Python knows, such as utf-8 or cp1251."
            ) from None
        checks.one_of("missing", self.missing, (None, "drop", "fill"))
        checks.one_of("decimal", self.decimal, (None, "point", "comma"))
        checks.one_of("dates", self.dates, (None, "day-first", "month-first"))
        checks.one_of("layout", self.layout, (None, "classes", "splits", "flat"))
        checks.one_of("transparency", self.transparency, (None, "keep", "white"))


@dataclass(kw_only=True)
class DataSource(DataSettings):
    """A data set's name or path, with all that decides how it is read."""

    data: str
    data_dir: str = DATA_DIR
    image_size: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.image_size is not None:
            checks.count("image_size", self.image_size)
            checks.at_most("image_size", self.image_size, 4096)


TABLE_ENDINGS = (".csv", ".tsv", ".txt", ".data", ".xlsx", ".xlsm", ".xls", ".parquet", ".pq", ".gz", ".zip")
TABLE_NAMES = ("diabetes",)
SMALL_NAMES = ("digits", "ring")
FRAME = "a DataFrame"  # stands for the data in the config of a run that began in memory
DATASET = "a Dataset"  # the same, for a torch Dataset or tensors


def is_table(source: str) -> bool:
    """Whether the name or path that was given as data stands for a table."""
    has_ending = os.fspath(source).lower().endswith(TABLE_ENDINGS)
    return source in (*TABLE_NAMES, FRAME) or (has_ending and not is_like_a_folder(source))


def is_like_a_folder(source: str) -> bool:
    """Whether it is a folder, or a zip archive with IDX files or with more pictures than tables."""
    path = os.path.expanduser(source)
    if os.path.isdir(path) or not path.lower().endswith(".zip"):
        return os.path.isdir(path)
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if not os.path.basename(name).startswith(".")]
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):  # which the reader of tables explains
        return False
    tables = sum(name.lower().endswith(TABLE_ENDINGS) and not name.lower().endswith(".txt") for name in names)
    return any(map(is_idx, names)) or sum(map(is_picture, names)) > max(1, tables)


DATA_SETTINGS = [each.name for each in dataclasses.fields(DataSettings)]
