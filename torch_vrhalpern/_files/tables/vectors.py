"""A table of samples, one in each row: its header, and what each column is."""

import re
import statistics
from collections import Counter
from pathlib import Path

import numpy as np

from ..._runtime import checks
from ..reading import Column, Options, Reading, Split, check_size
from ..text.cells import DECIMAL_MARKS, NumberReader, is_number, looks_numeric
from ..text.grid import Grid, Row, read_grid
from ..text.strings import listed
from .columns import Cells, is_missing

_TOTAL = re.compile(r"(grand )?(total|totals|sum|summe|gesamt|mean|average)\s*:?", re.IGNORECASE)
_IDENTIFIER = re.compile(r"(.*[\W_])?(id|ID|Id)|.*[a-z](ID|Id)|[iI]ndex|Unnamed: 0|#|[nN][or]\.?|[rR]ow")


def read_table(path: Path, options: Options, columns: list[Column] | None = None) -> Reading:
    """With `columns`, those are the inputs, in that order and with those categories."""
    try:
        return _Table(read_grid(path, options.sheet), options).read(columns)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


class _Table:
    def __init__(self, grid: Grid, options: Options) -> None:
        self._grid, self._options = grid, options
        rows = grid.rows
        if len(rows) < 2:
            raise ValueError("it has fewer than two rows. Give a header, and one row for each sample.")
        width = statistics.median_low(sum(map(bool, row.cells)) for row in rows[-100:])
        while len(rows) > 2 and _is_title(rows[0].cells, width):
            grid.drop_title()
        grid.trim()
        self._align_header()
        self._check_lengths()
        if self._has_header():
            self._names, self._rows = rows[0].cells, rows[1:]
        else:
            self._names, self._rows = [str(number + 1) for number in range(len(rows[0].cells))], rows
            grid.notes.append("Found no header, so the columns are named 1, 2 and so on.")
        self._check_names_and_rows()

    def _align_header(self) -> None:
        """R writes no cell above the row names."""
        first, second = self._grid.rows[:2]
        lengths = self._grid.lengths
        is_one_short = bool(lengths) and lengths[first.number] == lengths[second.number] - 1 and not first.cells[-1]
        if is_one_short and not any(map(is_number, first.cells)):
            first.cells[:], lengths[first.number] = ["", *first.cells[:-1]], lengths[second.number]

    def _check_lengths(self) -> None:
        last = self._grid.positions[-1] + 1
        lengths = {number: min(length, last) for number, length in self._grid.lengths.items()}
        for usual, _ in Counter(lengths.values()).most_common(1):
            for number, length in lengths.items():
                if length != usual:
                    raise ValueError(
                        f"row {number} has {length} cells, and most have {usual}. Complete or delete it, and put "
                        "quotes around text that holds the separator."
                    )

    def _has_header(self) -> bool:
        (first, *body), options = (row.cells for row in self._grid.rows[:200]), self._options
        if options.header is not None:
            return options.header
        pro, contra, body = 0, 0, [row for row in body if row != first] or body
        for cell, below in zip(first, zip(*body)):
            holds_numbers = 2 * sum(map(looks_numeric, below)) > len(below)
            pro += holds_numbers and bool(cell) and not looks_numeric(cell)
            contra += looks_numeric(cell) if holds_numbers else bool(cell) and cell in below
        numbers = [cell for cell in first if is_number(cell)]
        if not contra or (options.label in first and not is_number(options.label or "")):
            return True
        if len(numbers) > 2 and numbers == [str(number) for number in range(len(numbers))]:
            return True  # as pandas names columns
        are_whole = len(numbers) > 1 and all(cell.isdecimal() and len(cell) < 10 for cell in numbers)
        rise = are_whole and sorted(set(map(int, numbers))) == list(map(int, numbers))
        if pro or not first[0] or rise:
            raise ValueError(
                f"the first row, {listed(first, 5)}, may be names or a sample. Pass --header true or false."
            )
        return False

    def _check_names_and_rows(self) -> None:
        for name, count in Counter(filter(None, self._names)).items():
            if count > 1:
                raise ValueError(f"{count} columns are named {name!r}. Rename them.")
        for row in self._rows:
            if row.cells == self._names:
                raise ValueError(f"row {row.number} repeats the header. Delete it.")
        last = self._rows[-1]
        for column, cell in enumerate(last.cells):
            if _TOTAL.fullmatch(cell) and not any(row.cells[column] == cell for row in self._rows[:-1]):
                raise ValueError(
                    f"{self._grid.place(last, column)} holds {cell!r}, so that row is no sample. Delete it."
                )

    def _number_of(self, flag: str, name: str) -> int:
        matches = [n for n, each in enumerate(self._names) if each == name]
        matches = matches or [n for n, each in enumerate(self._names) if each.lower() == name.strip().lower()]
        if len(matches) != 1:
            hint = checks.suggestion(name, self._names)
            raise ValueError(f"it has no column {name!r} for {flag}.{hint} Its columns are {listed(self._names, 40)}.")
        return matches[0]

    def _inputs(self, taken: list[int]) -> list[int]:
        ignore, notes = self._options.ignore, self._grid.notes
        names = [] if not ignore else [ignore] if ignore in self._names else ignore.split(",")
        ignored = [self._number_of("--ignore", name) for name in names]
        notes += [f"Skipped the columns {listed(names)}, as asked."] * bool(names)
        inputs = []
        for number, name in enumerate(self._names):
            if number in taken or number in ignored:
                continue
            cells = [row.cells[number] for row in self._rows]
            is_index = (_IDENTIFIER.fullmatch(name) or (number == 0 and not name)) and len(set(cells)) == len(cells)
            if is_index and not any(is_number(cell) and not cell.isdecimal() for cell in cells):
                notes.append(f"Skipped the column {name or 'without a name'!r}, which only numbers or names the rows.")
            elif all(map(is_missing, cells)):
                notes.append(f"Skipped the column {name!r}, which is empty.")
            elif not name:
                raise ValueError(
                    f"{self._grid.place(self._grid.rows[0], number)} is empty. Name that column, or delete it."
                )
            else:
                inputs.append(number)
        return inputs

    def read(self, known: list[Column] | None) -> Reading:
        options, grid = self._options, self._grid
        roles = {"--label": options.label, "--group": options.group}
        special = {flag: self._number_of(flag, name) for flag, name in roles.items() if name not in (None, "none")}  # type: ignore[arg-type]
        if known is None:
            inputs = self._inputs(list(special.values()))
        else:
            inputs = [self._number_of("an input of the model", column.name) for column in known]
        if not inputs:
            raise ValueError(f"no column is left as an input; it has {listed(self._names)}. Check the separator.")
        decimal = DECIMAL_MARKS[options.decimal]
        numbers = (row.cells[n] for row in self._rows for n in inputs if is_number(row.cells[n]))
        reader = NumberReader(numbers, grid.delimiter, decimal)
        rows = self._complete_rows(inputs, list(special.values()))

        columns, blocks, width = [], [], 0
        for place, number in enumerate(inputs):
            cells = Cells(grid, rows, number, self._names[number])
            column, block = cells.encoded(reader, None if known is None else known[place])
            width += block.shape[1]
            check_size("its table of inputs", len(rows) * width, "Skip columns of text with --ignore.")
            columns.append(column)
            blocks.append(block)
        named = {flag: Cells(grid, rows, n, self._names[n]).names(flag) for flag, n in special.items()}
        grid.notes += ["Read the comma as the decimal mark."] * (reader.mark == ",")
        split = Split(np.concatenate(blocks, 1), named.get("--label"), named.get("--group"))
        return Reading([split], grid.notes, columns=columns)

    def _complete_rows(self, inputs: list[int], special: list[int]) -> list[Row]:
        """Without those that `missing` drops. A label cannot be filled in."""
        choice, dropped = self._options.missing, set()
        for number in [*special, *inputs]:
            cells = Cells(self._grid, self._rows, number, self._names[number])
            gaps = cells.gaps(is_label=number in special)
            if gaps and choice is None:
                raise ValueError(
                    f"the column {cells.name!r} lacks {len(gaps):,} values, first in "
                    f"{self._grid.place(gaps[0], number)}. Pass --missing drop to skip such rows, --missing fill to "
                    "take the column's median, or --ignore with the column's name."
                )
            if choice == "drop" or number in special:
                dropped |= {row.number for row in gaps}
        if dropped:
            self._grid.notes.append(
                f"Skipped {len(dropped):,} rows that lack a value; the first is row {min(dropped)}."
            )
        if len(dropped) == len(self._rows):
            raise ValueError("every row lacks a value. Pass --missing fill, or skip columns with --ignore.")
        return [row for row in self._rows if row.number not in dropped]


def _is_title(row: list[str], width: int) -> bool:
    filled = [cell for cell in row if cell]
    is_short = 2 * len(filled) < width or (len(filled) == 1 and width == 2 and bool(row[0]))
    return is_short and not all(map(looks_numeric, filled))
