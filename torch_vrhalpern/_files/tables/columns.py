"""One column of a table, turned into inputs or labels."""

import re

import numpy as np

from ..reading import Column
from ..text.cells import NumberReader, is_number, unit_of
from ..text.grid import Grid, Row
from ..text.strings import in_natural_order, listed

# As pandas has them, with the question mark of UCI's tables and a dash.
_MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "<na>", "#n/a", "#na", "?", "-"}
_MOST_CATEGORIES = 100
_DATE = re.compile(r"\d{4}-\d\d-\d\d.*|\d\d?[./-]\d\d?[./-]\d{2,4}( .*)?")


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


class Cells:
    def __init__(self, grid: Grid, rows: list[Row], number: int, name: str) -> None:
        self._grid, self._rows, self._number, self.name = grid, rows, number, name
        self._cells = [row.cells[number] for row in rows]
        self._given = [cell for cell in self._cells if not is_missing(cell)]
        sample = self._given[:: 1 + len(self._given) // 1000]
        numbers = sum(is_number(cell) and not _DATE.fullmatch(cell) for cell in sample)
        self._holds_numbers = 2 * numbers > len(sample)

    def gaps(self, is_label: bool) -> list[Row]:
        """Among text, an empty cell is a category of its own, and a word such as NA stays a word."""
        if self._holds_numbers:
            return [row for row, cell in zip(self._rows, self._cells) if is_missing(cell)]
        return [row for row, cell in zip(self._rows, self._cells) if is_label and not cell]

    def names(self, flag: str) -> np.ndarray:
        cells = self._cells
        if all(re.fullmatch(r"-?(0|[1-9]\d*)([.,]0+)?", cell) and len(cell) < 20 for cell in cells):
            cells = [re.sub(r"[.,]0{1,2}$", "", cell) for cell in cells]  # 1 and 1.0 are one class
        distinct = len(set(cells))
        if distinct > max(20, len(cells) / 2) or (
            distinct > 20 and self._holds_numbers and not "".join(cells).isdecimal()
        ):
            raise ValueError(
                f"the column {self.name!r} has {distinct:,} different values in {len(cells):,} rows, so it holds no "
                f"classes. Give {flag} another column."
            )
        return np.array(list(map(str, cells)), object)

    def encoded(self, reader: NumberReader, known: Column | None) -> tuple[Column, np.ndarray]:
        if self._holds_numbers if known is None else known.categories is None:
            return Column(self.name), self._numbers(reader)[:, None]
        categories = self._categories() if known is None else known.categories or []
        codes = {category: code for code, category in enumerate(categories)}
        for row, cell in zip(self._rows, self._cells):
            if cell not in codes:
                raise self._error(
                    row, f"holds {cell[:40]!r}, and the model knows {listed(categories)}. Delete that row."
                )
        block = np.eye(len(categories), dtype=np.float32)[[codes[cell] for cell in self._cells]]
        return Column(self.name, categories), block

    def _categories(self) -> list[str]:
        categories = in_natural_order(map(str, self._cells))
        are_dates = bool(self._given) and all(map(_DATE.fullmatch, self._given))
        if are_dates or len(categories) > min(_MOST_CATEGORIES, max(5, len(self._cells) / 2)):
            kind = "dates" if are_dates else f"{len(categories):,} different texts, too many for categories"
            raise ValueError(
                f"the column {self.name!r} holds {kind}, such as {categories[-1][:40]!r}. "
                f"Skip it with --ignore {self.name!r}, or turn it into numbers."
            )
        shown = listed((category or "(empty)" for category in categories), 6)
        self._grid.notes.append(f"The column {self.name!r} holds text, and became an input for each of {shown}.")
        return categories

    def _numbers(self, reader: NumberReader) -> np.ndarray:
        values, units = np.full(len(self._cells), np.nan), set()
        for index, (row, cell) in enumerate(zip(self._rows, self._cells)):
            if not is_missing(cell):
                try:
                    values[index] = value = reader.read(cell)
                except ValueError as error:
                    raise self._error(row, f"{error} Or skip the column with --ignore.") from None
                if value:
                    units.add(unit_of(cell))
                if len(units) > 1 and ("%" in units or len(units - {""}) > 1):
                    raise self._error(row, f"holds {cell!r}, in another unit than the cells above. Use one unit.")
        self._grid.notes += [f"The column {self.name!r} holds percentages: 58% became 0.58."] * ("%" in units)
        if (gaps := np.isnan(values)).any():
            if gaps.all():
                raise ValueError(f"the column {self.name!r} has no values left. Fill it, or skip it with --ignore.")
            values[gaps] = median = np.median(values[~gaps])
            self._grid.notes.append(f"Filled {gaps.sum():,} gaps in {self.name!r} with its median, {median:g}.")
        return values

    def _error(self, row: Row, rest: str) -> ValueError:
        return ValueError(f"in the column {self.name!r}, {self._grid.place(row, self._number)} {rest}")
