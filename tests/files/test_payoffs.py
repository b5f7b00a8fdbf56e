import csv
import json
from fractions import Fraction
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_vrhalpern import cli
from torch_vrhalpern.recipes._data.payoffs.matrix import read_matrix
from torch_vrhalpern.recipes._data.text import grid

EXPECTED = [[1.5, -2, 3], [0, 4.25, -1000]]
READABLE = {
    "plain": "1.5,-2,3\n0,4.25,-1e3",
    "windows": "\ufeff1.5, -2, 3\r\n0, 4.25, -1000\r\n",
    "labels": ",a,b,c\nr,1.5,-2,3\ns,0,4.25,-1000\n",
    "corner": "who,a,b,c\nr,1.5,-2,3\ns,0,4.25,-1000\n",
    "header only": "a,b,c\n1.5,-2,3\n0,4.25,-1000\n",
    "row names only": "r,1.5,-2,3\ns,0,4.25,-1000\n",
    "labels last": "a,b,c,who\n1.5,-2,3,r\n0,4.25,-1000,s\n",
    "labels last, without a corner": "a,b,c,\n1.5,-2,3,r\n0,4.25,-1000,s\n",
    "labels last, without a header": "1.5,-2,3,r\n0,4.25,-1000,s\n",
    "pandas": ",0,1,2\n0,1.5,-2,3\n1,0,4.25,-1000\n",
    "r": '"a" "b" "c"\n"r" 1.5 -2 3\n"s" 0 4.25 -1000\n',
    "title and gaps": "Payoffs; 2nd try,,,,\n,,,,\n,,a,b,c\n,r,1.5,-2,3\n,,,,\n,s,0,4.25,-1000\n\n",
    "german": "Auszahlung, netto;;;\n;ä;b;c\nr;1,5;-2;3\ns;0;4,25;-1.000\n",
    "sep line": "sep=;\n1,5;-2;3\n0;4,25;-1000\n",
    "tabs": "1,5\t\u22122\t3\n0\t4,25\t(1000)\n",
    "quoted": '"1.5","-2","3"\n0,4.25,"-1,000"\n',
    "savetxt": "# made by numpy\n1.5e+00 -2.0e+00 3.0e+00\n0.0e+00 4.25e+00 -1.0e+03\n",
}


def written(text, encoding="utf-8"):
    Path("game.csv").write_bytes(text.encode(encoding))
    return Path("game.csv")


@pytest.mark.parametrize("form", READABLE)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_as_spreadsheets_save_it(form, encoding):
    assert read_matrix(written(READABLE[form], encoding)).values.tolist() == EXPECTED


def test_labels_in_the_last_column_stay_with_their_rows_and_missing_numbers_are_none():
    table = read_matrix(written(READABLE["labels last, without a corner"]))
    assert (table.row_labels, table.column_labels) == (["r", "s"], ["a", "b", "c"]) and "last column" in table.notes[0]
    with pytest.raises(ValueError, match="cell C1"):
        read_matrix(written("1,2,n/a\n3,4,#REF!\n"))


def test_a_legacy_code_page_keeps_the_labels():
    table = read_matrix(written(READABLE["german"], "cp1252"))
    assert (table.row_labels, table.column_labels) == (["r", "s"], ["ä", "b", "c"])


@pytest.mark.parametrize(
    ("text", "shape"), [("5", (1, 1)), ("1,2,3", (1, 3)), ("a\n1\n2", (2, 1)), ("r,1\ns,2", (2, 1))]
)
def test_thin_games(text, shape):
    assert read_matrix(written(text)).values.shape == shape


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("title\n\n1,2\n3,4o\n", r"cell B4 \(row 4, column 2\) holds '4o'"),
        ("l,2\n3,4\n", "cell A1"),
        (",2\n7,4\n9,1\n", "cell A1.*empty"),
        ("1,2\n3\n", "cell B2.*empty"),
        ("1,2\n3,#DIV/0!\n", "cell B2"),
        ("nan,nan\n3,4\n", "cell A1"),
        ("1;2.5\n3;4,5\n", "cell B2.*decimal point"),
        ("1;2.500\n3;4\n", "two readings.*--decimal"),
        ("0,1,2\n5,3,1\n7,1,1\n", "--labels"),
        (",a,b\nr,1,2\nTotal,1,2\n", "looks like a total"),
        ("", "no numbers"),
    ],
)
def test_what_cannot_be_read_is_named(text, message):
    with pytest.raises(ValueError, match=f"game.csv: .*{message}"):
        read_matrix(written(text))


def test_too_large_is_refused_before_loading(monkeypatch):
    with open("big.npy", "wb") as file:  # a header alone
        np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5)})
    with pytest.raises(ValueError, match="over the limit of 25,000,000"):
        read_matrix(Path("big.npy"))
    monkeypatch.setattr(grid, "MAX_CELLS", 1000)
    monkeypatch.setattr(grid, "_from_text", None)
    with pytest.raises(ValueError, match="over the limit"):
        read_matrix(written(("1," * 300 + "1\n") * 300))


def test_pickles_are_not_loaded():
    np.save("game.npy", np.array([[{}]], dtype=object))
    with pytest.raises(ValueError, match="pickles are never loaded"):
        read_matrix(Path("game.npy"))


def test_the_command_says_who_minimises(capsys):
    written(",left,right\nup,1,2\ndown,3,4\n")
    assert cli.main(["solve", "game.csv"]) == 0
    text = capsys.readouterr().out
    assert "column player minimises" in text and "Value 3," in text and "1.000000  down" in text
    np.save("game.npy", [[1, 2], [3, 4]])
    assert cli.main(["solve", "game.npy", "--minimiser", "rows", "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["value"], result["rows"]["role"], result["rows"]["strategy"]) == (2, "minimises", [1, 0])
    assert cli.main(["solve", "game.npy", "--max-epochs", "1"]) == 3
    assert cli.main(["solve", "absent.csv"]) == 1
    assert "absent.csv is not a file" in capsys.readouterr().err


SMALL, SQUARE = [[3, -1], [-2, 4]], [[3, -1, 2], [-2, 4, 0], [1, 0, -3]]
PENALTIES = [[58, 95], [93, 70]]
GAMBIT = 'NFG 1 R "A \\"game\\"" { "1" "2" } '


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1/2,-1\n-1/4,2\n", [[0.5, -1], [-0.25, 2]]),
        ("L,R\n1 1/2,0\n-½,1\n", [[1.5, 0], [-0.5, 1]]),
        (",L,R\nL,58%,95%\nR,93%,70%\n", [[0.58, 0.95], [0.93, 0.7]]),
        (",L,R\nT,$3,-$1\nB,($2),$4\n", SMALL),
        (',L,R\nL,"(58,42)","(95,5)"\nR,"(93,7)","(70,30)"\n', PENALTIES),
        (',L,R\nL,"58,42","95,5"\nR,"93,7","70,30"\n', PENALTIES),
        ('"3,-3","-1,1"\n"-2,2","4,-4"\n', SMALL),
        ("(3,-3) (-1,1)\n(-2,2) (4,-4)\n", SMALL),
        ("1,5;2,5\n3,5;0,5\n", [[1.5, 2.5], [3.5, 0.5]]),
        (",10,20\n10,3,-1\n20,-2,4\n", SMALL),
        (',"(2,0)","(0,2)"\n"(3,0)",3,-1\n"(0,3)",-2,4\n', SMALL),
        ("fingers,1,2,3\n1,3,-1,2\n2,-2,4,0\n3,1,0,-3\n", SQUARE),
        (",L,M,R,Row minimum\nT,3,-1,2,-1\nC,-2,4,0,-2\nB,1,0,-3,-3\n", SQUARE),
        (",L,M,R,min\nT,3,-1,2,-1\nC,-2,4,0,-2\nB,1,0,-3,-3\nmax,3,4,2,\n", SQUARE),
        (",L,M,R,Total\nT,3,-1,2,4\nC,-2,4,0,2\nB,1,0,-3,-2\nTotal,2,3,-1,4\n", SQUARE),
        (",Min,Mid,Max\nT,3,-1,2\nC,-2,4,0\nB,1,0,-3\n", SQUARE),
        ("0,1,-1\n-1,0,1\n1,-1,0\n", [[0, 1, -1], [-1, 0, 1], [1, -1, 0]]),
        ("T,1,2\nB,4,3\n", [[1, 2], [4, 3]]),
        (GAMBIT + "{ 2 3 }\n\n3 -3 -2 2 -1 1 4 -4 1/2 -1/2 0 0\n", [[3, -1, 0.5], [-2, 4, 0]]),
        (GAMBIT + '{ { "T" "B" } { "L" "R" } } "" { { "" 3, -3 } { "x}" -2, 2 } } 1 2 0 1', [[3, 0], [-2, 3]]),
    ],
)
def test_tables_as_people_write_them(text, expected):
    assert read_matrix(written(text)).values.tolist() == expected


@pytest.mark.parametrize(
    ("text", "labels", "expected"),
    [
        ("0,3,-1,2\n1,-2,4,0\n2,1,0,-3\n", "rows", SQUARE),
        ("0,1\n3,-1\n-2,4\n", "columns", SMALL),
        ("Strategy,1,2\na,3,-1\nb,-2,4\n", "both", SMALL),
        ("Plan,2020,2025,2035\na,3,-1,2\nb,-2,4,0\nc,1,0,-3\n", "both", SQUARE),
        ("mix,L,R\n50/50,3,-1\n60/40,-2,4\n", "both", SMALL),
        ("cut,L,R\n10%,3,-1\n25%,-2,4\n", "both", SMALL),
        (",5,7\n10,3,-1\n20,-2,4\n", "both", SMALL),
        ("3,-1,2\n-2,4,0\n1,0,-3\n2,3,-1\n", "none", [*SQUARE, [2, 3, -1]]),
        ("3,-1,2,-1\n-2,4,0,-2\n1,0,-3,-3\n", "none", [[*row, min(row)] for row in SQUARE]),
    ],
)
def test_numbers_that_may_be_no_payoffs_ask_for_the_labels_flag(text, labels, expected):
    with pytest.raises(ValueError, match="--labels"):
        read_matrix(written(text))
    assert read_matrix(written(text), labels).values.tolist() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (',C,D\nC,"(3,3)","(0,5)"\nD,"(5,0)","(1,1)"\n', "not zero-sum or constant-sum"),
        (',C,D\nC,"3,3","0,5"\nD,"5,0","1,1"\n', "--decimal comma.*no constant sum"),
        (";C;D\nC;3,3;0,5\nD;5,0;1,1\n", "no constant sum"),
        ("1,4;2,3\n0,5;4,1\n", "--decimal comma.*--pairs"),
        ('"3,-3",4\n"1,-1","2,-2"\n', "cell B1 .* is not a pair"),
        (GAMBIT + "{ 2 2 } 3 3 5 0 0 5 1 1", "not zero-sum"),
        (GAMBIT + "{ 2 2 } 3 -3", "2 payoffs, and 2 x 2 strategies need 8"),
        ('NFG 1 R "" { "a" "b" "c" } { 1 1 1 } 0 0 0', "3 players"),
        ('EFG 2 R "" { "a" "b" }', "strategic form"),
    ],
)
def test_games_that_are_not_solved_here(text, message):
    with pytest.raises(ValueError, match=message):
        read_matrix(written(text))


SPELLINGS = {
    "decimal": lambda value: f"{value:.2f}",
    "comma": lambda value: f"{value:.2f}".replace(".", ",") + " €",
    "fraction": lambda value: str(Fraction(value)),
    "percent": lambda value: f"{value:.0%}",
    "pair": lambda value: f"({value}, {1 - value})",
    "workbook": float,
}


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(
    shape=st.tuples(st.integers(2, 5), st.integers(2, 5)),
    seed=st.integers(0, 1000),
    spelling=st.sampled_from(list(SPELLINGS)),
    delimiter=st.sampled_from(",;\t"),
    named=st.tuples(st.booleans(), st.booleans()),
    margin=st.booleans(),
)
def test_a_known_game_in_many_spellings(shape, seed, spelling, delimiter, named, margin):
    values = np.random.default_rng(seed).integers(-400, 400, shape) / 4
    margin &= named[1] and spelling != "pair"
    shown = np.c_[values, values.min(1)] if margin else values
    rows = [[f"r{n}"] * named[0] + list(map(SPELLINGS[spelling], row)) for n, row in enumerate(shown.tolist())]
    rows = [[""] * named[0] + [f"c{n}" for n in range(shape[1])] + ["Minimum"] * margin] * named[1] + rows
    if spelling == "workbook":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path := Path("game.xlsx"))
    else:
        with (path := Path("game.csv")).open("w", newline="", encoding="utf-8") as file:
            csv.writer(file, delimiter=delimiter).writerows(rows)
    table = read_matrix(path)
    np.testing.assert_allclose(table.values, values)
    assert table.row_labels == ([f"r{n}" for n in range(shape[0])] if named[0] else None)


def test_the_command_first_says_what_it_read(capsys):
    written("Penalties\n,L,R\x1b[2J,Worst\nL,58%,95%,58%\nR,93%,70%,70%\n")
    assert cli.main(["solve", "game.csv"]) == 0
    text = capsys.readouterr().out
    assert text.startswith("Read game.csv: a 2 x 2 game") and "Value 0.79583" in text and "\x1b" not in text
    assert all(
        part in text for part in ("Rows: L, R.", "row 1 as a title", "58% is 0.58", "Skipped the column 'Worst'")
    )
