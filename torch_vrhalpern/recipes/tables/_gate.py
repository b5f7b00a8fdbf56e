"""The one gate for text from a table. Column names aside, only what passes it may be stored, drawn or written."""

import dataclasses
import zlib
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._data.text.cells import is_missing
from ._people import is_rare

OTHER = "(other)"


@dataclasses.dataclass(frozen=True)
class Gate:
    """Who holds a table's rows.

    Attributes:
        readings: for each way of telling who the people may be, the person of each row. The likeliest comes first.
        is_counted: for each row. Held-out rows are not, as nothing of them is learned.
    """

    readings: Sequence[np.ndarray]
    is_counted: np.ndarray

    @property
    def people(self) -> np.ndarray:
        """The person of each counted row."""
        return self.readings[0][self.is_counted]

    def passes(self, values: np.ndarray) -> np.ndarray:
        """For each row, whether five people hold its value, under every reading. NaN is no value, and passes."""
        return ~np.logical_or.reduce([is_rare(values, people, self.is_counted) for people in self.readings])


def gap_words(gate: Gate | None, cells: Sequence[str], codes: np.ndarray) -> dict[str, float]:
    """The words that stand among numbers or times, such as "<5", each with its share of them, the most usual first.

    A word that does not pass becomes an empty cell, and all that only mean "missing" count as the most usual one.
    """
    is_gap = ~np.isnan(codes)
    passed = is_gap if gate is None else is_gap & gate.passes(codes)
    words = pd.Series(np.array([*cells, ""], object)[np.where(passed, codes, -1)[is_gap].astype(int)])
    markers = words[words.isin([word for word in words.unique() if is_missing(word)])]
    if len(markers):
        words[markers.index] = markers.mode()[0]
    return {str(word): float(share) for word, share in words.value_counts(normalize=True).items()}


def stand_ins(kind: str, names: Sequence[str]) -> list[str]:
    """A position for each name. The mark is of all names together, so that two tables' positions are not confused."""
    mark = zlib.crc32("\n".join(names).encode(errors="replace")) % 2**16
    return [f"{kind} {number} #{mark:04x}" for number in range(1, len(names) + 1)]
