"""A table's rows, as they are held in memory."""

from typing import NamedTuple

import numpy as np

Rows = list[np.ndarray]
"""One array of values for each column."""


class Real(NamedTuple):
    """Rows of the data as they are. A category that the schema does not know has a further number.

    Attributes:
        people: for each row a hash of its person's id, or a number of its own.
    """

    rows: Rows
    people: np.ndarray

    def at(self, places: np.ndarray) -> "Real":
        return Real([values[places] for values in self.rows], self.people[places])
