"""Cells that give both players' payoffs, such as (58, 42)."""

import re

import numpy as np

from ..text.cells import Exact

_ONE = r"[-+\u2212\u2013]?\s*[$€£]?(?:(?:0|[1-9]\d*)(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+|/\d+)?%?"
_PAIR = re.compile(rf"[(\[]?\s*({_ONE})\s*[,;|]\s*({_ONE})\s*[)\]]?")
_ALSO_A_NUMBER = re.compile(r"[-\u2212\u2013]?\d+,\d+|\(\d+,\d+\)|-?[1-9]\d{0,2},\d{3}\.\d+|-?[1-9]\d{0,2}\.\d{3},\d+")


def split_pair(cell: str) -> tuple[str, str] | None:
    found = None if isinstance(cell, Exact) else _PAIR.fullmatch(cell)
    return (found[1], found[2]) if found else None


def is_surely_a_pair(cell: str) -> bool:
    return split_pair(cell) is not None and not _ALSO_A_NUMBER.fullmatch(cell)


def has_constant_sum(pairs: np.ndarray) -> bool:
    return bool(np.ptp(pairs.sum(-1)) <= 1e-9 * np.abs(pairs).max())


def are_pairs(cells: list[str], pairs: np.ndarray, delimiter: str) -> bool:
    """Whether cells that can all be read as pairs are pairs. Some, such as 3,5, may be decimal numbers."""
    if any(map(is_surely_a_pair, cells)) or all(cell.startswith("(") for cell in cells):
        return True
    is_constant = len(set(cells)) > 1 and has_constant_sum(pairs)
    is_symmetric = len(cells) > 1 and np.array_equal(pairs[..., 0], pairs[..., 1].T)
    if delimiter == ";" and not is_constant and not is_symmetric:
        return False
    if delimiter != ";" and is_constant:
        return True
    raise ValueError(
        f"cells such as {cells[0]!r} have two readings. For numbers, pass --decimal comma or --decimal point. "
        + ("For pairs of payoffs, pass --pairs." if is_constant else "As pairs of payoffs they have no constant sum.")
    )


def row_players_payoffs(pairs: np.ndarray) -> tuple[np.ndarray, str]:
    """The row player's payoffs, and a note for the user."""
    sums = pairs.sum(-1)
    if not has_constant_sum(pairs):
        raise ValueError(
            f"its pairs of payoffs add up to anything from {sums.min():g} to {sums.max():g}, so the game is not "
            "zero-sum or constant-sum. Only those can be solved here; use a solver for general games, such as Gambit."
        )
    note = f"Each pair of payoffs adds up to {sums.flat[0] + 0:g}. The value is in the first, the row player's."
    return pairs[..., 0], note
