"""Reading a payoff matrix from .npy, or from CSV as spreadsheets save it."""

import csv
import io
import re
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

import numpy as np

from .arrays import read_npy
from .cells import NumberReader, looks_numeric
from .text import decode

MAX_ENTRIES = 25_000_000
MAX_CSV_BYTES = 256 * 2**20
LABELS = ("auto", "none", "rows", "columns", "both")
_TOTAL = re.compile(r"(grand )?(total|totals|sum|summe|gesamt)\s*:?", re.IGNORECASE)

Row = tuple[int, list[str]]
"""A row's number in the file, and its cells."""


@dataclass(frozen=True)
class Table:
    values: np.ndarray
    row_labels: list[str] | None = None
    column_labels: list[str] | None = None


def read_matrix(path: Path, labels: str = "auto", decimal: str | None = None) -> Table:
    """`labels` says whether rows and columns have names, and `decimal` is "." or ","; both are detected if clear."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. Give the path of a .csv or .npy file.")
    with path.open("rb") as file:
        start = file.read(8)
        file.seek(0)
        if start.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy":
            values = read_npy(file, path, MAX_ENTRIES)
            return Table(values[None] if values.ndim == 1 else values)
        if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
            raise ValueError(f"{path} is a workbook or an archive. Save the sheet as CSV, or the array as .npy.")
        if path.stat().st_size > MAX_CSV_BYTES or _separators(file) > MAX_ENTRIES + 2**16:
            raise ValueError(
                f"{path} is over the limit of {MAX_ENTRIES:,} entries or {MAX_CSV_BYTES // 2**20} MiB. "
                "Call solve(MatrixGame(A)) from Python, which has no limit."
            )
        file.seek(0)
        text = decode(file.read(), fallback="cp1252")  # numbers read the same in every code page
    try:
        return _parse(text, labels, decimal)
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{path}: {error}") from None


def _separators(file: io.BufferedReader) -> int:
    """About how many cells the file has, from one streaming pass."""
    counts = np.zeros(256, np.int64)
    while chunk := file.read(2**22):
        counts += np.bincount(np.frombuffer(chunk, np.uint8), minlength=256)
    lines = max(counts[10], counts[13])
    return int(lines + next((counts[ord(mark)] for mark in "\t;|, " if counts[ord(mark)] >= max(lines // 2, 1)), 0))


def _delimiter(lines: list[str]) -> str:
    """The first candidate that splits most rows. A comma comes late, as it may be a decimal mark."""
    sample = [re.sub(r'"[^"]*"', "", line).strip(" ") for line in lines if line.strip()][-50:]
    for mark in "\t;|,":
        if 2 * sum(mark in line.rstrip("\t") for line in sample) >= len(sample) > 0:
            return mark
    return " " if all(len(line.split()) > 1 for line in sample[-2:]) else ","


def _rows(text: str) -> tuple[list[Row], list[int], str]:
    """The rows that hold anything, cut to the columns that do; those columns' positions; and the delimiter."""
    lines = ["" if re.match(r"#( |$)", line) else line for line in text.split("\n")]
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):
        delimiter, lines[0] = declared[1], ""
    else:
        delimiter = _delimiter(lines)
    source = (line.strip(" ") + "\n" for line in lines)
    cells = ([cell.strip() for cell in row] for row in csv.reader(source, delimiter=delimiter, skipinitialspace=True))
    rows = [(number, row) for number, row in enumerate(cells, 1) if any(row)]
    while len(rows) > 1 and _is_title(rows[0][1], rows[-1][1]):
        del rows[0]
    used = sorted({column for _, row in rows for column, cell in enumerate(row) if cell})
    return [(number, [row[c] if c < len(row) else "" for c in used]) for number, row in rows], used, delimiter


def _is_title(row: list[str], last: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    if any(map(looks_numeric, filled)):
        return False
    width = sum(map(bool, last))
    return (
        (len(filled) == 1 and width > 2) or len(filled) < width - 1 or (len(filled) == 1 and bool(row[0]) and width > 1)
    )


def _counts_up(cells: list[str], least: int) -> bool:
    if len(cells) < least or not all(cell.isdecimal() for cell in cells):
        return False
    return all(int(after) == int(before) + 1 for before, after in pairwise(cells))


def _detect_labels(rows: list[Row]) -> tuple[bool, bool]:
    """Whether the first column names the rows, and the first row the columns."""
    corner, *top = rows[0][1]
    side = [row[0] for _, row in rows[1:]]
    words_on_top = bool(top) and not any(looks_numeric(cell) or not cell for cell in top)
    words_at_side = bool(side) and not any(looks_numeric(cell) or not cell for cell in side)
    if not top:
        return False, bool(side) and not looks_numeric(corner)
    if not side:
        return not looks_numeric(corner) and bool(corner), False
    if not corner and (words_on_top or words_at_side or (_counts_up(top, 1) and _counts_up(side, 1))):
        return True, True
    if looks_numeric(corner):
        unclear = corner == "0" and _counts_up(rows[0][1], 3) and not _counts_up([corner, *side], 2)
    elif words_on_top != words_at_side:
        unclear = _counts_up(side, 3) if words_on_top else _counts_up(top, 3)
    else:
        return words_at_side, words_on_top
    if unclear:
        raise ValueError(
            f"the first {'column' if words_on_top else 'row'} counts upward, so it may hold labels or payoffs. "
            "Say which have labels with --labels none, rows, columns or both."
        )
    named = not looks_numeric(corner)
    return named and words_at_side, named and words_on_top


def _column_name(position: int) -> str:
    rest, letter = divmod(position, 26)
    return (_column_name(rest - 1) if rest else "") + chr(ord("A") + letter)


def _parse(text: str, labels: str, decimal: str | None) -> Table:
    rows, positions, delimiter = _rows(text)
    if not rows:
        raise ValueError("there are no numbers in it. Give one line of payoffs for each row of the matrix.")
    given = labels in ("rows", "both"), labels in ("columns", "both")
    header = rows[0][1]
    if len(rows) > 1 and not header[-1] and all(header[:-1]) and not any(map(looks_numeric, header)):
        rows[0] = rows[0][0], ["", *header[:-1]]  # R writes no cell above the row names
    side, top = map(int, _detect_labels(rows) if labels == "auto" else given)
    column_labels = rows[0][1][side:] if top else None
    row_labels = [row[0] for _, row in rows[top:]] if side else None
    for name in (*(row_labels or ())[-1:], *(column_labels or ())[-1:]):
        if _TOTAL.fullmatch(name):
            raise ValueError(f"{name!r} looks like a total and not a strategy. Delete or rename it.")
    body = [(number, row[side:]) for number, row in rows[top:]]
    if not body or not body[0][1]:
        raise ValueError("it has labels and no payoffs. Add the numbers, or pass --labels none.")
    reader = NumberReader((cell for _, row in body for cell in row), delimiter, decimal)
    values = np.empty((len(body), len(body[0][1])))
    for index, (number, row) in enumerate(body):
        for column, cell in enumerate(row):
            try:
                values[index, column] = reader.read(cell)
            except ValueError as error:
                position = positions[column + side]
                place = f"cell {_column_name(position)}{number} (row {number}, column {position + 1})"
                raise ValueError(f"{place} {error}") from None
    return Table(values, row_labels, column_labels)
