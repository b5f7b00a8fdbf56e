"""Keeping rare categories and extreme values out of what is learned, and saying what was done."""

import dataclasses
import zlib
from collections.abc import Sequence

import numpy as np
import torch

from .._data.text.strings import listed, tidied
from ._columns.embedding import Embedding
from ._columns.kinds import Category, Kind, Number, column_of
from ._columns.person import People
from ._gate import OTHER, Gate
from ._people import FEWEST_HOLDERS, count_of, is_extreme
from ._reading.fields import Field, TextForm
from ._reading.numbers import NumberForm

_MOST_REPLACED = 0.2  # of a column's rows. With more rare values, the common ones would be inflated too much.
_DONORS = 2000  # rows


@dataclasses.dataclass
class Protection:
    """What is protected in one table.

    Attributes:
        gates: for each column, or None if it is not protected.
        is_training: for each row. Only those count, as no others are learned.
        rare: for each column with rare categories, which rows hold one.
        narrowed: the columns whose range was narrowed.
    """

    gates: Sequence[Gate | None]
    is_training: np.ndarray
    rare: dict[int, np.ndarray] = dataclasses.field(default_factory=dict)
    narrowed: list[int] = dataclasses.field(default_factory=list)

    def of_training(self, column: int) -> np.ndarray | None:
        gate = self.gates[column]
        return None if gate is None else gate.people

    def find_rare(self, columns: list[Kind], values: list[np.ndarray]) -> None:
        """Text gets new codes, with the rare ones last. Codes that are mostly rare become numbers."""
        for number, column in enumerate(columns):
            gate = self.gates[number]
            if gate is None or not isinstance(column, Category):
                continue
            training, rare = values[number][self.is_training], ~gate.passes(values[number])
            common = np.unique(training[~rare[self.is_training]])
            if not rare.any():
                continue
            if isinstance(column.form, TextForm):
                values[number] = _with_common_first(column, values[number], common, _are_too_many(rare, values[number]))
            elif _are_too_many(rare, values[number]) and len(np.unique(training)) > 2:
                word = Number.word if isinstance(column.form, NumberForm) else "time"
                ordered, _ = column_of(Field(column.name, column.form, values[number]), word, None, gate)
                columns[number] = dataclasses.replace(
                    ordered, dtype=column.dtype, label=column.label, gap_words=column.gap_words
                )
                continue
            self.rare[number] = rare

    def learned(self, columns: Sequence[Kind], values: list[np.ndarray]) -> list[np.ndarray]:
        """The training rows, in which each rare category has given way to that of a similar row, or to "(other)".

        The columns forget their rare categories, which get further numbers in `values`, and their ranges are narrowed.
        """
        training = [each[self.is_training] for each in values]
        learned = list(training)
        for number, rare in self.rare.items():
            column, rare = columns[number], rare[self.is_training]
            common = np.unique(training[number][~rare & ~np.isnan(training[number])])
            learned[number] = training[number].copy()
            if isinstance(column.form, TextForm) and column.form.names[len(common)] == OTHER:
                learned[number][rare], common = len(common), np.arange(len(common) + 1.0)
            elif rare.any():
                learned[number][rare] = _of_similar_rows(columns, training, number, rare)
            if isinstance(column.form, TextForm):
                codes = [*range(len(common)), *map(further_number, column.form.names[len(common) :]), np.nan]
                values[number] = np.array(codes)[np.nan_to_num(values[number], nan=-1).astype(int)]
            _keep_only(column, common)
        for number, column in enumerate(columns):
            if (people := self.of_training(number)) is None:
                continue
            if column.is_ordered and _narrow(column, training[number], people):
                self.narrowed.append(number)
            if column.dtype is not None and "categories" in column.dtype:  # of which no row need have all
                _keep_categories(column, np.unique(learned[number]))
        return learned

    def account(self, columns: Sequence[Kind], people: People) -> list[str]:
        """What was protected, as sentences for the user."""
        exposed = [column.name for column, gate in zip(columns, self.gates) if gate is None]
        if len(exposed) == len(columns):
            return [
                "Nothing is protected, so samples may hold real people's values. For protection, pass --protect true."
            ]
        personal = [column.name for column in columns if column.word == "personal"]
        whom = "people" if people.names else "rows"
        lines = []
        if personal:
            lines.append(f"Personal, and invented in the samples: {listed(personal, 30)}.")
        if self.rare:
            names = listed((f"{columns[n].name} ({rare.sum():,})" for n, rare in self.rare.items()), 30)
            lines.append(
                f"Categories that fewer than {FEWEST_HOLDERS} {whom} hold are not copied. Their rows: {names}."
            )
        if self.narrowed:
            names = listed((columns[number].name for number in self.narrowed), 30)
            lines.append(f"The most extreme values are not reached in {names}.")
        if exposed:
            lines.append(f"Not protected, as asked: {listed(exposed, 30)}.")
        return [
            people.account(),
            *(lines or ["No column seems personal, and no value is rare."]),
            "To overrule this, pass --kinds COLUMN=personal or another kind, --unprotected COLUMN, or --protect false.",
        ]


def with_known_categories(columns: Sequence[Kind], rows: list[np.ndarray]) -> list[np.ndarray]:
    """The rows, in which each category that a column does not know has given way as a rare one does."""
    learned = list(rows)
    for number, column in enumerate(columns):
        if isinstance(column, Category) and isinstance(column.form, TextForm):
            names, learned[number] = column.form.names, rows[number].copy()
            if (unknown := rows[number] >= len(names)).any():
                stand_ins = names.index(OTHER) if OTHER in names else _of_similar_rows(columns, rows, number, unknown)
                learned[number][unknown] = stand_ins
    return learned


def further_number(name: str) -> float:
    """A code for a category that the schema does not know. It is the same in any table."""
    return 2.0**20 + zlib.crc32(tidied(name).encode(errors="replace"))


def _are_too_many(rare: np.ndarray, values: np.ndarray) -> bool:
    return bool(rare.mean() > _MOST_REPLACED or (rare | np.isnan(values)).all())


def _with_common_first(column: Kind, values: np.ndarray, common: np.ndarray, needs_other: bool) -> np.ndarray:
    assert isinstance(column.form, TextForm)
    names, kept = column.form.names, [int(code) for code in common if not np.isnan(code)]
    holds_text = column.dtype is None or column.dtype["holds"] in ("string", "mixed", "mixed-integer")
    other = [OTHER] if needs_other and (holds_text or not kept) and OTHER not in [names[n] for n in kept] else []
    order = [*kept, *sorted(set(range(len(names))) - set(kept))]
    codes = np.argsort(order).astype(float)
    codes[codes >= len(kept)] += len(other)
    reordered = [names[code] for code in order]
    column.form = dataclasses.replace(column.form, names=[*reordered[: len(kept)], *other, *reordered[len(kept) :]])
    return np.append(codes, np.nan)[np.nan_to_num(values, nan=-1).astype(int)]


def _of_similar_rows(columns: Sequence[Kind], rows: Sequence[np.ndarray], column: int, rare: np.ndarray) -> np.ndarray:
    """For each rare row, the value of the nearest row that has a common one."""
    donors = np.flatnonzero(~rare & ~np.isnan(rows[column]))
    if not len(donors):
        return np.full(rare.sum(), np.nan)
    donors = np.random.default_rng(0).permutation(donors)[:_DONORS]
    others = [np.zeros_like(each) if number == column else each for number, each in enumerate(rows)]
    embed = Embedding(columns, [each[donors] for each in others])
    points, nearest = embed([each[donors] for each in others]).double(), []
    for some in np.array_split(np.flatnonzero(rare), 1 + rare.sum() // 5000):
        distances = torch.cdist(embed([each[some] for each in others]).double(), points)
        nearest.append(distances.round(decimals=4).argmin(1).numpy())  # ties go the same way on every processor
    return rows[column][donors[np.concatenate(nearest)]]


def _keep_only(column: Kind, common: np.ndarray) -> None:
    column.low, column.high = (float(common[0]), float(common[-1])) if len(common) else (0.0, 0.0)
    column.has_gaps |= not len(common)
    if isinstance(column.form, TextForm):
        column.form = dataclasses.replace(column.form, names=column.form.names[: len(common)])


def _keep_categories(column: Kind, values: np.ndarray) -> None:
    assert column.dtype is not None
    kept = set(map(tidied, column.form.spell(values)))
    categories = [each for each in column.dtype["categories"] if tidied(each) in kept]
    if OTHER in kept and OTHER not in categories:
        categories.append(OTHER)
        if column.dtype["holds"] != "string":
            column.dtype |= {"of": "object", "holds": "string"}
    column.dtype["categories"] = categories


def _narrow(column: Kind, values: np.ndarray, people: np.ndarray) -> bool:
    """Narrow a column's range. Each end lies halfway between the last value that is kept and the first that is not."""
    is_given = ~np.isnan(values)
    before, values, people = (column.low, column.high), values[is_given], people[is_given]
    if count_of(people) < FEWEST_HOLDERS:
        column.low = column.high = 0.0  # the column is learned as empty
        return True
    is_hidden = is_extreme(values, people)
    scale = None if column.digits is None else 10.0**column.digits
    for side, sign in ("low", -1), ("high", 1):
        outward = sign * values
        last = outward[~is_hidden].max()
        end = (last + outward[outward > last].min()) / 2 if (outward > last).any() else last
        if scale is not None and end != last:
            end = max(last, np.floor(end * scale) / scale)
        setattr(column, side, float(sign * end) + 0.0)
    return (column.low, column.high) != before
