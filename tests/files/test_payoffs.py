import json
from pathlib import Path

import numpy as np
import pytest

from torch_vrhalpern import cli
from torch_vrhalpern._files import payoffs
from torch_vrhalpern._files.payoffs import read_matrix

EXPECTED = [[1.5, -2, 3], [0, 4.25, -1000]]
READABLE = {
    "plain": "1.5,-2,3\n0,4.25,-1e3",
    "windows": "\ufeff1.5, -2, 3\r\n0, 4.25, -1000\r\n",
    "labels": ",a,b,c\nr,1.5,-2,3\ns,0,4.25,-1000\n",
    "corner": "who,a,b,c\nr,1.5,-2,3\ns,0,4.25,-1000\n",
    "header only": "a,b,c\n1.5,-2,3\n0,4.25,-1000\n",
    "row names only": "r,1.5,-2,3\ns,0,4.25,-1000\n",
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
    monkeypatch.setattr(payoffs, "MAX_ENTRIES", 1000)
    monkeypatch.setattr(payoffs, "_parse", None)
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
