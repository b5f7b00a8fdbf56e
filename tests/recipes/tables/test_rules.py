"""Rules are found where they hold, nowhere else, and every row keeps them, whatever the network does."""

import numpy as np
import pandas as pd
import pytest
import torch
from table_helpers import assert_keeps_the_rules_of_orders, frame_from, orders, task_of, untrained

from torch_vrhalpern.recipes.tables._arithmetic import count_below


def rules_of(frame, **settings):
    return set(task_of(frame, **settings).record["rules"])


def test_the_rules_of_a_table_with_all_kinds():
    assert rules_of(orders()) == {
        "region = f(postcode)",
        "total = tip + price",
        "shipped >= placed",
        "points is empty exactly where member is False",
    }
    assert_keeps_the_rules_of_orders(frame_from(untrained(orders()), 5000), orders())


def base(rows=400):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"a": rng.uniform(5, 90, rows).round(2), "b": rng.uniform(1, 30, rows).round(2)})
    frame["n"], frame["x"] = rng.integers(1, 15, rows), rng.normal(size=rows)
    frame["y"] = rng.normal(size=rows)
    frame["day"] = pd.Timestamp("2023-01-01") + pd.to_timedelta(rng.integers(60, size=rows), "D")
    return frame


def some_gaps(column):
    return column.mask(np.random.default_rng(2).random(len(column)) < 0.2)


DERIVED = {
    "difference": lambda t: (t.a - t.b).round(2),
    "sum with a constant": lambda t: (t.a + t.b + t.n + 100).round(2),
    "sum of unrounded numbers": lambda t: t.x + t.y,
    "product": lambda t: (t.a * t.n).round(2),
    "linear": lambda t: (1.8 * t.a + 32).round(1),
    "logarithm": lambda t: np.log(t.a),
    "bins": lambda t: np.select([t.a < 20, t.a < 50], ["low", "mid"], "high"),
    "weekday": lambda t: t.day.dt.day_name(),
    "days later": lambda t: t.day + pd.to_timedelta(t.n, "D"),
    "copy": lambda t: t.b,
}


@pytest.mark.parametrize("has_gaps", [False, True])
@pytest.mark.parametrize("name", DERIVED)
def test_a_derived_column_follows_its_formula(name, has_gaps):
    frame = base()
    if has_gaps:
        frame["a"], frame["n"], frame["x"] = some_gaps(frame.a), some_gaps(frame.n[::-1]), some_gaps(frame.x)
    frame["derived"] = DERIVED[name](frame)
    for protect in False, True:
        rows = frame_from(untrained(frame, protect=protect), 2000)
        options = {
            "check_names": False,
            "check_dtype": False,
            "rtol": 0.01 if protect and name == "logarithm" else 1e-5,
        }
        pd.testing.assert_series_equal(rows.derived, pd.Series(DERIVED[name](rows)), **options)
        assert rows.a.nunique() > 200 and rows.a.isna().any() == has_gaps


def test_a_sum_with_a_surcharge_and_a_sum_in_which_gaps_count_for_nothing():
    frame = base().assign(b=lambda t: some_gaps(t.b))
    frame["total"] = (frame.a + frame.n + np.random.default_rng(3).choice([0.3, 2.8], 400)).round(2)
    frame["other"] = (frame.a + frame.b.fillna(0)).round(2)
    rows = frame_from(untrained(frame))
    assert set((rows.total - rows.a - rows.n).round(2)) == {0.3, 2.8}
    np.testing.assert_allclose(rows.other, rows.a + rows.b.fillna(0))


def test_a_chain_of_times_with_gaps_stays_in_order():
    rng, frame = np.random.default_rng(4), base()
    frame["paid"] = some_gaps(frame.day + pd.to_timedelta(rng.integers(9, size=400), "D"))
    frame["closed"] = frame.paid.fillna(frame.day) + pd.to_timedelta(rng.integers(9, size=400), "D")
    rows = frame_from(untrained(frame), 3000)
    assert not ((rows.paid < rows.day) | (rows.closed < rows.paid) | (rows.closed < rows.day)).any()
    assert rows.paid.isna().mean() == pytest.approx(frame.paid.isna().mean(), abs=0.1)


@pytest.mark.parametrize("rows", [12, 50, 3000])
def test_chance_makes_no_rule(rows):
    for seed in range(5):
        rng = np.random.default_rng(seed)
        numbers = {f"x{n}": rng.normal(size=rows).round(n) for n in range(6)}
        frame = pd.DataFrame(numbers | {f"c{n}": rng.choice(list("abcdefgh"[:n]), rows) for n in range(2, 8)})
        frame["rare"], frame["close"] = np.arange(rows) == 3, frame.x5 + 0.3 * rng.normal(size=rows)
        assert rules_of(frame) == set()


def test_rare_flags_that_meet_by_chance_are_not_equal():
    frame = pd.DataFrame((np.random.default_rng(0).random((500, 150)) < 0.004).astype(int))
    assert rules_of(frame, protect=False) == set()


@pytest.mark.parametrize("protect", [False, True])
def test_a_number_that_nearly_identifies_its_row_is_no_source(protect):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"year": 2013 - rng.integers(20, size=1000), "budget": rng.integers(1, 40, 1000) * 10**6})
    frame["code"] = frame.year.astype(str) + rng.choice(["PASS", "FAIL"], 1000)
    frame["today"] = (frame.budget * 1.0317 ** (2013 - frame.year)).astype(int)
    assert {rule for rule in rules_of(frame, protect=protect, person="none") if "f(" in rule} == {"year = f(code)"}


def test_rows_that_are_there_many_times_make_no_rule():
    assert rules_of(pd.concat([base(100)[["a", "b", "x", "y"]]] * 100)) == set()


def test_flags_that_add_up():
    frame = pd.get_dummies(base().assign(k=lambda t: t.n % 4)[["x", "k"]], columns=["k"], dtype=int)
    assert (frame_from(untrained(frame)).drop(columns="x").sum(axis=1) == 1).all()


def test_rules_can_be_added_and_switched_off():
    frame = base().rename(columns={"a": "net-pay", "b": "a + b"})
    frame["gross pay"] = (frame["net-pay"] + frame["a + b"]).round(2)
    assert rules_of(frame, no_rules="gross pay") == rules_of(frame, no_rules="all") == set() != rules_of(frame)
    frame.loc[:39, "gross pay"] += np.random.default_rng(5).normal(size=40).round(2)
    frame["z"] = frame.y + np.where(np.arange(400) < 9, -1, np.random.default_rng(6).random(400))
    settings = {"rules": "gross pay = net-pay + a + b; y <= z", "no_rules": "all"}
    rows = frame_from(untrained(frame, **settings))
    np.testing.assert_allclose(rows["gross pay"], rows["net-pay"] + rows["a + b"])
    assert (rows.y <= rows.z).all() and "9 rows of the data break" in task_of(frame, **settings).record["notes"][1]


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ("a = b + c", "cannot be read"),
        ("a = b + n", "which is most"),
        ("a >= b; b >= a", "circle"),
        ("a = b / n", "read"),
    ],
)
def test_bad_rules(rules, message):
    with pytest.raises(ValueError, match=message):
        task_of(base(), rules=rules)


@pytest.mark.parametrize("size", [1, 2, 7, 8, 100])
def test_the_search_agrees_with_torch(size):
    keys, values = torch.randint(20, (3, size)).sort().values, torch.randint(-1, 22, (50, 3))
    expected = torch.searchsorted(keys, values.T.contiguous()).T.clamp(max=size - 1)
    assert torch.equal(count_below(keys, values), expected)
