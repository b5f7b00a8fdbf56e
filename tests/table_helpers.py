"""Tables for the tests, and rows from a generator that has learned nothing: what must hold by construction."""

import csv
import uuid

import numpy as np
import pandas as pd

from torch_vrhalpern.recipes import GanConfig
from torch_vrhalpern.recipes._data.data_settings import FRAME, DataSource
from torch_vrhalpern.recipes._run.plan import part_of, resolved
from torch_vrhalpern.recipes.tables._generator.drawing import draw_rows
from torch_vrhalpern.recipes.tables._reading.sheet import sheet_of_frame
from torch_vrhalpern.recipes.tables._saved import write_rows
from torch_vrhalpern.recipes.tables._task import Tables, new_table, sheet_for

HOSTILE = '<img src=x onerror="document.title=1"><script>document.title=1</script>'


def orders(rows=600, seed=0):
    """One column of every kind, and one rule of every kind."""
    rng = np.random.default_rng(seed)
    town = rng.integers(4, size=rows)
    placed = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(200 * 86400, size=rows), "s")
    frame = pd.DataFrame(
        {
            "order_id": np.arange(rows) + 1000,
            "token": [str(uuid.UUID(bytes=rng.bytes(16))) for _ in range(rows)],
            "postcode": np.array(["01234", "00567", "45678", "98765"])[town],
            "region": np.array(["east", "east", "west", "=SUM(A1)"])[town],
            "member": rng.random(rows) < 0.4,
            "age": rng.integers(18, 80, rows),
            "price": rng.lognormal(3, 0.5, rows).round(2) + 30 * (town == 3),
            "tip": np.where(rng.random(rows) < 0.6, 0, rng.uniform(1, 9, rows).round(2)),
            "placed": placed,
            "shipped": placed + pd.to_timedelta(rng.integers(600, 3 * 86400, rows), "s"),
            "note": [f"Secret remark number {number} about the customer" for number in range(rows)],
            "shop": "main",
            HOSTILE: rng.choice([HOSTILE, "plain", "rare"], rows, p=[0.5, 0.485, 0.015]),
        }
    )
    frame["price"] = frame.price.round(2)
    frame["points"] = np.where(frame.member, rng.integers(500, size=rows), np.nan)
    frame.insert(8, "total", (frame.price + frame.tip).round(2))
    return frame


def assert_keeps_the_rules_of_orders(rows, real):
    np.testing.assert_allclose(rows.total, rows.price + rows.tip, atol=1e-9)
    assert (rows.shipped >= rows.placed).all() and (rows.points.isna() == ~rows.member).all()
    assert set(zip(rows.postcode, rows.region)) <= set(zip(real.postcode, real.region))
    for name in "age", "price", "tip", "total", "placed", "shipped", "points":
        assert rows[name].dropna().between(real[name].min(), real[name].max()).all()
    assert (rows.price == rows.price.round(2)).all() and set(rows.shop) == {"main"}
    for name in "order_id", "token", "note":
        assert rows[name].is_unique and not rows[name].isin(real[name]).any()


def task_of(data, **settings):
    """From a DataFrame or a path."""
    is_frame = isinstance(data, pd.DataFrame)
    config = GanConfig(data=FRAME if is_frame else str(data), hidden=8, **settings)
    sheet = sheet_of_frame(data, FRAME) if is_frame else sheet_for(part_of(resolved(config, {}), DataSource))
    return Tables(*new_table(config, sheet))


def untrained(data, **settings):
    return task_of(data, **settings).build()[0].trained(roughly=True)


def frame_from(model, count=500, **options):
    return model.schema.frame(model.schema.fields(draw_rows(model, count, **options), 0))


def text_from(model, count=200):
    with open("drawn.csv", "wb") as file:
        write_rows(file, ".csv", model, draw_rows(model, count), 0)
    with open("drawn.csv", "rb") as file:
        return file.read()


def write_csv(name, header, rows, **options):
    with open(name, "w", newline="", encoding="utf-8") as file:
        csv.writer(file, **options).writerows([header, *rows])
    return name
