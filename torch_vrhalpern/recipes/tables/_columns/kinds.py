"""The kinds of column. Each says what there is to learn of its values, and makes a field of new ones."""

from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from ...._files.tables.dtypes import Dtype
from ...._files.tables.fields import Field, Form, TextForm
from ...._files.tables.numbers import NumberForm
from ...._files.tables.times import DAY, TimeForm
from ...._files.text.strings import listed
from .ids import new_ids


class Part(NamedTuple):
    """A quantity to learn. A column's value is the sum of its parts.

    Attributes:
        is_ordered: whether values between the given ones make sense.
        stride: how far a new value may lie from a given one, if not any multiple of their common step.
    """

    values: np.ndarray
    is_ordered: bool
    stride: float = 0.0


@dataclass
class Kind:
    """Attributes:
    low, high: the extremes of the values.
    dtype, label: the column's dtype and name in a DataFrame, if it came from one.
    """

    name: str
    form: Form
    low: float
    high: float
    has_gaps: bool
    dtype: Dtype | None = None
    label: Any = None

    word: ClassVar[str]
    is_ordered: ClassVar[bool] = False
    is_made_anew: ClassVar[bool] = False

    @property
    def digits(self) -> int | None:
        return 0 if isinstance(self.form, TextForm) else self.form.digits

    def parts(self, values: np.ndarray) -> list[Part]:
        return [Part(values, self.is_ordered)]

    def field(self, values: np.ndarray, seed: int) -> Field:
        return Field(self.name, self.form, values)

    def shown(self, values: Any) -> list[str]:
        return [cell.strip() or "(empty)" for cell in self.form.spell(np.asarray(values, float))]

    def describe(self, values: np.ndarray) -> str:
        """From the values that are no gaps."""
        raise NotImplementedError


class Category(Kind):
    word = "category"

    def describe(self, values: np.ndarray) -> str:
        distinct, counts = np.unique(values, return_counts=True)
        word = "code" if getattr(self.form, "width", 0) else self.word
        names = self.shown(distinct[np.argsort(-counts, kind="stable")])
        return f"{word}: {listed((name[:30] for name in names), 3)}"


class Flag(Category):
    word = "flag"


class Constant(Category):
    word = "constant"

    def describe(self, values: np.ndarray) -> str:
        return super().describe(values) if len(values) else "empty"


class Number(Kind):
    word = "number"
    is_ordered = True

    def describe(self, values: np.ndarray) -> str:
        if getattr(self.form, "width", 0):
            word = "code"
        else:
            word = {0: "whole number", None: "number"}.get(self.digits, f"number with {self.digits}-digit decimals")
        return "{} from {} to {}".format(word, *self.shown([self.low, self.high]))


class Time(Kind):
    word = "time"
    is_ordered = True

    @property
    def is_split(self) -> bool:
        """Over many days, the hour of the day is learned apart from the day."""
        return isinstance(self.form, TimeForm) and bool(self.form.date) and self.high - self.low > 3 * DAY

    def parts(self, values: np.ndarray) -> list[Part]:
        if not self.is_split:
            return [Part(values, True)]
        days = np.floor(values / DAY) * DAY
        dates = pd.DatetimeIndex(np.unique(days[~np.isnan(days)]).astype("datetime64[s]"))
        if dates.day.nunique() <= 4 or dates.is_month_end.all():
            stride = np.inf
        else:
            stride = 7 * DAY if dates.day_of_week.nunique() < 7 else 0  # so that working days stay working days
        return [Part(days, True, stride), Part(without_gaps((values - days).round(self.digits or 0)), True)]

    def describe(self, values: np.ndarray) -> str:
        has_clock = isinstance(self.form, TimeForm) and self.form.clock
        return "{} from {} to {}".format("time" if has_clock else "date", *self.shown([self.low, self.high]))


@dataclass
class Id(Kind):
    """Only its gaps are learned. `pattern` says how new ones are made."""

    pattern: dict[str, Any] = field(default_factory=dict)

    word = "id"
    is_made_anew = True

    def field(self, values: np.ndarray, seed: int) -> Field:
        if isinstance(self.form, NumberForm):
            return Field(self.name, self.form, values + self.pattern["first"] + np.arange(len(values)))
        names = new_ids(self.pattern, len(values), seed)
        return Field(self.name, TextForm(names), values + np.arange(len(values)))

    def describe(self, values: np.ndarray) -> str:
        _, form, first = self.field(np.zeros(1), seed=0)
        return f"id: each row gets a new one, such as {form.spell(first)[0]}"


class FreeText(Id):
    word = "text"

    def describe(self, values: np.ndarray) -> str:
        return f"free text: never copied; rows get {new_ids(self.pattern, 1, 0)[0]!r} and so on"


KINDS: dict[str, type[Kind]] = {kind.word: kind for kind in (Category, Flag, Constant, Number, Time, Id, FreeText)}


def without_gaps(values: np.ndarray) -> np.ndarray:
    """Gaps filled with other rows' values, where something else decides that a cell is empty."""
    is_gap, filled = np.isnan(values), values.copy()
    given = values[~is_gap] if not is_gap.all() else np.zeros(1)
    filled[is_gap] = np.random.default_rng(0).choice(given, is_gap.sum())
    return filled
