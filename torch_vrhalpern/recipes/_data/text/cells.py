"""Numbers as people and spreadsheets write them: either decimal mark, grouped thousands, fractions, money, per cent."""

import math
import re
import unicodedata
from collections.abc import Iterable

DECIMAL_MARKS = {"point": ".", "comma": ",", None: None}  # by the value of --decimal
_SPACES = " \u00a0\u202f\u2009'\u2019"
_UNITS = "$€£¥₹%"
_UNIT = re.compile(f"[{_UNITS}]")
_MINUS = "-\u2212\u2013"
_DIGITS = rf"[.,]?\d[\d.,{_SPACES}]*([eE][-+]?\d+)?"
_FRACTION = re.compile(r"(?:(\d+)\s+)?(\d+)\s*[/\u2044]\s*(\d+)")
_VULGAR = re.compile(r"[¼-¾\u2150-\u215e]")
_NUMERIC = re.compile(rf"[{_MINUS}+({_UNITS}\s]*({_DIGITS}|{_FRACTION.pattern}|\d*\s*{_VULGAR.pattern})[-){_UNITS}\s]*")
_NOT_A_NUMBER = re.compile(r"[-+]?(nan|inf(inity)?)|n/?a|null|#[a-z/0]+[!?]?", re.IGNORECASE)
# As pandas has them, with the question mark of UCI's tables and a dash.
_MISSING = {"", "na", "n/a", "nan", "-nan", "null", "none", "<na>", "#n/a", "#na", "?", "-"}
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 1.234 is a little over one, or over a thousand
_PHONE = re.compile(r"\+\d[\d ()./-]{6,}(x\d+)?")
_FORMS = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}([{group}{_SPACES}]\d{{3}})+)(\{mark}\d*)?([eE][-+]?\d+)?")
    for mark, group in (".,", ",.")
}


class Exact(str):
    """A workbook's own number, as Python writes it. No decimal mark is in doubt."""


class TwoReadings(ValueError):
    """A cell whose meaning only the user can settle."""


def is_number(cell: str) -> bool:
    """Whether a cell has the look of a number. It may still be unreadable."""
    return isinstance(cell, Exact) or bool(_NUMERIC.fullmatch(cell))


def looks_numeric(cell: str) -> bool:
    """Whether a cell stands where a number would, and so is no label."""
    return is_number(cell) or bool(_NOT_A_NUMBER.fullmatch(cell))


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def as_text(cell: str) -> str:
    """Escape a cell for a CSV file, since a spreadsheet would run one that begins like a formula."""
    start = cell.lstrip()
    is_harmless = (
        len(start) < 2 or is_number(start) or _PHONE.fullmatch(start) or re.fullmatch(r"[+-]([^\W\d_]+|[+-]+)", start)
    )
    return f"'{cell}" if start.startswith(("=", "+", "-", "@")) and not is_harmless else cell


def unit_of(cell: str) -> str:
    """A currency sign, %, or nothing."""
    found = _UNIT.search(cell)
    return found[0] if found else ""


def _split_sign(cell: str) -> tuple[int, str]:
    cell = cell.replace(unit_of(cell), "", 1).strip()
    if cell[:1] == "(" and cell[-1:] == ")":
        return -1, cell[1:-1].strip()
    if cell[:1] and cell[0] in _MINUS:
        return -1, cell[1:].strip()
    return (-1, cell[:-1].strip()) if cell[-1:] == "-" else (1, cell.removeprefix("+"))


class NumberReader:
    """Reads all cells of a file with one decimal mark: the one given, or that of the first cell that settles it."""

    def __init__(self, cells: Iterable[str], delimiter: str, decimal: str | None) -> None:
        self._settled = decimal or self._mark_in(cells)
        self.mark = self._settled or ("," if delimiter == ";" else ".")

    @staticmethod
    def _mark_in(cells: Iterable[str]) -> str | None:
        for cell in cells:
            if ("." in cell or "," in cell) and not isinstance(cell, Exact):
                digits = _split_sign(cell)[1]
                marks = [mark for mark, form in _FORMS.items() if form.fullmatch(digits)]
                if len(marks) == 1:
                    return marks[0]
        return None

    def read(self, cell: str) -> float:
        """58% is 0.58. Raises ValueError with the rest of a sentence that begins with the cell's place."""
        if isinstance(cell, Exact) or (self.mark == "." and cell.removeprefix("-").replace(".", "", 1).isdecimal()):
            value = float(cell)
        else:
            sign, digits = _split_sign(cell)
            value = sign * self._unsigned(cell, digits) / (100 if "%" in cell else 1)
        if not math.isfinite(value):
            raise ValueError(f"holds {cell[:40]!r}, which is too large. Rescale the numbers.")
        return value

    def _unsigned(self, cell: str, digits: str) -> float:
        digits = _VULGAR.sub(lambda sign: " " + unicodedata.normalize("NFKC", sign[0]), digits).strip()
        if (fraction := _FRACTION.fullmatch(digits)) and float(fraction[3]):
            return float(fraction[1] or 0) + float(fraction[2]) / float(fraction[3])
        if self._settled is None and _EITHER.fullmatch(digits) and self.mark not in digits:
            raise TwoReadings(f"holds {cell!r}, which has two readings. Pass --decimal point or --decimal comma.")
        if not _FORMS[self.mark].fullmatch(digits) or not re.match(r"[.,]?\d", digits):
            kind = "point" if self.mark == "." else "comma"
            raise ValueError(f"holds {cell[:40]!r}, which is not a number with a decimal {kind}. Correct that cell.")
        return float(re.sub(rf"[^\deE+\-{self.mark}]", "", digits).replace(",", "."))
