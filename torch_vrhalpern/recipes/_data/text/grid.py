"""The cells of a CSV file or a workbook's sheet, as text, with their places in the file."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, NamedTuple

from ...._runtime.extras import require_tables
from .strings import decode, encoding_of

MAX_CELLS = 25_000_000
MAX_CSV_BYTES = 256 * 2**20
ZIP, GZIP = b"PK\x03\x04", b"\x1f\x8b"  # how such files begin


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
        self.notes.append(title_note(self.rows.pop(0)))

    def trim(self) -> None:
        """Make the rows equally long. Call it once, after titles are dropped."""
        self.lengths = {row.number: len(row.cells) for row in self.rows} if self.delimiter else {}
        self.positions = sorted({column for row in self.rows for column, cell in enumerate(row.cells) if cell})
        if len(self.positions) * len(self.rows) > MAX_CELLS + 2**16:
            raise ValueError(f"it is over the limit of {MAX_CELLS:,} cells. Use a smaller table.")
        for row in self.rows:
            row.cells[:] = [row.cells[c] if c < len(row.cells) else "" for c in self.positions]

    def move_last_column_first(self) -> None:
        self.positions.insert(0, self.positions.pop())
        for row in self.rows:
            row.cells.insert(0, row.cells.pop())

    def place(self, row: Row, column: int) -> str:
        return place_of(row.number, self.positions[column])


class Stream(NamedTuple):
    """A file's rows that are not empty, as they are parsed.

    Attributes:
        delimiter: empty for a workbook.
        first_lines: of a text file, as they were typed.
    """

    rows: Iterator[Row]
    notes: list[str]
    delimiter: str = ""
    first_lines: Sequence[str] = ()
    encoding: str = "utf-8"


def title_note(title: Row) -> str:
    return f"Skipped row {title.number} as a title."


def place_of(row: int, position: int) -> str:
    return f"cell {_column_name(position)}{row} (row {row}, column {position + 1})"


def _column_name(position: int) -> str:
    rest, letter = divmod(position, 26)
    return (_column_name(rest - 1) if rest else "") + chr(ord("A") + letter)


def read_grid(path: Path, sheet: str | None = None) -> Grid:
    """Raises ValueError with the rest of a sentence that begins with the file's name."""
    remedy = "Use a smaller table, or give MatrixGame an array in Python."
    with path.open("rb") as file:
        stream = stream_rows(within_limit(file, remedy), path.name, sheet, remedy)
    return Grid(list(stream.rows), stream.delimiter, stream.notes)


def within_limit(file: IO[bytes] | io.BufferedIOBase, remedy: str) -> bytes:
    """The content. No more than the limit is ever read, whatever an archive says of its size."""
    data = file.read(MAX_CSV_BYTES + 1)
    if len(data) > MAX_CSV_BYTES:
        raise ValueError(f"it is over the limit of {MAX_CSV_BYTES // 2**20} MiB. {remedy}")
    return data


def stream_rows(data: bytes, name: str, sheet: str | None, remedy: str, encoding: str | None = None) -> Stream:
    """`remedy` is for a file with too many cells."""
    if data.startswith(ZIP):
        require_tables()
        from .workbooks import read_sheet

        rows, notes = read_sheet(data, sheet)
        return Stream(_filled(rows), notes)
    if data.startswith((b"\xd0\xcf\x11\xe0", GZIP)) or name.lower().endswith((".xlsx", ".xlsm")):
        raise ValueError("it is compressed, damaged, encrypted or an old workbook. Save it as .xlsx or CSV.")
    if _separators(data) > MAX_CELLS + 2**16:
        raise ValueError(f"it is over the limit of {MAX_CELLS:,} cells. {remedy}")
    found = encoding or encoding_of(data)
    notes = [] if encoding or found.startswith(("utf", "ascii")) else [f"Read the text as {found} (--encoding)."]
    try:
        return _from_text(decode(data, found), notes)._replace(encoding=found)
    except UnicodeError as error:
        raise ValueError(f"it is not text in {found} ({error}). Name its encoding with --encoding.") from None


def _filled(rows: Iterable[list[str]]) -> Iterator[Row]:
    return (Row(number, row) for number, row in enumerate(rows, 1) if any(row))


def _separators(data: bytes) -> int:
    """About how many cells the file has."""
    lines = max(data.count(b"\n"), data.count(b"\r"))
    counts = (data.count(mark) for mark in b"\t;|, ")
    return lines + next((count for count in counts if count >= max(lines // 2, 1)), 0)


def _delimiter(lines: list[str]) -> str:
    """The candidate that splits the rows most evenly. In a tie a comma comes last, as it may be a decimal mark."""
    filled = [line for line in lines if line.strip()]
    sample = [re.sub(r'"[^"]*"|\([^()\t]*\)', "x", line).strip(" ") for line in filled[:10] + filled[10:][-40:]]
    splits = {mark: [line.count(mark) for line in sample if mark in line.rstrip("\t")] for mark in "\t;|,"}
    evenness = {mark: max(Counter(n).values()) for mark, n in splits.items() if 2 * len(n) >= len(sample) > 0}
    if evenness:
        return max(evenness, key=evenness.__getitem__)
    return " " if all(len(line.split()) > 1 for line in sample[-2:]) else ","


def _from_text(text: str, notes: list[str]) -> Stream:
    lines = text.split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):
        lines[0] = ""
    marked = {number for number, line in enumerate(lines) if re.match(r"#( |$)", line)}
    others = [line for number, line in enumerate(lines) if number not in marked] if marked else lines
    delimiter = declared[1] if declared else _delimiter(others)
    widths = Counter(_width(line, delimiter) for line in others[:200] if line.strip())
    usual = max(widths, key=widths.__getitem__, default=1) if delimiter != " " else 1
    comments = sorted(number for number in marked if usual == 1 or _width(lines[number], delimiter) != usual)
    for number in comments:
        lines[number] = ""
    if comments:
        notes.append(f"Skipped {len(comments)} lines that begin with '# '; the first is line {comments[0] + 1}.")
    return Stream(_parsed(lines, delimiter, has_odd_quote=text.count('"') % 2 == 1), notes, delimiter, lines[:200])


def _width(line: str, delimiter: str) -> int:
    return re.sub(r'"[^"]*"', "", line).count(delimiter) + 1


def _parsed(lines: list[str], delimiter: str, has_odd_quote: bool) -> Iterator[Row]:
    reader = csv.reader((line.strip(" ") + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    row = None
    try:
        for row in _filled(list(map(str.strip, cells)) for cells in reader):
            yield row
    except csv.Error as error:
        raise ValueError(f"it is not readable as CSV ({error}). Look for a quote that is not closed.") from None
    if row is not None and has_odd_quote and "\n" in row.cells[-1]:
        raise ValueError(f"row {row.number} opens a quote that is never closed. Close or remove it.")
