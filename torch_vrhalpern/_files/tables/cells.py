"""One column of a table, turned into inputs or labels."""

import re

import numpy as np

from ..reading import Column, Options
from ..text.cells import Exact, NumberReader, is_missing, is_number, unit_of
from ..text.strings import in_natural_order, listed, tidied
from .sheet import IDENTIFIER, Sheet

_MOST_CATEGORIES = 100
_DATE = re.compile(r"\d{4}-\d\d-\d\d.*|\d\d?[./-]\d\d?[./-]\d{2,4}( .*)?")


class Cells:
    """It holds each different cell once, and `_codes` gives each row's."""

    def __init__(self, sheet: Sheet, number: int, options: Options) -> None:
        self._sheet, self._number, self.name = sheet, number, sheet.names[number]
        self._is_old = options.as_in_format_2
        self._cells, self._codes = sheet.distinct(number)
        if not self._is_old:
            self._cells = [cell if isinstance(cell, Exact) else tidied(cell) for cell in self._cells]
        self._is_missing = np.array(list(map(is_missing, self._cells)))[self._codes]
        given = self._codes[~self._is_missing]
        self._sample = [self._cells[code] for code in given[:: 1 + len(given) // 1000]]
        numbers = sum(is_number(cell) and not _DATE.fullmatch(cell) for cell in self._sample)
        are_codes = all(map(str.isdecimal, self._sample)) and any(re.match(r"0\d", cell) for cell in self._cells)
        self._holds_numbers = 2 * numbers > len(self._sample) and (self._is_old or not are_codes)

    def only_name_the_rows(self) -> bool:
        has_such_a_name = IDENTIFIER.fullmatch(self.name) or (self._number == 0 and not self.name)
        whole = r"\d+" if self._is_old else r"\d+([.,]0+)?"
        if not has_such_a_name or len(self._cells) < len(self._codes):
            return False
        return not any(is_number(cell) and not re.fullmatch(whole, cell) for cell in self._cells)

    def are_empty(self) -> bool:
        return not self._sample

    def gaps(self, is_label: bool) -> np.ndarray:
        """Among text, an empty cell is a category of its own, and a word such as NA stays a word."""
        if self._holds_numbers:
            return self._is_missing
        return np.array([is_label and not cell for cell in self._cells])[self._codes]

    def names(self, flag: str) -> np.ndarray:
        cells, rows = self._cells, len(self._codes)
        if all(re.fullmatch(r"-?(0|[1-9]\d*)([.,]0+)?", cell) and len(cell) < 20 for cell in cells):
            cells = [re.sub(r"[.,]0{1,2}$", "", cell) for cell in cells]  # 1 and 1.0 are one class
        distinct = len(set(cells))
        if distinct > max(20, rows / 2) or (distinct > 20 and self._holds_numbers and not "".join(cells).isdecimal()):
            raise ValueError(
                f"the column {self.name!r} has {distinct:,} different values in {rows:,} rows, so it holds no "
                f"classes. Give {flag} another column."
            )
        return np.array(list(map(str, cells)), object)[self._codes]

    def encoded(self, reader: NumberReader, known: Column | None) -> tuple[Column, np.ndarray]:
        if self._holds_numbers if known is None else known.categories is None:
            return Column(self.name), self._numbers(reader)[:, None]
        categories = self._categories() if known is None else known.categories or []
        codes = {category: code for code, category in enumerate(categories)}
        for cell in self._cells:
            if cell not in codes:
                raise self._error(
                    cell, f"holds {cell[:40]!r}, and the model knows {listed(categories)}. Delete that row."
                )
        block = np.eye(len(categories), dtype=np.float32)[[codes[cell] for cell in self._cells]][self._codes]
        return Column(self.name, categories), block

    def _categories(self) -> list[str]:
        categories = in_natural_order(map(str, self._cells))
        are_dates = bool(self._sample) and all(map(_DATE.fullmatch, self._sample))
        if are_dates or len(categories) > min(_MOST_CATEGORIES, max(5, len(self._codes) / 2)):
            kind = "dates" if are_dates else f"{len(categories):,} different texts, too many for categories"
            raise ValueError(
                f"the column {self.name!r} holds {kind}, such as {categories[-1][:40]!r}. "
                f"Skip it with --ignore {self.name!r}, or turn it into numbers."
            )
        shown = listed((category or "(empty)" for category in categories), 6)
        self._sheet.notes.append(f"The column {self.name!r} holds text, and became an input for each of {shown}.")
        return categories

    def _numbers(self, reader: NumberReader) -> np.ndarray:
        values, units = np.full(len(self._cells), np.nan), set()
        for index, cell in enumerate(self._cells):
            if not is_missing(cell):
                try:
                    values[index] = value = reader.read(cell)
                except ValueError as error:
                    raise self._error(cell, f"{error} Or skip the column with --ignore.") from None
                if value:
                    units.add(unit_of(cell))
                if len(units) > 1 and ("%" in units or len(units - {""}) > 1):
                    raise self._error(cell, f"holds {cell!r}, in another unit than the cells above. Use one unit.")
        self._sheet.notes += [f"The column {self.name!r} holds percentages: 58% became 0.58."] * ("%" in units)
        values = values[self._codes]
        if (gaps := np.isnan(values)).any():
            if gaps.all():
                raise ValueError(f"the column {self.name!r} has no values left. Fill it, or skip it with --ignore.")
            values[gaps] = median = np.median(values[~gaps])
            self._sheet.notes.append(f"Filled {gaps.sum():,} gaps in {self.name!r} with its median, {median:g}.")
        return values

    def _error(self, cell: str, rest: str) -> ValueError:
        row = int((self._codes == self._cells.index(cell)).argmax())
        return ValueError(f"in the column {self.name!r}, {self._sheet.place(row, self._number)} {rest}")
