"""A table as named columns of cells, before anything is known of what they hold."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ...._runtime import checks
from ..._data.text.cells import DECIMAL_MARKS, Exact, NumberReader, is_number
from ..._data.text.grid import place_of
from ..._data.text.strings import listed, tidied


@dataclass
class Dialect:
    """How a text file was laid out, so that another can be written like it.

    Attributes:
        spaced_names, spaced_cells: the columns in which a space follows the delimiter.
    """

    delimiter: str = ","
    line_end: str = "\n"
    encoding: str = "utf-8"
    has_header: bool = True
    spaced_names: list[str] = field(default_factory=list)
    spaced_cells: list[str] = field(default_factory=list)


@dataclass
class Sheet:
    """A table's cells, column by column.

    Attributes:
        columns: text if they come from a text file or a workbook, and otherwise of any dtype.
        rows, positions: the place of each row and column in the file.
        labels: a DataFrame's own names for the columns, which may be numbers. Files of text have none.
        index: the levels of a DataFrame's index in which values recur, as a person's id would.
        problems: all that stands in the way, so that one message can name it.
    """

    source: str
    names: list[str]
    columns: list[pd.Series]
    rows: np.ndarray
    positions: list[int]
    dialect: Dialect = field(default_factory=Dialect)
    labels: list[Any] | None = None
    is_workbook: bool = False
    notes: list[str] = field(default_factory=list)
    problems: list[str] = field(default_factory=list)
    index: dict[str, pd.Series] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for number in reversed(range(len(self.names))):  # a join may have given one column twice
            first = self.names.index(self.names[number])
            if first < number and self.names[number] and self.columns[number].equals(self.columns[first]):
                self.notes.append(f"The column {self.names[number]!r} is there twice, and was read once.")
                for each in self.names, self.columns, self.positions, self.labels or [None] * len(self.names):
                    del each[number]
        for name, count in Counter(filter(None, self.names)).items():
            if count > 1:
                self.problems.append(f"{count} columns are named {name!r}. Rename them.")

    def place(self, row: int, column: int) -> str:
        if self.labels is not None:
            return f"row {self.rows[row]}"
        return place_of(int(self.rows[row]), self.positions[column])

    def distinct(self, column: int) -> tuple[list[str], np.ndarray]:
        """A column's different cells as text, in the order of their first rows, and each row's place among them."""
        cells = without_arrow(self.columns[column])
        if cells.dtype == object and pd.api.types.infer_dtype(cells) != "string":
            cells = pd.Series([_text(cell) for cell in cells], dtype=object)
        codes, values = pd.factorize(cells, use_na_sentinel=False)
        if getattr(values.dtype, "numpy_dtype", values.dtype) == np.float32:  # with the digits that it shows
            return [_text(float(str(value))) for value in values.to_numpy(np.float32, na_value=np.nan)], codes
        return [_text(value) for value in values.tolist()], codes

    def number_reader(self, columns: Iterable[int], decimal: str | None) -> NumberReader:
        """A reader of numbers, with one decimal mark for all of these columns."""

        def marked_numbers() -> Iterator[str]:
            texts = [self.columns[number] for number in columns if self.columns[number].dtype.kind in "OU"]
            for rows in slice(100), slice(100, None):
                for cells in texts:
                    some = cells[rows].unique() if isinstance(cells.dtype, pd.StringDtype) else cells[rows]
                    marked = (cell for cell in some.tolist() if isinstance(cell, str))
                    yield from (cell for cell in marked if ("." in cell or "," in cell) and is_number(cell))

        return NumberReader(marked_numbers(), self.dialect.delimiter, DECIMAL_MARKS[decimal])

    def keep_rows(self, is_kept: np.ndarray) -> None:
        self.columns = [column[is_kept].reset_index(drop=True) for column in self.columns]
        self.index = {name: level[is_kept].reset_index(drop=True) for name, level in self.index.items()}
        self.rows = self.rows[is_kept]

    def drop_incomplete(self, is_dropped: np.ndarray) -> None:
        if is_dropped.all():
            self.problems.append("every row lacks a value. Pass --missing fill, or skip columns with --ignore.")
            self.refuse_problems()
        if is_dropped.any():
            first = self.rows[is_dropped][0]
            self.notes.append(f"Skipped {is_dropped.sum():,} rows that lack a value; the first is row {first}.")
            self.keep_rows(~is_dropped)

    def find(self, purpose: str, name: str | None) -> int | None:
        """The number of a column that the user has named."""
        if name is None or (name == "none" and purpose in ("--label", "--group")):
            return None
        try:
            return column_number(self.names, name, purpose)
        except ValueError as error:
            self.problems.append(f"it has {error}")
            return None

    def ignored(self, ignore: str | None) -> list[int]:
        names = [] if not ignore else [ignore] if ignore in self.names else ignore.split(",")
        if names:
            self.notes.append(f"Skipped the columns {listed(names)}, as asked.")
        found = (self.find("--ignore", name) for name in names)
        return [number for number in found if number is not None]

    def refuse_problems(self) -> None:
        if len(self.problems) == 1:
            raise ValueError(f"{self.source}: {self.problems[0]}")
        if self.problems:
            raise ValueError("\n  ".join([f"{self.source} has {len(self.problems)} problems:", *self.problems]))


def without_arrow(column: pd.Series) -> pd.Series:
    """Convert Arrow's dictionary, time and nested dtypes to pandas' own, which support more operations."""
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    kind = column.dtype.pyarrow_dtype
    if pa.types.is_dictionary(kind) or pa.types.is_timestamp(kind) or pa.types.is_duration(kind):
        return pa.array(column).to_pandas()
    if pa.types.is_nested(kind) or pa.types.is_temporal(kind) or pa.types.is_null(kind):
        return pd.Series(pa.array(column).to_pylist(), dtype=object)
    return column


def _text(value: Any) -> str:
    if isinstance(value, str):
        return value
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    return Exact(value) if isinstance(value, Real | Decimal) and not isinstance(value, bool) else str(value)


def column_number(names: Iterable[str], name: str, purpose: str) -> int:
    """Case and the form of accents count only where they must. The error is the rest of a sentence."""
    names = list(names)
    matches = [number for number, each in enumerate(names) if each == name]
    matches = matches or [number for number, each in enumerate(names) if tidied(each).lower() == tidied(name).lower()]
    if len(matches) != 1:
        hint = checks.suggestion(name, names)
        raise ValueError(f"no column {name!r} for {purpose}.{hint} Its columns are {listed(names, 40)}.")
    return matches[0]


def sheet_of_frame(frame: pd.DataFrame, source: str) -> Sheet:
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"A table is a pandas DataFrame, not {type(frame).__name__}. Try pandas.DataFrame(data).")
    labels = frame.columns.tolist()
    if not all(isinstance(label, str | int | float) for label in labels):
        raise ValueError(f"{source} has columns whose names are neither text nor numbers. Rename them.")
    if len(frame) < 2 or not labels:
        raise ValueError(f"{source} has {len(frame)} rows and {len(labels)} columns. Give one row for each sample.")
    positions = list(range(len(labels)))
    columns = [frame.iloc[:, number].reset_index(drop=True) for number in positions]
    sheet = Sheet(source, list(map(str, labels)), columns, np.arange(len(frame)), positions, labels=labels)
    for number, name in enumerate(frame.index.names):
        if not (level := frame.index.get_level_values(number)).is_unique:
            sheet.index["index" if name is None else str(name)] = pd.Series(level)
    if any(frame.index.names):
        sheet.notes.append("The index is left out. To learn it too, call reset_index() first.")
    return sheet
