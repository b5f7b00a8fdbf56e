"""The settings that users give to `load_data`, or to a trainer."""

import dataclasses
import os
import zipfile
from dataclasses import dataclass
from typing import Literal

from .._runtime import checks
from .pictures.endings import is_idx, is_picture


@dataclass(kw_only=True)
class DataSettings:
    """What decides between the readings of a data set.

    Args:
        label: This column of a table, or key of a .npz file, holds the classes. For pictures it is a column of a table
            of file names that lies beside them. With none, labels are not used.
        group: This column or key holds each sample's group. A classifier then trains for its worst group. The
            worst-group model takes the classes as the groups by default.
        ignore: These columns of a table are left out. Separate them with commas.
        missing: For a table with gaps, drop skips those rows, and fill takes the column's median. Without it, a GAN
            learns the gaps.
        header: This says whether a table's first row holds the columns' names. By default that is detected.
        sheet: This chooses the sheet of a workbook, or the table in a zip file, if there are several.
        decimal: This is a table's decimal mark, point or comma, if the file leaves it open.
        dates: A table's dates such as 01/02/2024 are day-first or month-first, if the file leaves it open.
        layout: The top folders of a tree of pictures are classes or splits. With flat, there are no labels.
        subset: This chooses the data set in a folder of IDX files that holds several.
        keep_shape: Images keep the shape that is usual among them, and image_size is their shorter side. By default
            they do if nearly all have one shape and image_size is not given. Otherwise they are cropped to a square.
        transparency: With keep it is a fourth channel, and with white the images are laid on white. By default it is
            kept if over a tenth of them have any.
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
    dates: Literal["day-first", "month-first"] | None = None
    keep_shape: bool | None = None
    transparency: Literal["keep", "white"] | None = None

    def __post_init__(self) -> None:
        checks.one_of("missing", self.missing, (None, "drop", "fill"))
        checks.one_of("decimal", self.decimal, (None, "point", "comma"))
        checks.one_of("dates", self.dates, (None, "day-first", "month-first"))
        checks.one_of("layout", self.layout, (None, "classes", "splits", "flat"))
        checks.one_of("transparency", self.transparency, (None, "keep", "white"))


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
