"""The cells of a CSV file or a workbook's sheet, as text, with their places in the file."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .strings import decode, is_unicode

MAX_CELLS = 25_000_000
MAX_CSV_BYTES = 256 * 2**20


class Row(NamedTuple):
    number: int
    cells: list[str]


@dataclass
class Grid:
    """Rows of equal length. Those without any cell, and such columns, are left out.

    Attributes:
        positions: each column's place in the file.
        lengths: row number -> how many cells the row had in a text file.
        notes: what was assumed or skipped.
    """

    rows: list[Row]
    delimiter: str = ""
    notes: list[str] = field(default_factory=list)
    positions: list[int] = field(default_factory=list)
    lengths: dict[int, int] = field(default_factory=dict)

    def drop_title(self) -> None:
        title = self.rows.pop(0)
        self.notes.append(f"Skipped row {title.number} as a title: {next(filter(None, title.cells))[:60]!r}.")

    def trim(self) -> None:
        """Make the rows equally long. Call it once, after titles are dropped."""
        self.lengths = {row.number: len(row.cells) for row in self.rows} if self.delimiter else {}
        self.positions = sorted({column for row in self.rows for column, cell in enumerate(row.cells) if cell})
        if len(self.positions) * len(self.rows) > MAX_CELLS + 2**16:
            raise ValueError(f"it is over the limit of {MAX_CELLS:,} cells. Use a smaller table.")
        for row in self.rows:
            row.cells[:] = [row.cells[c] if c < len(row.cells) else "" for c in self.positions]

    def place(self, row: Row, column: int) -> str:
        position = self.positions[column]
        return f"cell {_column_name(position)}{row.number} (row {row.number}, column {position + 1})"


def _column_name(position: int) -> str:
    rest, letter = divmod(position, 26)
    return (_column_name(rest - 1) if rest else "") + chr(ord("A") + letter)


def read_grid(path: Path, sheet: str | None = None) -> Grid:
    """Raises ValueError with the rest of a sentence that begins with the file's name."""
    with path.open("rb") as file:
        start = file.read(8)
        if start.startswith(b"PK\x03\x04"):
            from .workbooks import read_sheet

            rows, notes = read_sheet(path, sheet)
            return Grid(_filled(rows), notes=notes)
        if start.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b")) or path.suffix.lower() in (".xlsx", ".xlsm"):
            raise ValueError("it is compressed, damaged, encrypted or an old workbook. Save it as .xlsx or CSV.")
        file.seek(0)
        if path.stat().st_size > MAX_CSV_BYTES or _separators(file) > MAX_CELLS + 2**16:
            raise ValueError(
                f"it is over the limit of {MAX_CELLS:,} cells or {MAX_CSV_BYTES // 2**20} MiB. Use a smaller table, "
                "or the library from Python, which has no limit."
            )
    data = path.read_bytes()
    notes = [] if is_unicode(data) else ["Bytes that are not Unicode were read as Windows-1252."]
    try:
        return _from_text(decode(data, fallback="cp1252"), notes)  # numbers read the same in every code page
    except csv.Error as error:
        raise ValueError(f"it is not readable as CSV ({error}). Look for a quote that is not closed.") from None


def _filled(rows: Iterable[list[str]]) -> list[Row]:
    return [Row(number, row) for number, row in enumerate(rows, 1) if any(row)]


def _separators(file: io.BufferedReader) -> int:
    """About how many cells the file has, from one streaming pass."""
    counts = np.zeros(256, np.int64)
    while chunk := file.read(2**22):
        counts += np.bincount(np.frombuffer(chunk, np.uint8), minlength=256)
    lines = max(counts[10], counts[13])
    return int(lines + next((counts[ord(mark)] for mark in "\t;|, " if counts[ord(mark)] >= max(lines // 2, 1)), 0))


def _delimiter(lines: list[str]) -> str:
    """The candidate that splits the rows most evenly. In a tie a comma comes last, as it may be a decimal mark."""
    filled = [line for line in lines if line.strip()]
    sample = [re.sub(r'"[^"]*"|\([^()\t]*\)', "x", line).strip(" ") for line in filled[:10] + filled[10:][-40:]]
    splits = {mark: [line.count(mark) for line in sample if mark in line.rstrip("\t")] for mark in "\t;|,"}
    evenness = {mark: max(Counter(n).values()) for mark, n in splits.items() if 2 * len(n) >= len(sample) > 0}
    if evenness:
        return max(evenness, key=evenness.__getitem__)
    return " " if all(len(line.split()) > 1 for line in sample[-2:]) else ","


def _from_text(text: str, notes: list[str]) -> Grid:
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):
        lines[0] = ""
    comments = [number for number, line in enumerate(lines) if re.match(r"#( |$)", line)]
    for number in comments:
        lines[number] = ""
    if comments:
        notes.append(f"Skipped {len(comments)} lines that begin with '# '; the first is line {comments[0] + 1}.")
    delimiter = declared[1] if declared else _delimiter(lines)
    reader = csv.reader((line.strip(" ") + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows = _filled([cell.strip() for cell in row] for row in reader)
    if rows and text.count('"') % 2 and "\n" in rows[-1].cells[-1]:
        raise ValueError(f"row {rows[-1].number} opens a quote that is never closed. Close or remove it.")
    return Grid(rows, delimiter, notes)
