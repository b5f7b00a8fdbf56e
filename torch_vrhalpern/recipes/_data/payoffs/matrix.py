"""Reading a payoff matrix from CSV, .xlsx, .npy or Gambit's .nfg."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..arrays import read_npy
from ..text.cells import NumberReader, looks_numeric, unit_of
from ..text.grid import MAX_CELLS, Grid, Row, read_grid
from ..text.strings import decode
from . import paired
from .gambit import read_nfg
from .labels import find_labels, summary_in_last_row

_MAX_NFG_BYTES = 32 * 2**20
_NO_NUMBER = re.compile(r"[+-]?(nan|inf|infinity|n/?a|null|none|#.*)", re.IGNORECASE)
_EMPTY = "is empty. Fill in its payoff: every row needs the same number of them."
_MAYBE_LABELS = " If the first row or column holds labels, pass --labels rows, columns or both."


@dataclass
class Table:
    """Attributes:
    notes: what was assumed or skipped.
    """

    values: np.ndarray
    row_labels: list[str] | None = None
    column_labels: list[str] | None = None
    notes: list[str] = field(default_factory=list)


def read_matrix(
    path: Path, labels: str = "auto", decimal: str | None = None, sheet: str | None = None, pairs: bool = False
) -> Table:
    """`labels` says whether rows and columns have names, and `decimal` is "." or ","; both are detected if clear."""
    if not path.is_file():
        raise FileNotFoundError(f"{path} is not a file. Give the path of a .csv, .xlsx, .npy or .nfg file.")
    with path.open("rb") as file:
        start = file.read(64)
        if start.startswith(b"\x93NUMPY") or path.suffix.lower() == ".npy":
            file.seek(0)
            values = read_npy(file, path, path.stat().st_size, MAX_CELLS)
            return Table(values[None] if values.ndim == 1 else values)
    try:
        if path.suffix.lower() in (".nfg", ".efg") or re.match(rb"\W*[NE]FG \d", start.replace(b"\0", b"")):
            return _from_gambit(path)
        return _from_grid(read_grid(path, sheet), labels, decimal, pairs)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _from_gambit(path: Path) -> Table:
    if path.stat().st_size > _MAX_NFG_BYTES:
        raise ValueError(f"it is over the limit of {_MAX_NFG_BYTES // 2**20} MiB for Gambit's files. Use a .npy file.")
    text = decode(path.read_bytes())
    if not text.lstrip().startswith("NFG"):
        raise ValueError("it does not begin with NFG. Export the game from Gambit in strategic form.")
    pairs, rows, columns = read_nfg(text)
    values, note = paired.row_players_payoffs(pairs)
    return Table(values, rows, columns, [note])


def _is_title(row: list[str], last: list[str]) -> bool:
    filled = [cell for cell in row if cell]
    if any(looks_numeric(cell) or paired.split_pair(cell) for cell in filled):
        return False
    width = sum(map(bool, last))
    return (
        (len(filled) == 1 and width > 2) or len(filled) < width - 1 or (len(filled) == 1 and bool(row[0]) and width > 1)
    )


def _from_grid(grid: Grid, labels: str, decimal: str | None, pairs: bool) -> Table:
    rows = grid.rows
    while len(rows) > 1 and _is_title(rows[0].cells, rows[-1].cells):
        grid.drop_title()
    grid.trim()
    if not rows:
        raise ValueError("there are no numbers in it. Give one line of payoffs for each row of the matrix.")
    if labels not in ("none", "columns") and _has_labels_last(rows):
        grid.move_last_column_first()
        grid.notes.append("Took the rows' labels from the last column.")
    header = rows[0].cells
    if len(rows) > 1 and not header[-1] and all(header[:-1]) and not any(map(looks_numeric, header)):
        header[:] = ["", *header[:-1]]  # R writes no cell above the row names
    last = rows[-1].cells[-1]
    holds_pairs = paired.split_pair(last) is not None

    def is_payoff(cell: str) -> bool:
        if holds_pairs and paired.split_pair(cell):
            return True
        return looks_numeric(cell) and not (re.fullmatch(r"\(\d+(,\d{1,2})+\)", cell) and grid.delimiter == ",")

    given = labels in ("rows", "both"), labels in ("columns", "both")
    side, top = map(int, find_labels(header, [row.cells[0] for row in rows], is_payoff) if labels == "auto" else given)
    body = rows[top:]
    if not body or len(header) <= side:
        raise ValueError("it has labels and no payoffs. Add the numbers, or pass --labels none.")
    values = _pairs(grid, body, side, asked=pairs) if pairs or (holds_pairs and decimal is None) else None
    table = Table(
        _numbers(grid, body, side, decimal) if values is None else values,
        [row.cells[0] for row in body] if side else None,
        header[side:] if top else None,
        grid.notes,
    )
    _drop_summaries(table, asks=labels == "auto")
    if np.isnan(table.values).any():
        raise ValueError(f"{grid.place(body[-1], len(header) - 1)} {_EMPTY}")
    return table


def _has_labels_last(rows: list[Row]) -> bool:
    """Whether each row below the first begins with a payoff, and ends with a different word."""

    def is_payoff(cell: str) -> bool:
        return looks_numeric(cell) or paired.split_pair(cell) is not None

    body = rows[1:] if len(rows) > 1 and not is_payoff(rows[0].cells[0]) else rows
    names = [row.cells[-1] for row in body]
    are_words = all(any(map(str.isalpha, name)) and not is_payoff(name) for name in names)
    are_words = are_words and not any(map(_NO_NUMBER.fullmatch, names))
    return len(set(names)) == len(names) > 1 and are_words and all(is_payoff(row.cells[0]) for row in body)


def _pairs(grid: Grid, body: list[Row], side: int, asked: bool) -> np.ndarray | None:
    """The row player's payoffs, or None if the cells are single numbers."""
    cells = [cell for row in body for cell in row.cells[side:]]
    halves = [paired.split_pair(cell) for cell in cells]
    if None in halves:
        if not asked and not any(map(paired.is_surely_a_pair, cells)):
            return None
        row, column = divmod(halves.index(None), len(cells) // len(body))
        raise ValueError(f"{grid.place(body[row], side + column)} is not a pair of payoffs. Correct that cell.")
    reader = NumberReader((), ",", ".")
    pairs = np.array([[reader.read(half) for half in pair or ()] for pair in halves]).reshape(len(body), -1, 2)
    if not asked and not paired.are_pairs(cells, pairs, grid.delimiter):
        return None
    values, note = paired.row_players_payoffs(pairs)
    grid.notes.append(note)
    return values


def _numbers(grid: Grid, body: list[Row], side: int, decimal: str | None) -> np.ndarray:
    """The last cell is NaN if it is empty, as it may be where a row and a column of summaries meet."""
    reader = NumberReader((cell for row in body for cell in row.cells[side:]), grid.delimiter, decimal)
    values = np.full((len(body), len(body[0].cells) - side), np.nan)
    unit, first = None, ""
    for index, row in enumerate(body):
        for column, cell in enumerate(row.cells[side:]):
            try:
                if not cell and (index + 1, column + 1) == values.shape:
                    continue
                if not cell:
                    raise ValueError(_EMPTY)
                values[index, column] = value = reader.read(cell)
                if value and unit is None:
                    unit, first = unit_of(cell), cell
                elif value and unit_of(cell) != unit:
                    raise ValueError(f"holds {cell!r}, beside {first!r}. Give all payoffs in one unit.{_MAYBE_LABELS}")
            except ValueError as error:
                hint = _MAYBE_LABELS if row is grid.rows[0] and column + side == 0 else ""
                raise ValueError(f"{grid.place(row, column + side)} {error}{hint}") from None
    grid.notes += ["Read the comma as the decimal mark."] * (reader.mark == ",")
    grid.notes += ["Read percentages as shares: 58% is 0.58."] * (unit == "%")
    return values


def _drop_summaries(table: Table, asks: bool) -> None:
    while True:
        if kind := summary_in_last_row(table.values, (table.row_labels or [""])[-1], asks):
            table.values, names, side = table.values[:-1], table.row_labels, "row"
        elif kind := summary_in_last_row(table.values.T, (table.column_labels or [""])[-1], asks):
            table.values, names, side = table.values[:, :-1], table.column_labels, "column"
        else:
            return
        assert names is not None
        table.notes.append(f"Skipped the {side} {names.pop()!r}, which holds the {kind} of the others.")
