"""One column of a table, read strictly: a classifier's inputs must hold no stray word."""

import re

import numpy as np

from ..._data.text.cells import Exact, NumberReader, is_missing, is_number, unit_of
from ..._data.text.strings import tidied
from .sheet import Sheet

_DATE = re.compile(r"\d{4}-\d\d-\d\d.*|\d\d?[./-]\d\d?[./-]\d{2,4}( .*)?")


class Cells:
    """A column's cells.

    Attributes:
        texts, codes: each different cell once, and each row's place among them.
        as_typed: those cells, before their spaces and accents were tidied.
    """

    def __init__(self, sheet: Sheet, number: int) -> None:
        self._sheet, self._number, self.name = sheet, number, sheet.names[number]
        self.as_typed, self.codes = sheet.distinct(number)
        self.texts = [cell if isinstance(cell, Exact) else tidied(cell) for cell in self.as_typed]
        self._is_missing = np.array(list(map(is_missing, self.texts)))[self.codes]
        given = self.codes[~self._is_missing]
        sample = [self.texts[code] for code in given[:: 1 + len(given) // 1000]]
        numbers = sum(is_number(cell) and not _DATE.fullmatch(cell) for cell in sample)
        has_zeros_in_front = all(map(str.isdecimal, sample)) and any(re.match(r"0\d", cell) for cell in self.texts)
        self.are_numbers = 2 * numbers > len(sample) and not has_zeros_in_front
        self.are_empty = not sample
        self.are_dates = bool(sample) and all(map(_DATE.fullmatch, sample))

    def gaps(self, is_label: bool) -> np.ndarray:
        """Among text, an empty cell is a category of its own, and a word such as NA stays a word."""
        if self.are_numbers:
            return self._is_missing
        return np.array([is_label and not cell for cell in self.texts])[self.codes]

    def numbers(self, reader: NumberReader) -> np.ndarray:
        """Each row's number, or NaN if it is missing."""
        values, units = np.full(len(self.texts), np.nan), set()
        for index, cell in enumerate(self.texts):
            if not is_missing(cell):
                try:
                    values[index] = value = reader.read(cell)
                except ValueError as error:
                    raise self.error(cell, f"{error} Or skip the column with --ignore.") from None
                if value:
                    units.add(unit_of(cell))
                if len(units) > 1 and ("%" in units or len(units - {""}) > 1):
                    raise self.error(cell, f"holds {cell!r}, in another unit than the cells above. Use one unit.")
        if "%" in units:
            self._sheet.notes.append(f"The column {self.name!r} holds percentages: 58% became 0.58.")
        return values[self.codes]

    def error(self, cell: str, rest: str) -> ValueError:
        row = int((self.codes == self.texts.index(cell)).argmax())
        return ValueError(f"in the column {self.name!r}, {self._sheet.place(row, self._number)} {rest}")
