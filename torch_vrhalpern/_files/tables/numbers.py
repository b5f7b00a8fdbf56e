"""How a column spells its numbers."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..text.cells import Exact, NumberReader, TwoReadings, is_number

LARGEST_WHOLE = 2**53  # beyond which float64 drops digits
_PLAIN = re.compile(r"-?\d+(\.\d+)?")
_FRACTION = re.compile("[/\u2044¼-¾\u2150-\u215e]")
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_DIGITS = re.compile(r"[.,]?\d([\d.,\s'\u2019]*\d)?([eE][-+]?\d+)?")


@dataclass
class NumberForm:
    """Attributes:
    digits: after the decimal mark, or None if the numbers were never rounded.
    least_digits: zeros at the end are written up to so many digits.
    width: zeros in front fill a code to so many digits.
    group: what separates thousands.
    positive, negative: what stands before and after the digits, such as a currency sign.
    gap: what stands where there is no number.
    """

    digits: int | None
    least_digits: int = 0
    width: int = 0
    mark: str = "."
    group: str = ""
    positive: Sequence[str] = ("", "")
    negative: Sequence[str] = ("-", "")
    gap: str = ""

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
        text = repr(size) if digits is None else f"{size:.{digits}f}"
        if "e" not in text:
            whole, _, part = text.partition(".")
            whole = f"{int(whole):,}".replace(",", "_") if self.group else whole.zfill(self.width)
            part = part.rstrip("0").ljust(self.least_digits, "0")
            text = f"{whole}.{part}" if part else whole
        before, after = self.negative if value < 0 else self.positive
        return before + text.replace(".", self.mark).replace("_", self.group) + after

    def value_of(self, given: Any) -> float:
        """Of a number, or of text in this spelling."""
        if not isinstance(given, str):
            return float(given)
        mark = "." if _PLAIN.fullmatch(given) and self.group != "." else self.mark
        return NumberReader((), "", mark).read(given.strip())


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
    """The fewest after the decimal mark that give all values, but for the last bits that arithmetic leaves."""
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
    """From some different cells that are numbers, and their values."""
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
