"""Which rows and columns of a payoff table are no payoffs: labels at its start, and totals at its end."""

import math
import re
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from ..text.cells import looks_numeric

_ASK = "Say which have labels with --labels none, rows, columns or both."
_HEADING = re.compile(
    r"strateg|player|name|action|choice|option|move|label|index|year|payoff|^id$|[/\\]", re.IGNORECASE
)
_TOTAL = re.compile(r"(grand )?(total|totals|sum|summe|gesamt)\s*:?", re.IGNORECASE)
_SUMMARY = re.compile(r"total|sum|gesamt|min|max|mean|average|avg|worst|best|security|^all$", re.IGNORECASE)
_SUMMARIES: dict[str, Callable[..., np.ndarray]] = {
    "totals": np.sum,
    "minima": np.min,
    "maxima": np.max,
    "means": np.mean,
}


def _rising(cells: list[str]) -> list[int]:
    """The cells as whole numbers, if there are several and each is above the one before."""
    numbers = [int(cell) for cell in cells if cell.isdecimal() and len(cell) < 10]
    return numbers if len(numbers) == len(cells) > 1 and all(a < b for a, b in pairwise(numbers)) else []


def _counts_from(cells: list[str], *starts: int) -> bool:
    return any(cells == [str(start + number) for number in range(len(cells))] for start in starts)


def _are_years(cells: list[str]) -> bool:
    numbers = _rising(cells) or _rising(cells[::-1])
    return bool(numbers) and numbers[0] >= 1900 and numbers[-1] <= 2100


def _are_ratios(cells: list[str]) -> bool:
    """Whether the cells are labels such as 50/50 and 60/40, which nobody would write for a fraction."""
    parts = [re.fullmatch(r"(\d{1,9})/(\d{1,9})", cell) for cell in cells]
    return all(parts) and any(math.gcd(int(part[1]), int(part[2])) > 1 for part in parts if part)


def _may_be_labels(line: list[str], corner: str, names: list[str]) -> bool:
    """Whether numbers that follow a word may be labels, given that the other side has `names`."""
    numbers = _rising(line)
    is_even = len(numbers) > 2 and len({b - a for a, b in pairwise(numbers)}) == 1
    is_heading = bool(_HEADING.search(corner)) and not any(map(_HEADING.search, names))
    stands_out = len(corner) > max(map(len, names)) + 2
    return is_even or is_heading or _are_years(line) or _are_ratios(line) or (bool(numbers) and stands_out)


def _may_be_an_index(line: list[str], across: list[str]) -> bool:
    """Whether the first row or column of an all-numeric table may be an index. `across` is the other of the two."""
    if len(line) < 2 or len(across) < 3:
        return False
    leaves_a_square = len(across) - 1 == len(line)
    from_one = _counts_from(line, 1) and (len(line) > 3 or (len(line) == 3 and leaves_a_square))
    from_zero = _counts_from(line, 0) and not _counts_from(across, 0)
    return from_zero or (from_one and not _rising(across)) or (_are_years(line) and not _are_years(across))


def find_labels(first_row: list[str], first_column: list[str], is_payoff: Callable[[str], bool]) -> tuple[bool, bool]:
    """Whether the first column names the rows, and the first row the columns."""
    (corner, *top), side = first_row, first_column[1:]
    words_on_top, words_at_side = (bool(line) and not any(is_payoff(c) or not c for c in line) for line in (top, side))
    if not top:
        return False, bool(side) and not is_payoff(corner)
    if not side:
        return not is_payoff(corner) and bool(corner), False
    if is_payoff(corner):
        lines = {"row": (first_row, first_column), "column": (first_column, first_row)}
        doubted = next((name for name, pair in lines.items() if _may_be_an_index(*pair)), None)
    elif words_on_top and words_at_side:
        return True, True
    elif not words_on_top and not words_at_side:
        return (True, True) if _are_labels(corner, top, side) else (False, False)
    elif not corner:
        return True, True
    elif words_on_top:
        doubted = "column" if _may_be_labels(side, corner, top) else None
    else:
        doubted = "row" if _may_be_labels(top, corner, side) else None
    if doubted:
        raise ValueError(f"the numbers in the first {doubted} may be labels or payoffs. {_ASK}")
    return (words_at_side, words_on_top) if not is_payoff(corner) else (False, False)


def _are_labels(corner: str, top: list[str], side: list[str]) -> bool:
    """Whether the numbers along both edges are labels, given that the corner cell is not a number."""
    if _counts_from(top, 0, 1) and _counts_from(side, 0, 1) and (not corner or len(top) > 1):
        return True
    return len(top) > 1 and top == side and len(set(top)) == len(top) and all(map(looks_numeric, top))


def summary_in_last_row(values: np.ndarray, name: str, asks: bool) -> str | None:
    """What the last row holds, if it is a summary of the others. Its last entry may be missing, or another summary.

    With `asks`, a row that looks like one and has no such name is refused.
    """
    if len(values) < 2:
        return None
    others, last = values[:-1], values[-1]
    is_named = bool(_SUMMARY.search(name))
    found = None
    for kind, function in _SUMMARIES.items():
        slack = 0.006 if kind == "means" and is_named else 1e-9  # a mean is shown rounded
        agrees = np.isclose(last, function(others, axis=0), rtol=1e-9, atol=slack)
        if len(others) > 1 and (agrees.all() or (is_named and len(agrees) > 2 and agrees[:-1].all())):
            found = found or kind
    if is_named and found:
        return found
    if _TOTAL.fullmatch(name):
        raise ValueError(f"{name!r} looks like a total and not a strategy. Delete or rename it.")
    is_a_copy = (others == last).all(1).any()
    if asks and found and len(last) > 2 and not is_a_copy and (not name or found == "totals"):
        raise ValueError(
            f"the last row or column holds the {found} of the others. Delete it; or, if it is a strategy, "
            "say which have labels with --labels none, rows, columns or both."
        )
    return None
