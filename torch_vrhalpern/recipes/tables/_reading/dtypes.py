"""A column's dtype as plain values, and the way back from a field to a series of that dtype."""

import re
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._data.text.strings import tidied
from .durations import DurationForm
from .fields import Field, TextForm
from .numbers import NumberForm
from .sheet import without_arrow
from .times import TimeForm, region_name, ticks_of

Dtype = dict[str, Any]


def dtype_record(column: pd.Series, with_categories: bool = True) -> Dtype:
    """A column's dtype as plain values: "name" is for `astype`, and "holds" is what `infer_dtype` says."""
    plain = without_arrow(column)
    record: Dtype = {"name": _name_of(plain.dtype), "holds": pd.api.types.infer_dtype(plain)}
    if isinstance(plain.dtype, pd.CategoricalDtype):
        categories = plain.dtype.categories
        record |= {"of": _name_of(categories.dtype), "holds": pd.api.types.infer_dtype(categories)}
        if with_categories:
            record |= {"ordered": bool(plain.dtype.ordered), "categories": list(map(str, categories.tolist()))}
    if isinstance(column.dtype, pd.ArrowDtype):
        record["arrow"] = pa.schema([("", column.dtype.pyarrow_dtype)]).serialize().to_pybytes().hex()
    return record


def _name_of(dtype: Any) -> str:
    if isinstance(dtype, pd.StringDtype) and dtype.na_value is pd.NA:
        return f"string[{dtype.storage}]"
    if isinstance(dtype, pd.DatetimeTZDtype):
        return f"datetime64[{dtype.unit}, {region_name(dtype.tz)}]"
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "iuf":
        return "object"
    return str(dtype)


def series_of(field: Field, dtype: Dtype | None) -> pd.Series:
    """The field as a series of this dtype, or of one that suits its values."""
    if dtype is None:
        return _plain_series(field, _natural(field), None)
    series = (
        _categorical(field, dtype) if "categories" in dtype else _plain_series(field, dtype["holds"], dtype["name"])
    )
    if "arrow" not in dtype:
        return series
    kind = pa.ipc.read_schema(pa.py_buffer(bytes.fromhex(dtype["arrow"]))).field(0).type
    if pa.types.is_nested(kind) or pa.types.is_binary(kind) or pa.types.is_large_binary(kind):
        raise TypeError("its values are neither text, numbers nor times")
    array = pa.nulls(len(series), kind) if series.isna().all() else pa.array(series, from_pandas=True)
    is_widened = pa.types.is_integer(kind) and str(series.dtype) != dtype["name"]
    return pd.Series(pd.arrays.ArrowExtensionArray(array if is_widened else array.cast(kind)))


def _plain_series(field: Field, holds: str, name: str | None) -> pd.Series:
    form, values = field.form, field.values
    if isinstance(form, TimeForm) and holds in ("datetime64", "datetime", "date", "time"):
        return _times(form, values, holds, name)
    if isinstance(form, NumberForm) and holds in ("timedelta64", "timedelta"):
        durations = pd.Series(_microseconds(values, form.digits).astype("timedelta64[us]"))
        return durations if name is None else durations.astype(name)
    if isinstance(form, NumberForm) and holds in ("integer", "floating", "mixed-integer-float"):
        return _integers(values, name or "int64") if holds == "integer" else pd.Series(values).astype(name or float)
    cells = form.spell(values)
    if not form.gap:
        cells[np.isnan(values)] = None
    return _from_text(cells, holds, name)


def _from_text(cells: Any, holds: str, name: str | None) -> pd.Series:
    if convert := _CONVERSIONS.get(holds):
        cells = [None if cell is None else convert(cell) for cell in cells]
    series = pd.Series(cells, dtype=object)
    if name is None or (name == "str" and pd.__version__ < "3"):  # where "str" would spell the missing values out
        return series.infer_objects()
    if name.startswith("datetime64") and "," in name:
        series = pd.to_datetime(series, utc=True)
    if name.startswith("interval"):
        series = series.map(lambda cell: _interval(cell, name), na_action="ignore")
    return series.astype(name)


_CONVERSIONS: dict[str, Any] = {
    "boolean": lambda cell: cell == "True",
    "integer": int,
    "floating": float,
    "decimal": Decimal,
    "date": lambda cell: pd.Timestamp(cell).date(),
    "time": lambda cell: pd.Timestamp(cell).time(),
}


def _interval(text: str, name: str) -> pd.Interval:
    kind = pd.api.types.pandas_dtype(name)
    return pd.Interval(*pd.Index(text[1:-1].split(", ")).astype(kind.subtype), kind.closed)


def _natural(field: Field) -> str:
    form = field.form
    if isinstance(form, TextForm):
        return "boolean" if form.names == ["False", "True"] else "string"
    if isinstance(form, TimeForm):
        return "datetime64" if form.date else "string"
    if isinstance(form, DurationForm):
        return "timedelta64"
    if form.width:
        return "string"
    return "integer" if form.digits == 0 and not form.least_digits and not np.isnan(field.values).any() else "floating"


def _integers(values: np.ndarray, name: str) -> pd.Series:
    """New ids may outgrow a narrow dtype, and then get one of 64 bits."""
    if (bits := re.search(r"\d+", name)) and np.nanmax(values, initial=0) >= 2 ** (int(bits[0]) - (name[0] in "iI")):
        name = name.replace(bits[0], "64")
    return pd.Series(values).astype("Int64").astype(name)


def _microseconds(seconds: np.ndarray, digits: int | None) -> np.ndarray:
    """The least integer is NumPy's "not a time"."""
    digits = 6 if digits is None else min(digits, 6)
    ticks = ticks_of(np.nan_to_num(seconds), digits) * 10 ** (6 - digits)
    return np.where(np.isnan(seconds), np.iinfo(np.int64).min, ticks)


def _times(form: TimeForm, values: np.ndarray, holds: str, name: str | None) -> pd.Series:
    times = pd.Series(_microseconds(values, form.digits).astype("datetime64[us]"))
    if name is None:
        return times.dt.tz_localize("UTC").dt.tz_convert(form.region) if form.region else times
    if holds in ("date", "time"):
        return getattr(times.dt, holds).astype(object).where(times.notna(), None).astype(name)
    has_zone = "," in name
    return (times.dt.tz_localize("UTC") if has_zone else times).astype(name)


def _categorical(field: Field, dtype: Dtype) -> pd.Series:
    texts = dtype["categories"]
    holds = "boolean" if dtype["of"] == "bool" else dtype["holds"]
    categories = pd.Index(_from_text(texts, holds, dtype["of"]))
    codes = {tidied(text): code for code, text in enumerate(texts)} | {text: code for code, text in enumerate(texts)}
    found = [codes.get(cell, -1) for cell in field.form.spell(field.values)]
    return pd.Series(pd.Categorical.from_codes(found, categories, dtype["ordered"]))
