"""How a column spells its numbers."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._data.text.cells import Exact, NumberReader, TwoReadings, is_number, unit_of

LARGEST_WHOLE = 2**53  # beyond which float64 drops digits
_PLAIN = re.compile(r"-?\d+(\.\d+)?")
_FRACTION = re.compile("[/\u2044¼-¾\u2150-\u215e]")
_SUFFIXED = re.compile(r"(.*\d)( ?(?:[kKmMB]n?|bn|T))(\W*)")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_DIGITS = re.compile(r"[.,]?\d([\d.,\s'\u2019]*\d)?([eE][-+]?\d+)?")


@dataclass
class NumberForm:
    """The text format of a column of numbers.

    Attributes:
        digits: after the decimal mark, or None if the numbers were never rounded.
        least_digits: zeros at the end are written up to this many digits.
        width: zeros in front fill a code to this many digits.
        group: what separates thousands.
        positive, negative: what stands before and after the digits, such as a currency sign.
        gap: what stands where there is no number.
        suffixes: for thousands, millions and so on, as in $56.7M. Such numbers have at most `significant` digits.
    """

    digits: int | None
    least_digits: int = 0
    width: int = 0
    mark: str = "."
    group: str = ""
    positive: Sequence[str] = ("", "")
    negative: Sequence[str] = ("-", "")
    gap: str = ""
    suffixes: Sequence[str] = ()
    significant: int = 0

    @property
    def is_percent(self) -> bool:
        return "%" in "".join(self.positive)

    def spell(self, values: np.ndarray) -> np.ndarray:
        distinct, places = np.unique(values, return_inverse=True)
        return np.array([self._spelled(value) for value in distinct.tolist()], object)[places]

    def _spelled(self, value: float) -> str:
        if math.isnan(value):
            return self.gap
        size, digits = abs(value), self.digits
        if self.is_percent:
            size, digits = size * 100, None if digits is None else max(0, digits - 2)
        text, suffix = repr(size) if digits is None else f"{size:.{digits}f}", ""
        if self.suffixes:
            size = float(f"{size:.{self.significant}g}")
            power = max([0, *(n for n, each in enumerate(self.suffixes, 1) if each and size >= 1000**n)])
            text, suffix = np.format_float_positional(round(size / 1000**power, 9)), ["", *self.suffixes][power]
        if "e" not in text:
            whole, _, part = text.partition(".")
            whole = f"{int(whole):,}".replace(",", "_") if self.group else whole.zfill(self.width)
            part = part.rstrip("0").ljust(self.least_digits, "0")
            text = f"{whole}.{part}" if part else whole
        before, after = self.negative if value < 0 else self.positive
        return before + text.replace(".", self.mark).replace("_", self.group) + suffix + after

    def value_of(self, given: Any) -> float:
        """The value of a number, or of text in this format."""
        if not isinstance(given, str):
            return float(given)
        (given,), (factor,), _ = without_suffixes([given.strip()], insist=bool(self.suffixes))
        mark = "." if _PLAIN.fullmatch(given) and self.group != "." else self.mark
        value = NumberReader((), "", mark).read(given)
        return value if factor == 1 else round(float(value * factor), 6)


def without_suffixes(cells: list[str], insist: bool) -> tuple[list[str], np.ndarray, list[str]]:
    """The cells without any K, M, B or T, the factors that those stand for, and their spellings.

    As 5m may be metres and 2B a flat, they count only beside a currency sign, or where both K and M occur.
    """
    factors, spellings = np.ones(len(cells)), [""] * 4
    if not any(map(_SUFFIXED.fullmatch, cells[:1000])):
        return cells, factors, []
    bare, has_currency = list(cells), False
    for index, cell in enumerate(cells):
        if (found := _SUFFIXED.fullmatch(cell)) and is_number(found[1] + found[3]):
            power = "kmbt".index(found[2].strip()[0].lower())
            bare[index], factors[index], spellings[power] = found[1] + found[3], 1000.0 ** (power + 1), found[2]
            has_currency |= unit_of(cell) not in ("", "%")
    if insist or has_currency or (spellings[0] and spellings[1].strip() == "M"):
        return bare, factors, spellings
    return cells, np.ones(len(cells)), []


def significant_digits(cells: list[str]) -> int:
    return max(len(re.sub(r"\D", "", cell).strip("0")) for cell in cells) or 1


def read_numbers(cells: list[str], reader: NumberReader) -> tuple[np.ndarray, int | None]:
    """NaN for each cell that is no number, and the first cell that has two readings.

    A cell such as 120/80 is not taken for a fraction, as it could not be written back.
    """
    values, doubted, is_plain = np.full(len(cells), np.nan), None, reader.mark == "."
    for index, cell in enumerate(cells):
        if isinstance(cell, Exact) or (is_plain and _PLAIN.fullmatch(cell)):
            values[index] = float(cell)
        elif not _FRACTION.search(cell) and is_number(cell := cell.translate(_FULL_WIDTH)):
            try:
                values[index] = reader.read(cell)
            except TwoReadings:
                values[index], doubted = 0, index if doubted is None else doubted
            except ValueError:
                pass
    values[np.isinf(values)] = np.nan
    return values, doubted


def digits_of(values: np.ndarray) -> int | None:
    """The fewest decimal places that give all values, apart from floating-point error."""
    values = values[~np.isnan(values)]
    largest = np.abs(values).max(initial=0)
    for digits in range(13):
        if digits and largest * 10**digits > 1e13:
            break
        if all(np.allclose(some.round(digits), some, rtol=4e-15, atol=0) for some in (values[:100], values)):
            return digits
    return None


def rounded(values: np.ndarray, digits: int | None) -> np.ndarray:
    return (values if digits is None else values.round(digits)) + 0.0  # which turns -0 into 0


def spelling_of(cells: list[str], values: np.ndarray, digits: int | None, mark: str) -> NumberForm:
    """The format of a column, from some of its distinct cells and their values."""
    form = NumberForm(digits, mark=mark)
    around: dict[bool, Counter] = {False: Counter(), True: Counter()}
    bodies = []
    for typed, value in zip(cells, values):
        if found := _DIGITS.search(cell := typed.translate(_FULL_WIDTH)):
            around[value < 0][cell[: found.start()], cell[found.end() :]] += 1
            if not found[2] and not isinstance(typed, Exact):
                bodies.append(found[0].partition(mark))
    form.positive = around[False].most_common(1)[0][0] if around[False] else ("", "")
    before, after = form.positive
    form.negative = around[True].most_common(1)[0][0] if around[True] else ("-" + before.lstrip("+"), after)
    if not around[False] and "%" in "".join(form.negative):
        form.positive = ("", "%")
    form.least_digits = min((len(part) for _, _, part in bodies), default=0)
    form.group = next((letter for whole, _, _ in bodies for letter in whole if not letter.isdecimal()), "")
    return form
