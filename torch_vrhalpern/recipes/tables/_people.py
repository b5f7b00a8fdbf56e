"""Counting the people who hold a value, and finding the range that hides the most extreme of them.

`people` has a number from 0 for each row, which is the same for the rows of one person.
"""

import numpy as np
import pandas as pd

FEWEST_HOLDERS = 5  # people: a value that fewer hold is rare
FEWEST_PEOPLE = 10  # a column with fewer values is more likely of staff or of levels than of the rows' subjects


def people_in(ids: np.ndarray) -> np.ndarray:
    """A row without an id is a person of its own."""
    codes = pd.factorize(ids)[0]
    codes[codes < 0] = codes.max() + 1 + np.arange((codes < 0).sum())
    return codes


def count_of(people: np.ndarray) -> int:
    return int(np.count_nonzero(np.bincount(people)))


def holders(codes: np.ndarray, people: np.ndarray) -> np.ndarray:
    """For each code from 0, how many people have it in some row."""
    count = int(people.max(initial=0)) + 1
    return np.bincount(pd.unique(codes.astype(np.int64) * count + people) // count)


def is_rare(values: np.ndarray, people: np.ndarray, counted: np.ndarray | slice = slice(None)) -> np.ndarray:
    """For each row, whether few people share its value in the `counted` rows. A missing value is never rare."""
    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    counts = holders(codes[counted], people[counted])
    return (np.pad(counts, (0, len(distinct) - len(counts)))[codes] < FEWEST_HOLDERS) & ~pd.isna(values)


def is_extreme(values: np.ndarray, people: np.ndarray) -> np.ndarray:
    """For each row without a missing value, whether it is as far out as the five most extreme people on that side.

    A value that is not rare may be reached. Of under 20 people, a quarter are hidden on each side.
    """
    count, size = min(FEWEST_HOLDERS, max(1, count_of(people) // 4)), people.max() + 1
    lowest, highest = np.full(size, np.inf), np.full(size, -np.inf)
    np.minimum.at(lowest, people, values)
    np.maximum.at(highest, people, values)
    low, high = np.partition(lowest, count - 1)[count - 1], np.partition(highest, -count)[-count]
    is_beyond, is_hidden = (values < low) | (values > high), np.zeros(len(values), bool)
    for bound in low, high:
        if count_of(people[values == bound]) < FEWEST_HOLDERS:
            is_hidden |= values == bound
    return is_beyond if (is_beyond | is_hidden).all() else is_beyond | is_hidden


def block_means(columns: np.ndarray, size: int = FEWEST_HOLDERS) -> np.ndarray:
    """The means of consecutive blocks of rows, so that no mean is one person's value."""
    count = max(1, len(columns) // size)
    starts = np.arange(count) * len(columns) // count
    return np.add.reduceat(columns, starts) / np.diff(starts, append=len(columns))[:, None]
