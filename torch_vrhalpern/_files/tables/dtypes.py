"""A column's dtype as plain values, and the way back from a field to a series of that dtype."""

import re
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ..text.strings import tidied
from .fields import Field, TextForm
from .numbers import NumberForm
from .times import TimeForm

Dtype = dict[str, Any]


def dtype_record(column: pd.Series, with_categories: bool = True) -> Dtype:
    dtype = column.dtype
    record: Dtype = {"name": str(dtype), "holds": pd.api.types.infer_dtype(column)}
    if isinstance(dtype, pd.StringDtype) and dtype.na_value is pd.NA:
        record["name"] = f"string[{dtype.storage}]"
    if isinstance(dtype, pd.ArrowDtype) and record["name"] == "string[pyarrow]":
        record["name"] = "utf8[pyarrow]"
    if isinstance(dtype, pd.CategoricalDtype) and with_categories:
        categories = dtype.categories
        record |= {"ordered": bool(dtype.ordered), "of": str(categories.dtype)}
        record["categories"] = [str(category) for category in categories.tolist()]
        if isinstance(categories, pd.IntervalIndex):
            record["ends"] = [[str(each.left), str(each.right)] for each in categories]
    return record


def series_of(field: Field, dtype: Dtype | None) -> pd.Series:
    """Without a dtype, it is the one that suits the values."""
    holds, name = (_natural(field), None) if dtype is None else (dtype["holds"], dtype["name"])
    form, values = field.form, field.values
    if dtype is not None and "categories" in dtype:
        return _categorical(field, dtype)
    if isinstance(form, TimeForm) and holds in ("datetime64", "datetime", "date", "time"):
        return _times(values, holds, name)
    if isinstance(form, NumberForm) and holds in ("timedelta64", "timedelta"):
        return pd.Series(_ticks(values).astype("timedelta64[us]")).astype(name)
    if isinstance(form, NumberForm) and holds in ("integer", "floating", "mixed-integer-float"):
        return _integers(values, name or "int64") if holds == "integer" else pd.Series(values).astype(name or float)
    cells = form.spell(values)
    if not form.gap:
        cells[np.isnan(values)] = None
    convert = {"boolean": lambda cell: cell == "True", "integer": int, "floating": float, "decimal": Decimal}.get(holds)
    if convert is not None:
        cells = np.array([None if cell is None else convert(cell) for cell in cells], object)
    series = pd.Series(cells, dtype=object)
    if name is None or (name == "str" and pd.__version__ < "3"):  # where "str" would spell the gaps out
        return series.infer_objects()
    return series.astype(name)


def _natural(field: Field) -> str:
    form = field.form
    if isinstance(form, TextForm):
        return "boolean" if form.names == ["False", "True"] else "string"
    if isinstance(form, TimeForm):
        return "datetime64" if form.date else "string"
    if form.width:
        return "string"
    return "integer" if form.digits == 0 and not form.least_digits and not np.isnan(field.values).any() else "floating"


def _integers(values: np.ndarray, name: str) -> pd.Series:
    """New ids may outgrow a narrow dtype, and then get one of 64 bits."""
    if (bits := re.search(r"\d+", name)) and np.nanmax(values, initial=0) >= 2 ** (int(bits[0]) - (name[0] in "iI")):
        name = name.replace(bits[0], "64")
    return pd.Series(values).astype("Int64").astype(name)


def _ticks(seconds: np.ndarray) -> np.ndarray:
    """In microseconds. The least integer is NumPy's "not a time"."""
    ticks = (np.nan_to_num(seconds) * 1e6).round().astype(np.int64)
    return np.where(np.isnan(seconds), np.iinfo(np.int64).min, ticks)


def _times(values: np.ndarray, holds: str, name: str | None) -> pd.Series:
    times = pd.Series(_ticks(values).astype("datetime64[us]"))
    if name is None:
        return times
    if holds in ("date", "time"):
        return getattr(times.dt, holds).where(times.notna(), None).astype(name)
    has_zone = "," in name
    return (times.dt.tz_localize("UTC") if has_zone else times).astype(name)


def _categorical(field: Field, dtype: Dtype) -> pd.Series:
    texts = pd.Index(dtype["categories"], dtype=object)
    if "ends" in dtype:
        kind = pd.api.types.pandas_dtype(dtype["of"])
        left, right = (pd.Index(ends).astype(kind.subtype) for ends in zip(*dtype["ends"]))
        categories = pd.IntervalIndex.from_arrays(left, right, kind.closed)
    else:
        categories = pd.Index(texts == "True") if dtype["of"] == "bool" else texts.astype(dtype["of"])
    codes = {tidied(text): code for code, text in enumerate(texts)} | {text: code for code, text in enumerate(texts)}
    found = [codes.get(cell, -1) for cell in field.form.spell(field.values)]
    return pd.Series(pd.Categorical.from_codes(found, categories, dtype["ordered"]))
