"""Numbers as spreadsheets write them: either decimal mark, grouped thousands, and several kinds of minus."""

import math
import re
from collections.abc import Iterable

_SPACES = " \u00a0\u202f\u2009'\u2019"
_NUMERIC = re.compile(rf"[-+\u2212\u2013(]?\s*[$€£]?[.,]?\d[\d.,{_SPACES}]*([eE][-+]?\d+)?\s*[-)%€]?")
_NOT_A_NUMBER = re.compile(r"[-+]?(nan|inf(inity)?)|n/?a|null|#[a-z/0]+[!?]?", re.IGNORECASE)
_EITHER = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")  # 1.234 is a little over one, or over a thousand
_FORMS = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}([{group}{_SPACES}]\d{{3}})+)(\{mark}\d*)?([eE][-+]?\d+)?")
    for mark, group in (".,", ",.")
}


def looks_numeric(cell: str) -> bool:
    """Whether a cell is meant as a number, readable or not, and so is no label."""
    return bool(_NUMERIC.fullmatch(cell) or _NOT_A_NUMBER.fullmatch(cell))


def _split_sign(cell: str) -> tuple[int, str]:
    if cell[:1] == "(" and cell[-1:] == ")":
        return -1, cell[1:-1]
    if cell[:1] in ("-", "\u2212", "\u2013"):
        return -1, cell[1:]
    return (-1, cell[:-1]) if cell[-1:] == "-" else (1, cell.removeprefix("+"))


class NumberReader:
    """Reads all cells of a file with one decimal mark: the one given, or that of the first cell that settles it."""

    def __init__(self, cells: Iterable[str], delimiter: str, decimal: str | None) -> None:
        self._delimiter, self._mark = delimiter, decimal or self._settled(cells)

    @staticmethod
    def _settled(cells: Iterable[str]) -> str | None:
        for cell in cells:
            if "." in cell or "," in cell:
                digits = _split_sign(cell)[1]
                marks = [mark for mark, form in _FORMS.items() if form.fullmatch(digits)]
                if len(marks) == 1:
                    return marks[0]
        return None

    def read(self, cell: str) -> float:
        """Raises ValueError with the rest of a sentence that begins with the cell's place."""
        if not cell:
            raise ValueError("is empty. Fill in its payoff: every row needs the same number of them.")
        sign, digits = _split_sign(cell)
        mark = self._mark or ("," if self._delimiter == ";" else ".")
        if self._mark is None and _EITHER.fullmatch(digits) and mark not in digits:
            raise ValueError(f"holds {cell!r}, which has two readings. Pass --decimal point or --decimal comma.")
        if not _FORMS[mark].fullmatch(digits) or not re.match(r"[.,]?\d", digits):
            kind = "point" if mark == "." else "comma"
            raise ValueError(f"holds {cell[:40]!r}, which is not a number with a decimal {kind}. Correct that cell.")
        value = sign * float(re.sub(rf"[^\deE+\-{mark}]", "", digits).replace(",", "."))
        if not math.isfinite(value):
            raise ValueError(f"holds {cell!r}, which is too large. Rescale the payoffs.")
        return value
