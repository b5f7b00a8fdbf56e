"""Tables of samples, as CSV and as workbooks."""

import csv
import io
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_vrhalpern.recipes import load_data
from torch_vrhalpern.recipes._data.text import grid

TABLE = "age,colour,kind\n31,red,a\n45.5,blue,b\n27,red,b\n"


def read(text, **options):
    Path("t.csv").write_text(text)
    return load_data("t.csv", protect=False, **options)  # in so few rows, every text is rare


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save("t.xlsx")
    return "t.xlsx"


@pytest.mark.parametrize("save", [pd.DataFrame.to_csv, pd.DataFrame.to_excel])
@pytest.mark.parametrize("index", [False, True])
def test_what_pandas_writes_is_read_as_pandas_encodes_it(save, index):
    frame = pd.DataFrame({"x": np.random.randn(12), "n": np.arange(12) % 5, "town": ["NA", "Köln", "+1a"] * 4})
    frame["y"], frame["site"] = [10, 2] * 6, ["s", "s", "t"] * 4
    path = "t.csv" if save is pd.DataFrame.to_csv else "t.xlsx"
    save(frame, path, index=index)
    data = load_data(path, label="y", group="site", protect=False)
    np.testing.assert_allclose(data.inputs, pd.get_dummies(frame[["x", "n", "town"]]).to_numpy(float), rtol=1e-6)
    assert (data.class_names, data.labels.tolist()) == (["2", "10"], [1, 0] * 6)
    assert (data.group_names, data.groups.tolist()) == (["s", "t"], [0, 0, 1] * 4)
    assert "'town' holds text" in str(data) and ("only numbers or names the rows" in str(data)) == index


def spelled(value, style, comma):
    text = {
        "plain": repr(value),
        "grouped": f"{value:,.2f}",
        "money": f"-${-value:.2f}" if value < 0 else f"${value:.2f}",
        "accounting": f"({-value:.2f})" if value < 0 else f"{value:.2f}",
        "exponent": f"{value:.8E}",
        "percent": f"{100 * value:.1f} %",
    }[style]
    return text.translate(str.maketrans(".,", ",.")) if comma else text


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(
    cents=st.lists(st.lists(st.integers(-(10**6), 10**6), min_size=2, max_size=2), min_size=3, max_size=6),
    names=st.lists(
        st.text("abü ,;\"'", min_size=1, max_size=5).map("x{}x".format), min_size=2, max_size=2, unique=True
    ),
    style=st.sampled_from(["plain", "grouped", "money", "accounting", "exponent", "percent"]),
    comma=st.booleans(),
    delimiter=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252", "xlsx"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    title=st.booleans(),
    gap=st.booleans(),
)
def test_a_known_table_in_many_spellings(cents, names, style, comma, delimiter, encoding, ending, title, gap):
    values, labels = np.array(cents) / 100, [names[number % 2] for number in range(len(cents))]
    rows = [["Größe", "the class", "b"]] + [[a, label, b] for (a, b), label in zip(values.tolist(), labels)]
    rows = [["Survey of 2024"], []] * title + rows[:2] + [[]] * gap + rows[2:]
    if encoding == "xlsx":
        path = workbook(data=rows)
    else:
        path, text = "t.csv", io.StringIO()
        writer = csv.writer(text, delimiter=delimiter, lineterminator=ending, quoting=csv.QUOTE_MINIMAL)
        writer.writerows([spelled(c, style, comma) if isinstance(c, float) else c for c in row] for row in rows)
        Path(path).write_bytes(text.getvalue().encode(encoding))
    data = load_data(path, label="the class", protect=False, encoding=encoding if encoding == "cp1252" else None)
    np.testing.assert_allclose(data.inputs, values, rtol=1e-6)
    assert [data.class_names[label] for label in data.labels] == labels
    assert [column.name for column in data.columns] == ["Größe", "b"]


def test_gaps_are_named_and_then_dropped_or_filled():
    text = TABLE + ",red,a\n33,,a\n50,red,\n"
    with pytest.raises(ValueError, match=r"'kind' lacks 1 values, first in cell C7.*--missing"):
        read(text, label="kind")
    assert read(text, label="kind", missing="drop").inputs[:, 0].tolist() == [31, 45.5, 27, 33]
    filled = read(text, label="kind", missing="fill")
    assert filled.inputs[:, 0].tolist() == [31, 45.5, 27, 32, 33] and filled.inputs[4, 1:].tolist() == [1, 0, 0]
    assert "Filled 1 missing values in 'age'" in str(filled) and "Skipped 1 rows" in str(filled)


MANY = "x,note,day,y\n" + "".join(f"{n}.5,text {n},2024-01-{n + 1:02},{n % 2}\n" for n in range(25))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (TABLE, {"label": "knd"}, "no column 'knd' for --label. Did you mean 'kind'"),
        (TABLE + "3o,red,a\n", {}, "'age', cell A5 .* holds '3o'"),
        (TABLE + "30,red\n", {}, "row 5 has 2 cells, and most have 3"),
        (TABLE + "30,red,a,b\n", {}, "row 5 has 4 cells"),
        (TABLE + "age,colour,kind\n30,red,a\n", {}, "row 5 repeats the header"),
        (TABLE + "103.5,Total,\n", {}, "no sample"),
        (TABLE + '30,"red,a\n31,red,b\n', {}, "never closed"),
        (TABLE + "30%,red,a\n", {}, "another unit"),
        ("a,a\n1,2\n3,4\n", {}, "2 columns are named 'a'"),
        ("a;b\n1.250;2\n3;4\n", {}, "two readings.*--decimal"),
        ("2019,2020,2021\n1.5,2,3\n4,5,6\n", {}, "--header"),
        (MANY, {}, "'note' holds 25 different texts.*--ignore"),
        (MANY, {"ignore": "note"}, "'day' holds dates"),
        (MANY + ",,,\n7,a,b,\n", {}, "(?s)3 problems.*'y' lacks.*'note' holds.*'day' holds"),
        (MANY, {"ignore": "note,day", "label": "x"}, "holds no classes"),
        (TABLE, {"layout": "flat"}, "--layout does not apply"),
    ],
)
def test_what_cannot_be_read_is_named(text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, **options)


def test_a_table_without_a_header_loses_no_row():
    data = read("5.1,3.5,setosa\n7,3.2,virginica\n4.9,3,setosa\n", label="3")
    assert data.inputs[:, 1].tolist() == pytest.approx([3.5, 3.2, 3]) and data.class_names == ["setosa", "virginica"]
    assert len(read("2019,2020,2021\n1.5,2,3\n4,5,6\n", header=False).inputs) == 3


def test_workbooks():
    rows = [["x", "y"], [1.234, "a"], [2.345, "b"]]
    with pytest.raises(ValueError, match=r"first, second\. Choose one with --sheet"):
        load_data(workbook(first=[["notes"]], second=rows, empty=[]))
    assert load_data("t.xlsx", sheet="second", label="y").inputs[:, 0].tolist() == pytest.approx([1.234, 2.345])
    with pytest.raises(ValueError, match="'=A2\\+A3' and no value"):
        load_data(workbook(data=[*rows, ["=A2+A3", "a"]]), missing="fill")
    Path("t.xlsx").write_bytes(Path("t.xlsx").read_bytes()[:300])
    with pytest.raises(ValueError, match=r"t\.xlsx: it is not a whole"):
        load_data("t.xlsx")


@pytest.mark.parametrize("name", ["t.parquet", "t.csv.gz", "t.zip"])
def test_other_formats_read_like_csv(name):
    frame = pd.DataFrame({"x": np.random.rand(9).astype("float32"), "town": ["Graz", "Lyon", "NA"] * 3, "y": range(9)})
    frame.to_parquet(name) if name == "t.parquet" else frame.to_csv(name, index=False)
    assert load_data(name, protect=False).fingerprint == read(frame.to_csv(index=False)).fingerprint
    Path(name).write_bytes(Path(name).read_bytes()[:60])
    with pytest.raises(ValueError, match=r"not a whole Parquet file|damaged"):
        load_data(name)


def test_a_zip_of_several_tables_needs_a_choice():
    with zipfile.ZipFile("t.zip", "w") as archive:
        archive.writestr("a/train.csv", TABLE), archive.writestr("a/test.csv", TABLE + "3,red,a\n")
    with pytest.raises(ValueError, match=r"a/train.csv, a/test.csv. Choose one with --sheet"):
        load_data("t.zip")
    assert len(load_data("t.zip", sheet="test.csv").inputs) == 4


def test_the_advice_over_a_limit_works(monkeypatch):
    monkeypatch.setattr(grid, "MAX_CSV_BYTES", 2000)
    frame = pd.DataFrame({"x": np.zeros(2000), "y": 1})
    frame.to_csv("t.csv.gz", index=False)
    assert Path("t.csv.gz").stat().st_size < 2000
    with pytest.raises(ValueError, match=r"over the limit.*Save it as Parquet"):
        load_data("t.csv.gz")
    frame.to_parquet("t.parquet")
    assert len(load_data("t.parquet").inputs) == 2000


def test_ids_with_a_point_codes_and_accents():
    data = read("id,zip,town\n1.0,01234,Al\u00e9s\n2.0,98765,Ale\u0301s\n3.0,01234,Graz\n")
    assert data.columns == [("zip", ["01234", "98765"]), ("town", ["Al\u00e9s", "Graz"])]


@pytest.mark.parametrize(
    ("encoding", "towns"),
    [
        ("cp1251", "Москва Казань Новосибирск"),
        ("cp1250", "Łódź Poznań Częstochowa"),
        ("cp1252", "Orléans Besançon Alès"),
        ("shift_jis", "東京都 さいたま市 札幌市"),
        ("gbk", "北京市 上海市 广州市"),
    ],
)
def test_a_code_page_is_detected_or_named(encoding, towns):
    rows = "".join(f"{n / 7},{town}\n" for n, town in enumerate(towns.split() * 12))
    Path("t.csv").write_bytes(f"x,town\n{rows}".encode(encoding))
    for named in None, encoding:
        assert set(load_data("t.csv", encoding=named).columns[1].categories) == set(towns.split())
    with pytest.raises(ValueError, match=r"not text in utf-8.*--encoding"):
        load_data("t.csv", encoding="utf-8")


def test_a_line_of_the_tables_width_is_no_comment():
    data = read("# Made in May\n# of rooms,price\n3,100.5\n4,120.5\n")
    assert [column.name for column in data.columns] == ["# of rooms", "price"] and len(data.inputs) == 2


def test_a_column_that_stands_twice_is_read_once():
    assert read("a,b,a\n1.5,2,1.5\n3.5,4,3.5\n").inputs.tolist() == [[1.5, 2], [3.5, 4]]


def test_a_first_row_that_looks_like_a_person_is_not_taken_for_the_header():
    with pytest.raises(ValueError, match="--header"):
        read("".join(f"user{n}@clinic.test,{'ab'[n % 2] if n else 'c'}\n" for n in range(40)))
