"""Which rows are only for the scores."""

import numpy as np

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


def held_out_as_before(people: np.ndarray, rows: int) -> np.ndarray:
    """The same people as `held_out_people` chose, given how many rows they had."""
    order = np.random.default_rng(0).permutation(int(people.max()) + 1)[::-1]
    is_held = np.zeros(len(order), bool)
    is_held[order[np.bincount(people)[order].cumsum() <= rows]] = True
    return is_held[people]
