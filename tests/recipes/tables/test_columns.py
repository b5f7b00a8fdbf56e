"""Each column's kind, and samples in the same form as the data."""

import csv
import datetime
import decimal
import io
import re
import statistics
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from table_helpers import frame_from, orders, task_of, text_from, untrained, write_csv

from torch_vrhalpern.recipes._data.reading import Options
from torch_vrhalpern.recipes.tables._generator.drawing import draw_rows
from torch_vrhalpern.recipes.tables._reading.fields import FieldReader
from torch_vrhalpern.recipes.tables._reading.opening import open_table
from torch_vrhalpern.recipes.tables._saved import write_rows

RNG = np.random.default_rng(0)
TIMES = pd.Timestamp("2021-03-01") + pd.to_timedelta(RNG.integers(400 * 86400, size=120), "s")
AMOUNTS = (RNG.normal(size=120) * 3000).round(2)


def kinds_of(data, **settings):
    return dict(task_of(data, **settings).record["kinds"])


def test_every_kind_is_told():
    kinds = [about.partition(":")[0].partition(" from")[0] for about in kinds_of(orders()).values()]
    decimals = ["number with 2-digit decimals"] * 3
    assert kinds[:9] == ["id", "id", "code", "category", "flag", "whole number", *decimals]
    assert kinds[9:] == ["time", "time", "free text", "constant", "category", "whole number"]
    assert kinds_of(orders())["tip"].endswith("often 0.0")


def test_a_number_without_order_is_a_category_whatever_its_name():
    area, year = RNG.integers(40, size=(2, 2000))
    frame = pd.DataFrame({"area": 500 + area, "year": 1950 + year})
    frame["north"] = RNG.normal(size=40)[area] + 0.1 * RNG.normal(size=2000)
    frame["size"] = year + RNG.normal(size=2000)
    assert [kinds_of(frame)[name][:8] for name in ("area", "year")] == ["category", "whole nu"]
    changed = kinds_of(frame, kinds="area=number, YEAR=category")
    assert [changed[name][:8] for name in ("area", "year")] == ["whole nu", "category"]


def test_remarks_among_empty_answers_are_free_text_and_no_part_of_the_run():
    remarks = [f"call Person{number} back" if number % 5 == 0 else "none" for number in range(300)]
    subject = task_of(pd.DataFrame({"remark": remarks, "x": RNG.normal(size=300)}))
    assert "Person" not in repr(subject.record) + repr(subject.table.schema.state())


def test_people_who_come_back_are_not_copied_and_minutes_on_the_phone_are_no_id():
    people = RNG.integers(60, size=300)
    frame = pd.DataFrame({"contact": [f"p{n}@example.org" for n in people], "full name": [f"P {n}x" for n in people]})
    frame["phone_number"], frame["phone_minutes"] = 5_550_000 + 7 * people, RNG.integers(900, size=300)
    assert [about[:4] for about in kinds_of(frame).values()] == ["pers", "pers", "pers", "whol"]
    assert [about[:4] for about in kinds_of(frame, protect=False).values()] == ["free", "free", "id: ", "whol"]


def test_a_row_of_units_wide_digits_and_no_break_spaces():
    rows = [[["New York", "Graz"][n % 2], f"{n * 1.5}", n * n] for n in range(20)]
    expected = task_of(write_csv("t.csv", ["town", "mass", "height"], rows)).record["fingerprint"]
    rows[0][0], rows[1][1] = "New\u00a0York", "\uff11\uff0e\uff15"
    record = task_of(write_csv("t.csv", ["town", "mass", "height"], [["", "kg", "cm"], *rows])).record
    assert record["fingerprint"] == expected and "Skipped row 2" in record["notes"][0]


SPELLINGS = {
    "iso": ([f"{t:%Y-%m-%d}" for t in TIMES], r"202\d-\d\d-\d\d"),
    "german": ([f"{t:%d.%m.%Y %H:%M}" for t in TIMES], r"\d\d\.\d\d\.202\d \d\d:\d\d"),
    "american": (
        [f"{t.month}/{t.day}/{t:%y} {int(f'{t:%I}')}:{t:%M %p}" for t in TIMES],
        r"([1-9]|1[012])/[1-9]\d?/2\d [1-9]\d?:\d\d [AP]M",
    ),
    "named month": ([f"{t:%B} {t.day}, {t.year}" for t in TIMES], r"[A-Z][a-z]{2,8} [1-9]\d?, 202\d"),
    "short month": ([f"{t:%d-%b-%Y}" for t in TIMES], r"\d\d-[A-Z][a-z]{2}-202\d"),
    "zulu": ([f"{t:%Y-%m-%dT%H:%M:%S}.{t.day:03}Z" for t in TIMES], r"[\d-]{10}T[\d:]{8}\.\d{3}Z"),
    "offset": ([f"{t:%Y-%m-%d %H:%M:%S}-05:30" for t in TIMES], r"[\d-]{10} [\d:]{8}-05:30"),
    "packed": ([f"{t:%Y%m%d}" for t in TIMES], r"202\d(0\d|1[012])([012]\d|3[01])"),
    "monthly": ([f"01/{t:%m/%Y}" for t in TIMES], r"01/\d\d/202\d"),
    "clock": ([f"{t:%H:%M}" for t in TIMES], r"[012]\d:[0-5]\d"),
    "dollars": ([f"{'-' * int(a < 0)}${abs(a):,.2f}" for a in AMOUNTS], r"-?\$(\d,\d{3}|\d{1,3})\.\d\d"),
    "accounts": ([f"({-a:.2f})" if a < 0 else f"{a:.2f}" for a in AMOUNTS], r"\(\d+\.\d\d\)|\d+\.\d\d"),
    "euros": ([f"{a:,.2f} €".translate({44: 46, 46: 44}) for a in AMOUNTS], r"-?(\d\.\d{3}|\d{1,3}),\d\d €"),
    "percent": ([f"{abs(a) / 100:.1f}%" for a in AMOUNTS], r"\d+\.\d%"),
    "stamps": ([str(1_700_000_000 + t.second) for t in TIMES], r"17000000[0-5]\d"),
    "long codes": ([f"{abs(int(a)):05}" for a in AMOUNTS], r"0\d{4}"),
    "quarters": ([str(round(a / 100) / 4) for a in AMOUNTS], r"-?\d+\.(0|25|5|75)"),
    "millions": ([f"${abs(a) / 1000:.3g}{'KM'[n % 2]}" for n, a in enumerate(AMOUNTS + 20_000)], r"\$[\d.]{1,4}[KM]"),
    "long hours": ([f"{t.day + t.hour}:{t:%M}" for t in TIMES], r"\d\d?:[0-5]\d"),
    "timedeltas": ([str(t - TIMES[0]) for t in TIMES], r"-?\d+ days \+?\d\d:\d\d:\d\d"),
    "summer time": ([str(t) for t in TIMES.normalize().tz_localize("Europe/Berlin")], r"[\d-]{10} 00:00:00\+0[12]:00"),
    "gaps": (["NA" if a < 0 else f"{a:.0f}" for a in AMOUNTS], r"NA|\d+"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_a_column_is_written_as_it_was_read(name):
    cells, pattern = SPELLINGS[name]
    path = write_csv("t.csv", ["x", "y"], zip(cells, "abc" * 40), delimiter=";")
    _, form, values = FieldReader(open_table(path, Options()), [0], Options()).read(0)
    assert form.spell(values).tolist() == [cell.replace("NA", "") for cell in cells]  # the column's kind spells gaps
    _, *rows = csv.reader(io.StringIO(text_from(untrained(path)).decode()), delimiter=";")
    assert [row[0] for row in rows if not re.fullmatch(pattern, row[0])] == [] and len(dict(rows)) > 10


@pytest.mark.parametrize("zone", [None, "America/New_York", "Asia/Kolkata"])
def test_working_days_and_hours_stay_so(zone):
    days = pd.bdate_range("2015-01-01", periods=2000)[RNG.integers(2000, size=300)]
    frame = pd.DataFrame({"at": days + pd.to_timedelta(RNG.integers(9 * 60, 17 * 60, 300), "min")})
    frame["at"], days = frame["at"].dt.tz_localize(zone), days.tz_localize(zone)
    times = frame_from(untrained(frame))["at"].dt
    assert times.day_of_week.max() == 4 and times.hour.between(9, 16).all() and not times.second.any()
    assert not times.normalize().isin(days).all()


def test_dtypes_come_back():
    size, x = 120, RNG.normal(size=120)
    picks, has_gap = RNG.integers(3, size=size), RNG.random(size) < 0.2
    columns = {
        "int8": picks.astype("int8"),
        "uint64": np.array([2**63 + 1, 2**63 + 2, 5], "uint64")[picks],
        "Int32": pd.Series(picks, dtype="Int32").mask(has_gap),
        "float32": x.round(1).astype("float32"),
        "Float64": pd.Series(x, dtype="Float64").mask(has_gap),
        "bool": x > 0,
        "boolean": pd.Series(x > 1, dtype="boolean").mask(has_gap),
        "bool objects": pd.Series(x > 1, dtype=object).mask(has_gap),
        "string": pd.Series(np.array([" a", " b", "NA"])[picks], dtype="string").mask(has_gap),
        "digits as text": np.array(["1", "20", "300"])[picks],
        "ordered": pd.Categorical.from_codes(picks, ["low", "mid", "high", "unused"], ordered=True),
        "numbered": pd.Categorical(picks * 10),
        "intervals": pd.cut(x, [-9, 0, 9]),
        "times": TIMES.as_unit("ms").where(~has_gap),
        "zoned": TIMES[::-1].tz_localize("UTC").tz_convert("Asia/Tokyo"),
        "dates": [datetime.date(2020, 1, 1 + int(pick)) for pick in picks],
        "clocks": [datetime.time(int(pick), 30) for pick in picks],
        "waits": pd.to_timedelta(RNG.integers(1000, size=size), "s"),
        "months": TIMES.to_period("M"),
        "decimals": [decimal.Decimal(f"{each:.2f}") for each in RNG.normal(size=size)],
        "arrow": pd.Series(picks, dtype="int64[pyarrow]"),
        "empty": np.nan,
        "nothing": None,
        7: RNG.normal(size=size),
    }
    frame = pd.DataFrame(columns)
    rows = frame_from(untrained(frame))
    frame["ordered"] = frame.ordered.cat.remove_unused_categories()
    pd.testing.assert_series_equal(rows.dtypes, frame.dtypes)
    for name in frame:
        assert rows[name].isna().any() == frame[name].isna().any(), name
        assert set(map(type, rows[name].dropna())) == set(map(type, frame[name].dropna())), name
        if frame[name].nunique() < 15:
            assert set(rows[name].dropna()) <= set(frame[name].dropna()), name
    assert rows["float32"].map(lambda value: len(str(np.float32(value)))).max() <= 4
    assert frame.zoned.min() <= rows.zoned.min() < rows.zoned.max() <= frame.zoned.max()


def test_an_open_end_comes_back_as_it_is():
    times = TIMES.as_unit("us").to_numpy().copy()
    times[:10] = end = np.datetime64("9999-12-31T23:59:59.999999")
    model = untrained(pd.DataFrame({"until": times, "x": AMOUNTS}))
    rows = frame_from(model, 2000).until
    assert (rows == end).mean() == pytest.approx(10 / 120, abs=0.03) and rows[rows != end].dt.year.max() == 2022
    assert b"9999-12-31 23:59:59.999999," in text_from(model)


def test_each_column_of_ids_draws_its_own():
    frame = orders(100).assign(other=orders(100, seed=1).token, hash=RNG.integers(-(2**63), 2**63, 100))
    rows = frame_from(untrained(frame))
    assert not rows.token.isin(rows.other).any() and rows.hash.dtype == "int64" and rows.hash.is_unique


@pytest.mark.parametrize("extra", [0, 1, 2])
def test_a_surveys_further_headers_are_skipped(extra):
    headers = [["", "Response", "Response", "Response"], ["{id}", "{q1}", "{q2}", "{q3}"]][:extra]
    answers = [[4000 - n, *RNG.choice(["Yes", "No"], 3)] for n in range(60)]
    record = task_of(write_csv("t.csv", ["id", "a", "b", "c"], headers + answers)).record
    assert record["samples"] == 60 and len(record["notes"]) == extra


def test_a_row_with_a_single_unit_is_skipped():
    rows = [["", "", "kg"], *(["ab"[n % 2], "xyz"[n % 3], n * 1.5] for n in range(30))]
    assert task_of(write_csv("t.csv", ["j", "k", "mass"], rows)).record["samples"] == 30


def test_parquet_with_large_unsigned_keys_and_an_index_that_is_a_column_too():
    keys = pa.array([2**63 + 7 * n if n % 10 else None for n in range(120)], pa.uint64())
    pq.write_table(pa.table({"key": keys, "x": AMOUNTS}), "keys.parquet")
    rows = frame_from(untrained("keys.parquet"))
    assert rows.key.dtype == "UInt64" and rows.key.isna().any()
    pd.DataFrame({"a": AMOUNTS, "b": AMOUNTS[::-1], "c": TIMES}).set_index(["a", "b"]).assign(a=AMOUNTS).to_parquet(
        "t.pq"
    )
    assert list(frame_from(untrained("t.pq"))) == ["b", "c", "a"]


def test_a_workbook_gets_cells_of_numbers_dates_and_durations():
    frame = pd.DataFrame({"amount": [decimal.Decimal(f"{a:.2f}") for a in AMOUNTS], "day": TIMES.date})
    book = openpyxl.Workbook()
    for row in [["worked"], *([datetime.timedelta(minutes=int(n))] for n in RNG.integers(3000, size=100))]:
        book.active.append(row)
    book.save("t.xlsx")
    for data, types in (frame, [float, datetime.datetime]), ("t.xlsx", [datetime.timedelta]):
        model, file = untrained(data), io.BytesIO()
        write_rows(file, ".xlsx", model, draw_rows(model, 50), 0)
        columns = list(zip(*openpyxl.load_workbook(file).active.values))
        assert [statistics.mode(map(type, cells)) for cells in columns] == types and len(set(columns[0])) > 30


def test_new_ids_do_not_wrap_around_in_a_narrow_dtype():
    frame = pd.DataFrame({"id": np.arange(100, dtype="int8"), "x": RNG.normal(size=100)})
    assert frame_from(untrained(frame), 10).id.dtype == "int8"
    assert frame_from(untrained(frame), 300).id.tolist() == list(range(110, 410))


def test_a_table_gives_the_same_rows_however_it_was_saved():
    frame = orders(150).drop(columns=["token"])
    frame.to_csv("t.csv", index=False), frame.to_csv("t.csv.gz", index=False)
    frame.to_csv("german.csv", index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M:%S", encoding="utf-16")
    frame.to_parquet("t.parquet"), frame.replace("=SUM(A1)", "SUM").to_excel("t.xlsx", index=False)
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.write("t.csv", "folder/t.csv"), archive.writestr("__MACOSX/._t.csv", "x")
        archive.writestr("README.txt", "About")
    expected = frame_from(untrained(frame), 50)
    for name in "t.csv", "t.csv.gz", "german.csv", "t.parquet", "t.zip":
        assert task_of(name).record["fingerprint"] == task_of(frame).record["fingerprint"], name
        pd.testing.assert_frame_equal(frame_from(untrained(name), 50), expected, check_dtype=False)
    assert task_of("t.xlsx").record["fingerprint"] == task_of(frame.replace("=SUM(A1)", "SUM")).record["fingerprint"]


def test_a_files_own_layout_is_kept():
    lines = [
        "age,town,pay",
        *(f"{20 + n % 31}, {['Köln', 'Graz'][n % 2]}, {['<=50K', '-x1'][n % 7 < 2]}" for n in range(99)),
    ]
    Path("t.csv").write_bytes("\r\n".join(lines).encode("cp1252"))
    header, *rows, _ = text_from(untrained("t.csv")).decode("cp1252").split("\r\n")
    assert header == lines[0] and all(re.fullmatch(r"\d\d, (Köln|Graz), (<=50K|'-x1)", row) for row in rows)


def test_two_spellings_of_one_accent_are_one_category():
    frame = pd.DataFrame({"town": ["Ale\u0301s", "Al\u00e9s", "Al\u00e9s", "Al\u00e9s ", "Graz"] * 10})
    assert set(frame_from(untrained(frame)).town) == {"Al\u00e9s", "Graz"}


def test_thousands_of_categories_keep_their_shares_in_a_small_network():
    probabilities = 1 / np.arange(1, 3001) ** 0.7
    frame = pd.DataFrame(
        {"street": RNG.choice(3000, 30_000, p=probabilities / probabilities.sum()), "x": RNG.normal(size=30_000)}
    )
    frame["street"] = "street " + frame.street.astype(str)
    model = untrained(frame, holdout=0.0, protect=False)
    drawn = frame_from(model, 300_000).street.value_counts(normalize=True)
    assert len(model.network.shares) < 300 and len(drawn) > 0.99 * frame.street.nunique()
    assert frame.street.value_counts(normalize=True).sub(drawn, fill_value=0).abs().sum() / 2 < 0.05
    assert set(frame_from(model, 20, where={"street": drawn.index[-1]}).street) == {drawn.index[-1]}


def test_one_message_names_every_problem():
    rows = [[f"0{1 + n % 9}/0{2 + n % 5}/2024", "1,250", f"{'$€'[n % 2]}{n}", n % 3] for n in range(30)]
    write_csv("t.csv", ["day", "mass", "cost", "k"], [*rows, ["1"], ["Total", "", "", ""]])
    with pytest.raises(ValueError, match="has 8 problems") as refusal:
        task_of("t.csv", label="kk", kinds="k=colour", rules="k = nothing + cost")
    for part in "--dates", "--decimal", "Use one unit", "row 32", "no sample", "'kk'", "colour", "cannot be read":
        assert part in str(refusal.value)


@pytest.mark.parametrize(("order", "day"), [("day-first", "2024-02-01"), ("month-first", "2024-01-02")])
def test_a_flag_settles_day_and_month(order, day):
    write_csv("t.csv", ["day", "k"], [[["01/02/2024", "03/04/2024"][n % 2], n % 3] for n in range(30)])
    assert frame_from(untrained("t.csv", dates=order)).day.min() == pd.Timestamp(day)


def test_a_stray_word_among_numbers_is_named():
    write_csv("t.csv", ["age", "k"], [["3o" if n == 5 else 20 + n % 40, n % 3] for n in range(80)])
    assert task_of("t.csv", protect=False).record["notes"] == [
        "Took stray words in 'age' as missing: 1 in all, first in cell A7 (row 7, column 1)."
    ]


@pytest.mark.parametrize(("choice", "rows"), [(None, 100), ("drop", 80), ("fill", 100)])
def test_gaps_are_learned_unless_you_choose(choice, rows):
    frame = pd.DataFrame(
        {"dose": np.where(np.arange(100) % 5, RNG.random(100), np.nan), "k": RNG.integers(2, size=100)}
    )
    assert task_of(frame, missing=choice).record["samples"] == rows
    assert frame_from(untrained(frame, missing=choice), 4000).dose.isna().mean() == pytest.approx(
        0 if choice else 0.2, abs=0.02
    )


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (pd.DataFrame({"x": [1.5, 2.5, 4]}), "3 rows.*10 or more"),
        (pd.DataFrame({"name": [f"Person {n}" for n in range(50)]}), "nothing to learn"),
        (pd.DataFrame(np.eye(20, 2), columns=["a", "a"]), "2 columns are named 'a'"),
        (pd.DataFrame(), "0 rows"),
    ],
)
def test_tables_that_cannot_be_learned(frame, message):
    with pytest.raises(ValueError, match=message):
        task_of(frame)


def test_each_common_word_among_numbers_keeps_its_share():
    cells = ["<5"] * 300 + [">25"] * 100 + RNG.uniform(5, 25, 600).round(2).tolist()
    text = text_from(untrained(write_csv("t.csv", ["level", "k"], zip(cells, RNG.integers(3, size=1000)))), 4000)
    assert [text.count(word) / 4000 for word in (b"<5", b">25")] == pytest.approx([0.3, 0.1], abs=0.04)


def test_a_sign_before_letters_is_not_escaped():
    text = text_from(
        untrained(write_csv("t.csv", ["test", "k"], zip(["+ve", "--", "-A1"] * 40, RNG.integers(3, size=120))))
    )
    assert {line.split(",")[0] for line in text.decode().splitlines()[1:]} == {"+ve", "--", "'-A1"}


def test_words_in_two_columns_are_drawn_independently():
    def levels():
        return [*RNG.choice(["<5", ">25"], 400), *RNG.uniform(5, 25, 600).round(2)]

    rows = pd.read_csv(io.BytesIO(text_from(untrained(write_csv("t.csv", ["a", "b"], zip(levels(), levels()))), 4000)))
    censored = rows[rows.isin(["<5", ">25"]).all(axis=1)]
    assert len(censored) > 1000 and (censored.a == censored.b).mean() == pytest.approx(0.5, abs=0.06)
