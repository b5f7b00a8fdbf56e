"""Which rows are only for the scores."""

from collections.abc import Sequence

import numpy as np

from ._columns.kinds import Category, Kind

FEWEST_ROWS = 10
_ENOUGH_PEOPLE = 100  # for the scores


def held_out_people(people: np.ndarray, share: float | None) -> np.ndarray:
    """All rows of a person are on one side, so that the held-out rows are those of strangers."""
    rows, count = len(people), int(people.max()) + 1
    if share is not None:
        wanted = min(round(share * count), count - FEWEST_ROWS)
    elif rows < 200:
        wanted = 0
    else:
        wanted = max(min(count // 10, 10_000 * count // rows), min(count // 5, _ENOUGH_PEOPLE))
    is_held = np.zeros(count, bool)
    is_held[np.random.default_rng(0).permutation(count)[::-1][: max(0, wanted)]] = True
    return is_held[people]


def held_out_rows(columns: Sequence[Kind], values: Sequence[np.ndarray], share: float | None) -> np.ndarray:
    """Hold out rows and not people, as older configs do. One row of each category stays in training."""
    rows = len(values[0])
    if share is None:
        count = 0 if rows < 400 else min(10_000, max(100, rows // 10))
    else:
        count = min(round(share * rows), rows - FEWEST_ROWS)
    order, is_needed = np.random.default_rng(0).permutation(rows), np.zeros(rows, bool)
    for column, each in zip(columns, values):
        if isinstance(column, Category):
            is_needed[np.unique(each[order], return_index=True)[1]] = True
    is_held = np.zeros(rows, bool)
    is_held[order[~is_needed][::-1][:count]] = True
    return is_held
