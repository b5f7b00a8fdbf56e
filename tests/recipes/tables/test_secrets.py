"""One person's secrets, planted wherever a table can hold them, are in nothing that the commands write or draw."""

import contextlib
import html
import io
import random
import string
import tempfile
import zipfile
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from matplotlib.text import Text
from torch import nn

from torch_vrhalpern import cli
from torch_vrhalpern.recipes import GanConfig, train_gan
from torch_vrhalpern.recipes.tables._gate import Gate

pytestmark = pytest.mark.usefixtures("quick_scores")


class Case(NamedTuple):
    seed: int
    ending: str
    visits: tuple[int, int]  # of the first person, and of each other
    header: str
    ids: str
    place: str
    label: str
    has_contacts: bool


CASES = st.builds(
    Case,
    seed=st.integers(0, 10**6),
    ending=st.sampled_from([".csv", ".parquet", ".xlsx"]),
    visits=st.sampled_from([(8, 8), (8, 1), (1, 1)]),
    header=st.sampled_from(["sarake", "patient_id", "name", "V7"]),
    ids=st.sampled_from(["words", "codes", "numbers"]),
    place=st.sampled_from(["column", "ignored", "index"]),
    label=st.sampled_from(["outcome", "carer"]),
    has_contacts=st.booleans(),
)


def plant(case):
    """Write the table. Its first person holds the secrets, which are returned by their place."""
    rng, letters, people = np.random.default_rng(case.seed), random.Random(case.seed), 480 // case.visits[1]

    def word():
        return "".join(letters.choices(string.ascii_lowercase, k=10)).title()

    def among(*common, secret):
        return [secret, *rng.choice(common, people - 1)]

    places = "category", "unused category", "remark", "remark on a date", "title", "label", "ignored", "text"
    secrets = {place: word() for place in places} | {"number": "98765431", "date": "1903-02-17"}
    ids = {
        "words": [word() for _ in range(people)],
        "codes": [f"P-{number}" for number in rng.choice(9 * 10**6, people, replace=False) + 10**6],
        "numbers": rng.choice(9 * 10**7, people, replace=False) + 10**7,
    }[case.ids]
    secrets |= {"id": str(ids[0]), "e-mail": word(), "lone word": word(), "lone code": word().upper()}
    born = pd.Timestamp("1950-01-01") + pd.to_timedelta(rng.integers(18_000, size=people - 1), "D")
    table = {
        case.header: ids,
        "diagnosis": among("asthma", "gout", "flu", secret=secrets["category"]),
        "income": [int(secrets["number"]), *rng.integers(20_000, 90_000, people - 1)],
        "born": [secrets["date"], *born.strftime("%Y-%m-%d")],
        "alias": among("", secret=secrets["lone word"]),
        "case_id": among("", secret=f"{secrets['lone code']}-17"),
        "carer": among("Anna Smith", "John Brown", "Mary Jones", secret=f"Paul {secrets['label']}"),
        "outcome": among("well", "ill", secret=secrets["label"]),
        "aside": among("north", "south", secret=secrets["ignored"]),
    }
    if case.has_contacts:  # which would show the people by themselves
        table["contact"] = [f"{name}@clinic.test" for name in (secrets["e-mail"], *(word() for _ in ids[1:]))]
    frame = pd.DataFrame(table).loc[np.arange(people).repeat([case.visits[0], *[case.visits[1]] * (people - 1)])]
    rows, is_first = len(frame), frame.index == 0
    days = pd.date_range("2024-01-01", periods=300).strftime("%Y-%m-%d")
    frame["dose"] = np.where(is_first, f"ask {secrets['remark']}", rng.integers(1, 400, rows).astype(str))
    frame["seen"] = np.where(is_first, f"see {secrets['remark on a date']}", rng.choice(days, rows))
    frame["note"] = [f"Talked at length about {secrets['text'] if own else word()} today" for own in is_first]
    frame["ward"] = pd.Categorical(rng.choice(["A", "B"], rows), ["A", "B", secrets["unused category"]])
    frame = frame.sample(frac=1, random_state=rng, ignore_index=True)
    has_index, title = case.place == "index", f"Made for {secrets['title']}"
    frame, path = frame.set_index(case.header) if has_index else frame, Path("table" + case.ending)
    if case.ending == ".parquet":
        frame.to_parquet(path)
    elif case.ending == ".csv":
        path.write_text(f"{title}\n\n{frame.to_csv(index=has_index)}")
    else:
        with pd.ExcelWriter(path) as workbook:
            frame.to_excel(workbook, sheet_name=title, startrow=2, index=has_index)
            workbook.sheets[title]["A1"] = title
    return path, secrets


def run_all(case, path):
    """A refusal to hand over is overruled, as the gate must hold even then."""
    ignored = "aside" + (f",{case.header}" if case.place == "ignored" else "")
    data, small = f"--data {path} --label {case.label}", "--hidden 8 --evaluations 1500"
    no_vectors = f"{ignored},born,dose,seen,note"
    if case.visits[1] == 1 and case.place != "ignored":
        no_vectors += f",{case.header}"  # which has too many values for a classifier
    for command in (
        f"train gan {data} {small} --ignore {ignored} --out out/gan",
        *(f"sample out/gan --count 2000 --protect false --out out/rows{each}" for each in (".csv", ".parquet")),
        "export out/gan --protect false --out out/gan.pt2",
        "evaluate out/gan",
        f"train robust {data} {small} --ignore {no_vectors} --out out/robust",
        "audit out/robust --count 20 --steps 2 --out out/audit.html",
        "export out/robust --out out/robust.pt2",
    ):
        assert cli.main(command.split()) == 0, command
    critic = nn.Sequential(nn.LazyLinear(4), nn.ReLU(), nn.Linear(4, 1))
    config = GanConfig(data=str(path), label=case.label, ignore=no_vectors, hidden=8, evaluations=600)
    train_gan(config, "out/own", critic=critic)
    assert cli.main(["sample", "out/own", "--protect", "false", "--out", "out/own.csv"]) == 0


def values_in(item):
    if isinstance(item, torch.Tensor):
        return item.flatten().tolist() if item.dtype in (torch.float64, torch.int64) else []
    if isinstance(item, dict | list | tuple):
        return [value for part in (item.items() if isinstance(item, dict) else item) for value in values_in(part)]
    return [item]


def decoded(path):
    if path.suffix == ".pt":
        return repr(values_in(torch.load(path, weights_only=True)))
    if path.suffix == ".parquet":
        frame = pd.read_parquet(path)
        return frame.to_csv() + repr([each.categories for each in frame.dtypes if each == "category"])
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            return "".join(archive.read(name).decode("latin-1") for name in archive.namelist())
    return html.unescape(path.read_bytes().decode("latin-1"))


def leaks(case):
    """Each place whose secret got out, with where it was found."""
    with tempfile.TemporaryDirectory() as folder, pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        path, secrets = plant(case)
        drawing = mock.patch.object(Text, "set_text", autospec=True, side_effect=Text.set_text)
        with contextlib.redirect_stdout(io.StringIO()) as said, drawing as drawn:
            run_all(case, path)
        found = {str(each): decoded(each) for each in Path("out").rglob("*") if each.is_file()}
    found |= {"the terminal": said.getvalue(), "a picture": repr([call.args[1] for call in drawn.call_args_list])}
    found = {where: text.lower() for where, text in found.items()}
    secrets["date, in seconds"] = str(int(pd.Timestamp(secrets["date"]).timestamp()))
    return {(place, where) for place, secret in secrets.items() for where in found if secret.lower() in found[where]}


@settings(max_examples=10, derandomize=True, database=None, deadline=None, phases=[Phase.generate])
@given(CASES)
def test_no_secret_leaves(case):
    assert not leaks(case)


def test_secrets_leave_without_the_gate(monkeypatch):
    monkeypatch.setattr(Gate, "passes", lambda _, values: np.ones(len(values), bool))
    places, files = zip(*leaks(Case(1, ".parquet", (8, 8), "sarake", "words", "index", "outcome", False)))
    assert {"category", "remark", "remark on a date", "label"} <= set(places)
    assert {"out/gan/checkpoint.pt", "out/rows.parquet", "out/gan.pt2", "out/robust.pt2", "a picture"} <= set(files)
