"""What each column of a sheet holds: text, numbers or times, as values and the form that spells them."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._data.reading import Options
from ..._data.text.cells import DECIMAL_MARKS, Exact, NumberReader, TwoReadings, is_missing, unit_of
from ..._data.text.strings import in_natural_order, listed, tidied
from .durations import DurationForm, read_durations
from .numbers import (
    LARGEST_WHOLE,
    NumberForm,
    digits_of,
    read_numbers,
    rounded,
    significant_digits,
    spelling_of,
    without_suffixes,
)
from .sheet import Sheet, without_arrow
from .times import DAY, TimeForm, iso_form, looks_like_a_time, order_in, read_times, region_name, region_of, seconds_of


@dataclass
class TextForm:
    """A value is the number of a name. Names keep the spaces and accents of their most usual spelling."""

    names: list[str] = field(default_factory=list)
    gap: str = ""

    def spell(self, values: np.ndarray) -> np.ndarray:
        return np.array([*self.names, self.gap], object)[np.nan_to_num(values, nan=-1).astype(int)]

    def value_of(self, given: Any) -> float:
        """Case counts only where it must."""
        text, names = tidied(str(given)), list(map(tidied, self.names))
        if text in names:
            return names.index(text)
        return [name.lower() for name in names].index(text.lower())


Form = TextForm | NumberForm | TimeForm
FORMS: dict[str, type[Form]] = {"text": TextForm, "number": NumberForm, "time": TimeForm, "duration": DurationForm}


def form_record(form: Form) -> dict[str, Any]:
    return {"holds": next(name for name, kind in FORMS.items() if type(form) is kind), **asdict(form)}


def form_from(record: Mapping[str, Any]) -> Form:
    return FORMS[record["holds"]](**{key: value for key, value in record.items() if key != "holds"})


class Field(NamedTuple):
    """One column. Its values are in float64, with NaN for a missing value."""

    name: str
    form: Form
    values: np.ndarray


class FieldReader:
    """Adds what it assumes to the sheet's notes, and what it cannot read to its problems.

    Attributes:
        gap_words: by column, its different cells, and each row's place among them if that cell is no number or time.
    """

    def __init__(self, sheet: Sheet, numbers: list[int], options: Options) -> None:
        self.gap_words: dict[int, tuple[list[str], np.ndarray]] = {}
        self._sheet, self._decimal = sheet, options.decimal
        self._numbers = sheet.number_reader(numbers, options.decimal)
        starts = [cell for number in numbers for cell in sheet.columns[number][:2000] if isinstance(cell, str)]
        self._order = options.dates or order_in(starts)
        if self._numbers.mark == ",":
            sheet.notes.append("Read the comma as the decimal mark.")

    def read(self, number: int, wanted: type[Form] | None = None) -> Field:
        """Read one column. With `wanted`, it is read as that type if at all possible."""
        name, column = self._sheet.names[number], without_arrow(self._sheet.columns[number])
        if wanted is None and isinstance(column.dtype, pd.CategoricalDtype):
            wanted = TextForm
        found = None if wanted is TextForm else self._typed(name, column, wanted)
        if found is None:
            cells, codes = self._sheet.distinct(number)
            found = self._from_text(number, cells, codes, wanted)
        return Field(name, *found)

    def _typed(self, name: str, column: pd.Series, wanted: type[Form] | None) -> tuple[Form, np.ndarray] | None:
        kind = column.dtype.kind
        if kind == "M":
            values, zone = seconds_of(pd.to_datetime(column)), getattr(column.dt, "tz", None)
            region = "" if zone is None else region_name(zone)
            form = iso_form(values + TimeForm(region=region).offsets(values))
            form.region, form.zone = region, "+00:00" if form.clock and zone else ""
            return form, rounded(values, form.digits)
        if kind not in "iufm" or wanted is TimeForm or (kind == "f" and column.dtype.itemsize == 4):
            return None
        values = seconds_of(column) if kind == "m" else column.to_numpy(float, na_value=np.nan, copy=True)
        if kind in "iu" and ((np.abs(values) >= LARGEST_WHOLE).any() or (wanted is None and _are_dates(values))):
            return None
        if (is_infinite := np.isinf(values)).any():
            self._sheet.notes.append(f"Took {is_infinite.sum():,} infinite values in {name!r} as missing.")
            values[is_infinite] = np.nan
        digits = digits_of(values)
        return NumberForm(digits, least_digits=int(kind == "f")), rounded(values, digits)

    def _from_text(
        self, number: int, typed: list[str], codes: np.ndarray, wanted: type[Form] | None
    ) -> tuple[Form, np.ndarray]:
        counts = np.bincount(codes)
        cells = [cell if isinstance(cell, Exact) else cell.strip() for cell in typed]
        is_gap = np.array(list(map(is_missing, cells)))
        for kind, read in (DurationForm, self._durations), (TimeForm, self._times), (NumberForm, self._numbers_in):
            if (wanted is not None and not issubclass(kind, wanted)) or is_gap.all():
                continue
            try:
                form, values = read(cells, is_gap, wanted is not None)
            except TwoReadings as error:
                self._sheet.problems.append(f"the column {self._sheet.names[number]!r} {error}")
                break
            is_word = np.isnan(values) & ~is_gap
            if form is not None and (wanted or _are_strays(counts, is_word, is_gap)):
                self._note_words(number, is_word[codes])
                if np.isnan(values).any():
                    self.gap_words[number] = cells, np.where(np.isnan(values)[codes], codes, np.nan)
                return form, values[codes]
        return _as_names(typed, counts, codes)

    def _durations(self, cells: list[str], *_: object) -> tuple[DurationForm | None, np.ndarray]:
        return read_durations(cells)

    def _times(self, cells: list[str], is_gap: np.ndarray, insist: bool) -> tuple[TimeForm | None, np.ndarray]:
        some = [cells[index] for index in np.flatnonzero(~is_gap)[:50]]
        if 2 * sum(map(looks_like_a_time, some)) <= len(some) and not insist:
            return None, np.full(len(cells), np.nan)
        form, values = read_times(cells, self._order)
        if form is not None and form.zone and form.date:
            form.region = region_of(cells, values)
        if form is None or insist:
            return form, values
        if form.date in ("%Y%m%d", "%Y-%m", "") and np.isnan(values[~is_gap]).mean() > 0.02:  # codes, or durations
            return None, values
        if self._sheet.is_workbook and form.date and not np.nanmax(values % DAY):
            form.clock = ""  # a workbook holds a date as its midnight
        return form, values

    def _numbers_in(self, cells: list[str], is_gap: np.ndarray, insist: bool) -> tuple[NumberForm | None, np.ndarray]:
        cells, factors, suffixes = without_suffixes(cells, insist)
        reader = self._numbers
        if suffixes:  # which hid these cells from the search for the table's decimal mark
            reader = NumberReader(cells, self._sheet.dialect.delimiter, DECIMAL_MARKS[self._decimal])
        values, doubted = read_numbers(cells, reader)
        if doubted is not None:
            raise TwoReadings(
                f"holds {cells[doubted]!r}, which has two readings. Pass --decimal point or --decimal comma."
            )
        read = np.flatnonzero(~np.isnan(values))
        texts = [cells[index] for index in read]
        if not texts or (not insist and _are_no_quantities(texts, values[read])):
            return None, values
        units = {unit_of(text) for text, value in zip(texts, values[read]) if value and not text[-1].isdecimal()}
        units |= {unit_of(text) for text in texts if not text[0].isdecimal()}
        has_bare = "%" in units and any("%" not in text for text, value in zip(texts, values[read]) if value)
        if len(units - {""}) > 1 or has_bare:
            raise TwoReadings(f"mixes numbers in {listed(sorted(units - {''}))} with other units. Use one unit.")
        if suffixes:
            values = (values * factors).round(6)
        digits, every = digits_of(values), 1 + len(texts) // 2000
        form = spelling_of(texts[::every], values[read][::every], digits, reader.mark)
        if suffixes:
            form.suffixes, form.significant = suffixes, significant_digits(texts)
        elif _has_zeros_in_front(texts):
            form.width = min(map(len, texts))
        return form, rounded(values, digits)

    def _note_words(self, number: int, has_word: np.ndarray) -> None:
        if has_word.any():
            self._sheet.notes.append(
                f"Took stray words in {self._sheet.names[number]!r} as missing: "
                f"{has_word.sum():,} in all, first in {self._sheet.place(int(has_word.argmax()), number)}."
            )


def _are_dates(values: np.ndarray) -> bool:
    """Whether whole numbers may be dates such as 20240131."""
    return bool(np.nanmin(values, initial=math.inf) > 19e6 and np.nanmax(values, initial=0) < 21e6)


def _has_zeros_in_front(texts: list[str]) -> bool:
    return all(map(str.isdecimal, texts)) and any(text[0] == "0" and len(text) > 1 for text in texts)


def _are_no_quantities(texts: list[str], values: np.ndarray) -> bool:
    """Whether reading these as numbers would lose something: digits beyond float64's, or leading zeros."""
    if np.abs(values).max() >= LARGEST_WHOLE and all(re.fullmatch(r"-?\d+", text) for text in texts):
        return True
    if not _has_zeros_in_front(texts):
        return False
    width = min(map(len, texts))
    return any(text[0] == "0" and len(text) > width for text in texts)


def _are_strays(counts: np.ndarray, is_word: np.ndarray, is_gap: np.ndarray) -> bool:
    """Whether a column's few words mark missing numbers or times, so that it is not a column of text."""
    words, others = int(counts[is_word].sum()), int(counts[~is_word & ~is_gap].sum())
    if words <= max(1, others / 100):
        return others > 2 * words
    return bool(is_word.sum() <= 5 and (~is_word & ~is_gap).sum() > 50)


def _as_names(cells: list[str], counts: np.ndarray, codes: np.ndarray) -> tuple[TextForm, np.ndarray]:
    """Read a column as text. Only an empty cell is missing: a word such as NA stays a word."""
    keys = list(map(tidied, cells))
    usual = {keys[index]: str(cells[index]) for index in counts.argsort(kind="stable")}
    names = in_natural_order(filter(None, keys))
    values = {name: float(code) for code, name in enumerate(names)}
    return TextForm([usual[name] for name in names]), np.array([values.get(key, np.nan) for key in keys])[codes]


def fields_beside(sheet: Sheet, numbers: Sequence[int], options: Options) -> list[Field]:
    """These columns and the index, which are read only to find the people. What is wrong with them does not matter."""
    names = [*(sheet.names[number] for number in numbers), *sheet.index]
    columns = [*(sheet.columns[number] for number in numbers), *sheet.index.values()]
    scratch = Sheet(sheet.source, names, columns, sheet.rows, list(range(len(names))), sheet.dialect)
    reader = FieldReader(scratch, list(range(len(scratch.names))), options)
    return [reader.read(number) for number in range(len(scratch.names))]
