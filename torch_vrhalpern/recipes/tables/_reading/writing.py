"""Fields as a file: CSV in a given dialect, a workbook, or Parquet."""

import csv
import dataclasses
import datetime
import io
from collections.abc import Iterable, Sequence
from decimal import Decimal
from typing import IO

import numpy as np
import pandas as pd

from ..._data.text.cells import as_text
from .fields import Field, TextForm
from .sheet import Dialect

MOST_ROWS_IN_A_WORKBOOK = 1_048_575
_CELL_TYPES = (int, float, np.number, Decimal, datetime.date, datetime.time, datetime.timedelta)
_LAST_IN_A_WORKBOOK = datetime.datetime(9999, 12, 31, 23, 59, 59, 999_000)
_AT_A_TIME = 100_000  # rows


def write_csv(file: IO[bytes], fields: Sequence[Field], dialect: Dialect) -> None:
    fields = list(map(_as_text, fields))
    text = io.TextIOWrapper(file, _encoding(fields, dialect), errors="backslashreplace", newline="")
    writer = csv.writer(text, delimiter=dialect.delimiter, lineterminator=dialect.line_end)
    if dialect.has_header:
        writer.writerow(" " * (field.name in dialect.spaced_names) + as_text(field.name) for field in fields)
    for start in range(0, len(fields[0].values), _AT_A_TIME):
        columns = []
        for name, form, values in fields:
            cells = form.spell(values[start : start + _AT_A_TIME])
            columns.append((" " + cells if name in dialect.spaced_cells else cells).tolist())
        writer.writerows(zip(*columns))
    text.detach()


def _as_text(field: Field) -> Field:
    form = field.form
    if isinstance(form, TextForm):
        return field._replace(form=TextForm(list(map(as_text, form.names))))
    return field._replace(form=dataclasses.replace(form, gap=as_text(form.gap)))


def _encoding(fields: Iterable[Field], dialect: Dialect) -> str:
    """The dialect's, unless it lacks some letters, as those of an invented name."""
    try:
        for field in fields:
            "".join([field.name, field.form.gap, *getattr(field.form, "names", ())]).encode(dialect.encoding)
    except UnicodeError:
        return "utf-8" if dialect.encoding == "ascii" else "utf-8-sig"
    return dialect.encoding


def write_workbook(file: IO[bytes], frame: pd.DataFrame) -> None:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE

    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell_of(value: object) -> object:
        if pd.isna(value):
            return None
        if isinstance(value, datetime.datetime) and value.tzinfo is None:
            return min(value, _LAST_IN_A_WORKBOOK)
        if isinstance(value, int | np.integer) and abs(int(value)) >= 10**15:  # a cell would lose its last digits
            value = str(value)
        if isinstance(value, _CELL_TYPES) and getattr(value, "tzinfo", None) is None:
            return value
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("", str(value)))
        cell.data_type = "s"  # also if it begins like a formula
        return cell

    sheet.append(list(map(cell_of, frame.columns)))
    for row in frame.itertuples(index=False, name=None):
        sheet.append(list(map(cell_of, row)))
    book.save(file)
