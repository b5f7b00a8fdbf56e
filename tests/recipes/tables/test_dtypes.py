"""A column of any of pandas' and Arrow's dtypes comes back in that dtype, or is refused before training."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from table_helpers import frame_from, task_of, text_from, untrained

START = pd.Timestamp("2023-01-01")


def times(whole):
    return pd.Series(START + pd.to_timedelta(whole, "h"))


def texts(whole):
    return pd.Series([f"kind {each}" for each in whole], dtype=object)


def arrow(series, kind):
    return pd.Series(pd.arrays.ArrowExtensionArray(pa.array(series).cast(kind)))


# Each makes a series from whole numbers from 0 to 99.
NUMBERS = ["int8", "uint16", "int64", "uint64", "float32", "float64", "Int16", "UInt64", "Float32", "Float64"]
PLAIN = {name: lambda whole, name=name: pd.Series(whole).astype(name) for name in NUMBERS} | {
    "bool": lambda whole: pd.Series(whole % 2 == 0),
    "boolean": lambda whole: pd.Series(whole % 2 == 0, dtype="boolean"),
    "objects": texts,
    "string": lambda whole: texts(whole).astype("string"),
    "string[pyarrow]": lambda whole: texts(whole).astype("string[pyarrow]"),
    "hashes": lambda whole: pd.Series(pd.util.hash_array(whole).astype("int64")),
    "unsigned hashes": lambda whole: pd.Series(pd.util.hash_array(whole)),
    "decimals": lambda whole: pd.Series([Decimal(int(each)).scaleb(-2) for each in whole]),
    "datetime64[s]": lambda whole: times(whole).astype("datetime64[s]"),
    "datetime64[ns]": lambda whole: times(whole).astype("datetime64[ns]"),
    "in UTC": lambda whole: times(whole).dt.tz_localize("UTC"),
    "in a zone": lambda whole: times(24 * whole).dt.tz_localize("America/Chicago"),
    "in dateutil's zone": lambda whole: times(24 * whole).dt.tz_localize("dateutil/America/Chicago"),
    "at an offset": lambda whole: times(whole).dt.tz_localize(datetime.timezone(datetime.timedelta(hours=-3.5))),
    "dates": lambda whole: times(24 * whole).dt.date,
    "clocks": lambda whole: pd.Series([datetime.time(each % 24, each // 2) for each in whole]),
    "timedelta64": lambda whole: pd.Series(pd.to_timedelta(whole - 20, "h")),
    "months": lambda whole: times(750 * whole).dt.to_period("M"),
    "quarters": lambda whole: times(200 * whole).dt.to_period("Q"),
    "intervals": lambda whole: pd.Series(pd.arrays.IntervalArray.from_arrays(whole // 25 * 0.5, whole // 25 * 0.5 + 1)),
}
ARROW = [
    *(("int64", kind) for kind in (pa.int8(), pa.uint32(), pa.int64(), pa.float32(), pa.float64())),
    *(("objects", kind) for kind in (pa.string(), pa.large_string(), pa.dictionary(pa.int16(), pa.string()))),
    *(("datetime64[s]", kind) for kind in (pa.timestamp("ms"), pa.timestamp("us", "Europe/Paris"))),
    *(("dates", kind) for kind in (pa.date32(), pa.date64())),
    ("bool", pa.bool_()),
    ("hashes", pa.int64()),
    ("decimals", pa.decimal128(10, 2)),
    ("clocks", pa.time64("us")),
    ("timedelta64", pa.duration("s")),
]
MAKERS = PLAIN | {
    f"arrow {of} as {kind}": lambda whole, of=of, kind=kind: arrow(PLAIN[of](whole), kind) for of, kind in ARROW
}
MAKERS |= {
    f"category of {name}": lambda whole, name=name: PLAIN[name](whole % 4 * 25).astype("category") for name in PLAIN
}


@pytest.mark.parametrize("name", MAKERS)
@settings(max_examples=4, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 99),
    distinct=st.sampled_from([3, 100, 1, 20]),
    gaps=st.sampled_from([0, 0.2]),
    protect=st.booleans(),
)
def test_a_dtype_comes_back(name, seed, distinct, gaps, protect):
    rng = np.random.default_rng(seed)
    column = MAKERS[name](rng.integers(distinct, size=150))
    if not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "iub"):
        column = column.where(rng.random(150) >= gaps)
    model = untrained(pd.DataFrame({"x": column, "y": rng.normal(size=150)}), protect=protect)
    drawn = frame_from(model, 100).x
    assert drawn.dtype == column.dtype and drawn.isna().any() == column.isna().any()
    assert set(map(type, drawn.dropna())) == set(map(type, column.dropna()))
    if distinct <= 3 and not model.schema.columns[0].is_made_anew:
        assert set(drawn.dropna()) <= set(column.dropna())
    assert text_from(model, 5).count(b"\n") == 6


@pytest.mark.parametrize(
    "cells", [[[1], [2, 3]], [b"a", b"b"], [{"a": 1}, {"a": 2}]], ids=["lists", "bytes", "records"]
)
def test_what_cannot_come_back_is_refused_before_training(cells):
    frame = pd.DataFrame({"odd": pd.arrays.ArrowExtensionArray(pa.array(cells * 20)), "y": np.arange(40.0) ** 2})
    with pytest.raises(ValueError, match=r"'odd' could not be written back.*--ignore"):
        task_of(frame)
