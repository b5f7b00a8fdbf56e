"""The kinds of column. Each says what there is to learn of its values, and makes a field of new ones."""

import functools
import math
import zlib
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..._data.text.strings import listed
from .._arithmetic import count_below
from .._gate import Gate
from .._reading.dtypes import Dtype
from .._reading.durations import DurationForm
from .._reading.fields import Field, Form, TextForm
from .._reading.numbers import NumberForm
from .._reading.times import DAY, ZONED_SPAN, TimeForm
from . import personal
from .ids import counting_pattern, first_after, new_ids, pattern_of
from .invented import invented, pattern_for

_OPEN_ENDED = 230 * 365 * DAY  # from about the year 2200, a date such as 9999-12-31 stands for "not yet"


class Part(NamedTuple):
    """A quantity to learn. A column's value is joined from its parts.

    Attributes:
        is_ordered: whether values between the given ones make sense.
        stride: how far a new value may lie from a given one, if not any multiple of their common step.
        exact_from: values from here on are markers, and have nothing in between.
    """

    values: np.ndarray
    is_ordered: bool
    stride: float = 0.0
    exact_from: float = math.inf


@dataclass
class Kind:
    """The base class of the kinds.

    Attributes:
        low, high: the range of the samples' values.
        gap_words: if its missing numbers or times are spelt in several ways, each with its share.
        dtype, label: the column's dtype and name in a DataFrame, if it came from one.
    """

    name: str
    form: Form
    low: float
    high: float
    has_gaps: bool
    dtype: Dtype | None = None
    label: Any = None
    gap_words: dict[str, float] = field(default_factory=dict)

    word: ClassVar[str]
    is_ordered: ClassVar[bool] = False
    is_made_anew: ClassVar[bool] = False

    @property
    def digits(self) -> int | None:
        return 0 if isinstance(self.form, TextForm) else self.form.digits

    def parts(self, values: np.ndarray) -> list[Part]:
        return [Part(values, self.is_ordered)]

    def joined(self, parts: list[Tensor]) -> Tensor:
        return parts[0]

    def field(self, values: np.ndarray, seed: int) -> Field:
        if not self.gap_words:
            return Field(self.name, self.form, values)
        cells, is_gap = self.form.spell(values), np.isnan(values)
        stream = zlib.crc32(self.name.encode(errors="replace"))  # so that two columns' words are not tied
        chances = np.random.default_rng([seed, stream]).random(is_gap.sum())
        chosen = np.searchsorted(np.cumsum(list(self.gap_words.values()))[:-1], chances)
        cells[is_gap] = np.array(list(self.gap_words), object)[chosen]
        codes, names = pd.factorize(cells)
        return Field(self.name, TextForm(list(names)), codes.astype(float))

    def shown(self, values: Any) -> list[str]:
        return [cell.strip() or "(empty)" for cell in self.form.spell(np.asarray(values, float))]

    def describe(self, values: np.ndarray) -> str:
        """From the values that are not missing."""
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
        elif isinstance(self.form, DurationForm):
            word = "duration"
        else:
            word = {0: "whole number", None: "number"}.get(self.digits, f"number with {self.digits}-digit decimals")
        return "{} from {} to {}".format(word, *self.shown([self.low, self.high]))


@dataclass
class Time(Kind):
    """Dates and times.

    Attributes:
        is_split: whether the local time of day is learned apart from the day, as it is over many days.
        open_from: times from here on mark an open end, and are learned whole.
    """

    form: TimeForm
    is_split: bool = False
    open_from: float = math.inf

    word = "time"
    is_ordered = True

    def parts(self, values: np.ndarray) -> list[Part]:
        if not self.is_split:
            return [Part(values, True)]
        is_open = values >= self.open_from
        local = np.where(is_open, np.nan, values + self.form.offsets(values) if self.form.region else values)
        days = np.floor(local / DAY) * DAY
        dates = pd.DatetimeIndex(np.unique(days[~np.isnan(days)]).astype("datetime64[s]"))
        if dates.day.nunique() <= 4 or dates.is_month_end.all():
            stride = np.inf
        else:
            stride = 7 * DAY if dates.day_of_week.nunique() < 7 else 0  # so that working days stay working days
        clock = without_gaps((local - days).round(self.digits or 0))
        return [Part(np.where(is_open, values, days), True, stride, self.open_from), Part(clock, True)]

    def joined(self, parts: list[Tensor]) -> Tensor:
        if len(parts) == 1:
            return parts[0]
        days, total = parts[0], parts[0] + parts[1]
        if self.form.region:
            ends, offsets = map(total.new_tensor, _changes_of_offset(self.form.region))
            total = total - offsets[count_below(ends[None], total[:, None])[:, 0]]
        return torch.where(days >= days.new_tensor(self.open_from), days, total)

    def describe(self, values: np.ndarray) -> str:
        return "{} from {} to {}".format("time" if self.form.clock else "date", *self.shown([self.low, self.high]))


@functools.cache
def _changes_of_offset(region: str) -> tuple[list[float], list[float]]:
    """The last local time at which each of a zone's offsets holds, and that offset."""
    form, days = TimeForm(region=region), np.arange(*ZONED_SPAN, DAY, dtype=float)
    changing = days[:-1][np.diff(form.offsets(days)) != 0]
    times = np.append((changing[:, None] + np.arange(0, DAY + 1, 900)).ravel(), ZONED_SPAN[1])
    offsets = form.offsets(times)
    last = np.append(np.flatnonzero(np.diff(offsets)), len(times) - 1)
    return (times[last] + offsets[last] + 899.5).tolist(), offsets[last].astype(float).tolist()


@dataclass
class Id(Kind):
    """An id column. Only its missing values are learned; `pattern` says how new ids are made."""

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


class Personal(Id):
    word = "personal"

    def field(self, values: np.ndarray, seed: int) -> Field:
        texts = invented(self.pattern, len(values), seed)
        if isinstance(self.form, NumberForm):
            return Field(self.name, self.form, values + np.array(texts, float))
        return Field(self.name, TextForm(texts, self.form.gap), values + np.arange(len(values)))

    def describe(self, values: np.ndarray) -> str:
        _, form, first = self.field(np.zeros(1), seed=0)
        return f"personal ({self.pattern['entity']}): rows get invented ones, such as {form.spell(first)[0]}"


KINDS: dict[str, type[Kind]] = {
    kind.word: kind for kind in (Category, Flag, Constant, Number, Time, Id, FreeText, Personal)
}


def column_of(field: Field, word: str, entity: str | None, gate: Gate | None) -> tuple[Kind, np.ndarray]:
    """The column, and its values. Of one that is recreated, only the missing values are kept.

    New ids and invented values take their spelling from the real ones only if those pass the `gate` as a whole.
    """
    name, form, values = field
    is_protected = gate is not None
    if word == "personal":
        return _personal(field, entity or personal.OTHER, _exemplars(field, gate))
    given = values[~np.isnan(values)]
    low, high = (float(given.min()), float(given.max())) if len(given) else (0.0, 0.0)
    has_gaps = len(given) < len(values)
    if word == "time" and isinstance(form, TimeForm):
        is_split = bool(form.date) and high - low > 3 * DAY
        return Time(name, form, low, high, has_gaps, is_split=is_split, open_from=_OPEN_ENDED), values
    if word == "text":
        return FreeText(
            name, TextForm(), 0.0, 0.0, has_gaps, pattern=counting_pattern(f"{name or 'text'} ")
        ), values * 0
    if word != "id":
        return KINDS[word](name, form, low, high, has_gaps), values
    if isinstance(form, NumberForm):
        pattern = {"first": float(first_after(math.floor(high), is_protected))}
    else:
        texts = [text.strip() for text in form.spell(np.unique(given))] if len(_exemplars(field, gate).values) else []
        pattern, form = pattern_of(name, texts, is_protected), TextForm()
    return Id(name, form, 0.0, 0.0, has_gaps, pattern=pattern), values * 0


def _exemplars(field: Field, gate: Gate | None) -> Field:
    """One value of each person, or none if too few people have any."""
    if gate is None:
        return field
    rows = np.flatnonzero(~np.isnan(field.values) & gate.passes(field.values * 0))
    return Field(field.name, field.form, field.values[rows[~pd.Index(gate.readings[0][rows]).duplicated()]])


def _personal(field: Field, entity: str, exemplars: Field) -> tuple[Kind, np.ndarray]:
    name, form, values = field
    texts = personal.texts_of(exemplars)
    if isinstance(form, TextForm):
        values = personal.without_placeholders(form, values)
        words = pd.Series(form.spell(field.values[np.isnan(values)])).mode()
        form = TextForm(gap=words[0] if len(words) else "")
    pattern = pattern_for(entity, name, texts or ["0" * 8])
    if isinstance(form, NumberForm) and ("shapes" not in pattern or max(map(len, pattern["shapes"])) > 15):
        form = TextForm()  # float64 would lose the last digits
    return Personal(name, form, 0.0, 0.0, bool(np.isnan(values).any()), pattern=pattern), values * 0


def without_gaps(values: np.ndarray) -> np.ndarray:
    """Missing values filled with other rows' values, where something else decides that a cell is empty."""
    is_gap, filled = np.isnan(values), values.copy()
    given = values[~is_gap] if not is_gap.all() else np.zeros(1)
    filled[is_gap] = np.random.default_rng(0).choice(given, is_gap.sum())
    return filled
