"""The whole job, from the command line and from Python."""

import html
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import openpyxl
import pandas as pd
import pytest
import torch
from helpers import ROOT, assert_same
from scipy import stats
from table_helpers import HOSTILE, assert_keeps_the_rules_of_orders, frame_from, orders, untrained

from torch_vrhalpern import CheckpointError, cli
from torch_vrhalpern.recipes import GanConfig, RobustConfig, TableGAN, load_data, load_model, sample, train_gan
from torch_vrhalpern.recipes.robust._recipe import plan_for
from torch_vrhalpern.recipes.robust._trainer import set_up
from torch_vrhalpern.recipes.tables._generator import drawing as _drawing
from torch_vrhalpern.recipes.tables._generator.model import RowModel

pytestmark = pytest.mark.usefixtures("quick_scores")
SETTINGS = ["--hidden", 32, "--batch_size", 128]


def main(*words):
    return cli.main([str(word) for word in words])


def read(path):
    frame = pd.read_csv(path, dtype={"postcode": str}, parse_dates=["placed", "shipped"])
    return frame.replace("'=SUM(A1)", "=SUM(A1)")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    root = tmp_path_factory.mktemp("table")
    orders().to_csv(root / "orders.csv", index=False)
    assert (
        main("train", "gan", "--data", root / "orders.csv", *SETTINGS, "--evaluations", 38_400, "--out", root / "run")
        == 0
    )
    return root / "run"


def test_samples_could_replace_the_table(run, capsys):
    assert main("sample", run, "--count", 5000) == 0 and "total = tip + price" in capsys.readouterr().out
    rows, real = read("samples.csv"), read(run.parent / "orders.csv")
    pd.testing.assert_series_equal(rows.dtypes, real.dtypes)
    assert_keeps_the_rules_of_orders(rows, real)
    assert ",'=SUM(A1)," in Path("samples.csv").read_text() and ",=SUM" not in Path("samples.csv").read_text()
    assert stats.ks_2samp(rows.price, real.price).statistic < 0.05
    prices, real_prices = (each.groupby("postcode").price.median() for each in (rows, real))
    np.testing.assert_allclose(prices, real_prices, atol=8)  # one is 30 above the others
    assert not any(b"Secret" in path.read_bytes() for path in run.iterdir())


def test_every_format_has_the_same_rows_and_so_has_any_count(run):
    for name, count in ("a.csv", 5000), ("b.parquet", 40), ("c.xlsx", 40):
        assert main("sample", run, "--count", count, "--seed", 3, "--out", name) == 0
    for other in pd.read_parquet("b.parquet"), pd.read_excel("c.xlsx", dtype={"postcode": str}):
        pd.testing.assert_frame_equal(other, read("a.csv")[:40], check_dtype=False)
    pd.testing.assert_frame_equal(TableGAN.load(run).sample(40, seed=3), pd.read_parquet("b.parquet"))
    assert {cell.data_type for cell in openpyxl.load_workbook("c.xlsx").active["D"]} == {"s"}


@pytest.mark.parametrize(
    "where",
    [
        {HOSTILE: "rare", "member": True},
        {"region": "east", "age": 41},
        {"price": 25.5, "points": None},
        {"postcode": "00567", "tip": 0},
        {"total": 20},
        {"placed": pd.Timestamp("2024-03-05 12:00")},
    ],
    ids=lambda where: list(where)[-1],
)
def test_where(run, where):
    rows = TableGAN.load(run).sample(300, where=where)
    assert_keeps_the_rules_of_orders(rows, orders())
    assert len(rows) == 300 and rows.shipped.nunique() > 200  # about 250 by chance, and few if rows were copies
    for name, value in where.items():
        assert rows[name].isna().all() if value is None else (rows[name] == value).all()


def test_both_ways_of_meeting_a_condition_agree_with_filtering(run, monkeypatch):
    model = TableGAN.load(run)
    expected = model.sample(20_000, seed=1).query("postcode == '98765'").price
    assert stats.ks_2samp(expected, model.sample(2000).price).statistic > 0.5
    for usual in 0, 1:
        monkeypatch.setattr(_drawing, "_USUAL", usual)
        assert stats.ks_2samp(expected, model.sample(2000, where={"postcode": "98765"}).price).statistic < 0.05


def test_where_on_the_command_line(run, capsys, monkeypatch):
    assert main("sample", run, "--where", "region==SUM(A1)", "--where", "member=false", "--where", "points=") == 0
    assert set(zip(read("samples.csv").postcode, read("samples.csv").member)) == {("98765", False)}
    monkeypatch.setattr(_drawing, "_SEARCH", 3)
    for wishes, message in [
        (["regio=east"], "Did you mean 'region'"),
        (["region=eats"], "Did you mean 'east'"),
        (["age=200"], "up to 7"),
        (["age=30.5"], "cannot be"),
        (["age="], "never empty"),
        (["age"], "COLUMN=VALUE"),
        (["note=x"], "invented"),
        (["region=west", "postcode=01234"], "impossible"),
    ]:
        assert main("sample", run, "--out", "no.csv", *(f"--where={wish}" for wish in wishes)) == 1
        assert message in capsys.readouterr().err and not list(Path().glob("no.csv*"))


def test_a_run_resumes_exactly_also_from_another_format(run, capsys):
    orders().to_csv("orders.csv", index=False), orders().to_parquet("orders.parquet")
    assert main("train", "gan", "--data", "orders.csv", *SETTINGS, "--evaluations", 1000, "--out", "run") == 0
    assert main("train", "gan", "--data", "orders.parquet", "--evaluations", 38_400, "--out", "run", "--resume") == 0
    assert_same(*(torch.load(Path(folder, "checkpoint.pt"))["game"] for folder in (run, "run")))
    orders(seed=1).to_parquet("orders.parquet")
    assert main("train", "gan", "--out", "run", "--resume") == 1 and "data has changed" in capsys.readouterr().err


def test_evaluate_repeats_the_scores_and_takes_other_rows(run, capsys):
    def evaluated(*flags):
        assert main("evaluate", run, "--json", *flags) == 0
        return json.loads(capsys.readouterr().out)["averaged"]

    assert evaluated() == json.loads((run / "metrics.json").read_text())["averaged"]
    orders(seed=1).assign(age=lambda t: t.age + 100).iloc[:, ::-1].to_parquet("older.parquet")
    assert evaluated("--data", "older.parquet")["detector"] > 0.99


def test_an_exported_table_model_runs_alone(run):
    model, noise = load_model(run), torch.randn(300, load_model(run).latent_size)
    expected = model(noise).detach()
    names = [f"{c['name']}{each}" for c in model.metadata["columns"] for each in c["categories"] or [""]]
    rows = pd.DataFrame(expected.numpy(), columns=names)
    np.testing.assert_allclose(rows.total, rows.price + rows.tip)
    assert (rows.regioneast == rows.postcode01234 + rows.postcode00567).all() and rows.placed.min() > 1.7e9
    assert model.metadata["times"] == ["placed", "shipped"] and sample(run, 5).shape == (5, len(names))
    assert main("export", run, "--out", "rows.pt2") == main("export", run, "--out", "rows.onnx") == 0
    torch.save((noise, expected), "case.pt")
    program = "import sys, torch; sys.modules['torch_vrhalpern'] = None; x, y = torch.load('case.pt')\n"
    program += "torch.testing.assert_close(torch.export.load('rows.pt2').module()(x), y, equal_nan=True)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
    (found,) = onnxruntime.InferenceSession("rows.onnx").run(None, {"noise": noise.numpy()})
    assert np.isclose(found, expected, rtol=0, atol=1e-6, equal_nan=True).mean() > 0.99  # rounding may tip a few


def test_from_and_to_a_dataframe():
    frame = orders().astype({"region": "category", "age": "int16"})
    kept, state = frame.copy(), torch.get_rng_state()
    model = TableGAN(2000, hidden=8, kinds={"age": "category"}, ignore=["token"], label="member", progress=False)
    with pytest.raises(RuntimeError, match="Call fit"):
        model.sample()
    rows = model.fit(frame).sample(50)
    pd.testing.assert_series_equal(rows.dtypes, frame.dtypes.drop("token"))
    assert frame.equals(kept) and torch.equal(torch.get_rng_state(), state) and not list(Path().iterdir())
    scores = model.report(orders(seed=1))
    assert scores["detector"] > scores["real"]["detector"] and scores["predicted_column"] == "member"
    model.save("run")
    assert f"{scores['detector']:.3f}" in Path("run/report.html").read_text()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        model.save("run")
    loaded = TableGAN.load("run")
    loaded.save("run", overwrite=True)
    pd.testing.assert_frame_equal(loaded.sample(50), rows)
    assert loaded.report() == model.report() and loaded.report(orders(seed=1), training=frame).keys() == scores.keys()
    assert "nearness" not in loaded.report(orders(seed=1))
    frame.to_parquet("frame.parquet")
    assert main("train", "gan", "--out", "run", "--resume") == 1
    assert main("train", "gan", "--out", "run", "--resume", "--data", "frame.parquet", "--evaluations", 3000) == 0


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame({"x": np.linspace(0, 1, 50) ** 2}),
        pd.DataFrame({"k": list("aab") * 200}),
        pd.DataFrame({"k": list("aab") * 20, "j": list("vwxyz") * 12}),
        pd.DataFrame({"same": [1] * 20}),
    ],
    ids=["one number", "one category", "only categories", "a constant"],
)
def test_the_smallest_tables(frame):
    model = TableGAN(500, hidden=4, progress=False).fit(frame)
    pd.testing.assert_series_equal(model.sample(30).dtypes, frame.dtypes)
    assert model.report()["column_error"] < (0.2 if "x" in frame else 0.05)  # ten of its 50 values are extreme


def test_a_run_that_copies_says_so(caplog):
    frame = pd.DataFrame(np.random.randint(8, size=(12, 4))).map("abcdefgh".__getitem__)
    kinds = dict.fromkeys("0123", "category")  # values that repeat so seldom would be text, which is not learned
    model = TableGAN(4000, hidden=32, kinds=kinds, protect=False, progress=False).fit(frame, "run")
    page = html.unescape(Path("run/report.html").read_text())
    assert "copy the data" in caplog.text and model.report()["warnings"][0] in page


def test_a_tables_rows_also_come_as_a_classifiers_vectors():
    frame = pd.DataFrame({"kind": list("ab") * 50, "mass": np.random.randn(100), "town": list("xyzx") * 25})
    frame.to_csv("t.csv", index=False)
    config = GanConfig(data="t.csv", label="kind", conditional=True, hidden=4, evaluations=500)
    train_gan(config, "run", progress=False)
    model, inputs = load_model("run"), load_data("t.csv", label="kind").inputs
    for rows in sample("run", 100, label="b"), model(torch.randn(100, model.latent_size), torch.arange(100) % 2):
        assert (rows.shape, rows.dtype) == (inputs.shape, inputs.dtype) and (rows[:, 1:].sum(1) == 1).all()
    assert main("sample", "run", "--class", "b", "--out", "s.csv") == 0
    assert list(pd.read_csv("s.csv")) == list(frame) and set(pd.read_csv("s.csv").kind) == {"b"}
    assert set(frame_from(untrained(frame, label="kind", conditional=True)).kind) == {"a", "b"}


def test_compare_on_the_table_that_needs_no_download(capsys):
    assert main("compare", "gan", "--data", "diabetes", "--hidden", 4, "--evaluations", 6000, "--out", "both") == 0
    table = pd.read_csv("both/comparison.csv", index_col=0)
    assert table.ours.detector == json.loads(Path("both/ours/metrics.json").read_text())["averaged"]["detector"]
    assert table["real data"].notna()["utility"] and "0.5 is best" in capsys.readouterr().out


def test_a_run_on_pictures_leaves_a_users_report_alone_and_is_no_table():
    Path("run").mkdir(), Path("run/report.html").write_text("mine")
    assert main("train", "gan", "--data", "ring", "--hidden", 2, "--evaluations", 64, "--out", "run") == 0
    assert Path("run/report.html").read_text() == "mine"
    with pytest.raises(CheckpointError, match="no run on a table"):
        TableGAN.load("run")
    assert main("sample", "run", "--where", "x=1") == main("train", "gan", "--data", "ring", "--holdout", 0.1) == 1


def test_an_attack_on_a_table_follows_each_columns_scale(capsys):
    kinds = np.arange(400) % 2
    frame = pd.DataFrame({"fine": 0.01 + 0.015 * kinds + np.random.rand(400) / 200, "area": np.random.rand(400) * 2000})
    frame.assign(kind=kinds).to_csv("t.csv", index=False)
    accuracies = []
    for flags in [], ["--epsilon", 0.1]:
        command = ["train", "robust", "--data", "t.csv", "--label", "kind", "--hidden", 8, "--evaluations", 8000]
        assert main(*command, *flags, "--out", "run", "--overwrite") == 0
        said = capsys.readouterr().out
        assert "epsilon 0.1" in said and ("standard deviation" in said) == (not flags)
        accuracies.append(json.loads(Path("run/metrics.json").read_text())["robust_accuracy"])
    assert accuracies[0] > 0.95 and accuracies[1] < 0.7
    data = load_data("t.csv", label="kind")
    game = set_up(plan_for(RobustConfig(attack="pgd", ramp=0), data), data)[0]
    change = game.attacked(data.inputs, data.labels) - data.inputs
    np.testing.assert_allclose(change.abs().amax(0), 0.1 * frame.std(), rtol=1e-3)


def test_the_report_in_a_browser(run):
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        found = map(
            shutil.which, ("chromium", "chromium-browser", "google-chrome", playwright.chromium.executable_path)
        )
        if (executable := next(filter(None, found), None)) is None:
            pytest.skip("There is no Chromium.")
        page = playwright.chromium.launch(executable_path=executable).new_page()
        requests, errors = [], []
        page.on("request", lambda request: requests.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.goto((run / "report.html").as_uri())
        assert (len(requests), errors) == (1, []) and page.locator("script, img").count() == 0
        assert page.locator("section").first.inner_text().startswith("No leak was found")
        assert page.title() == "Synthetic rows for orders.csv" and str(run.parent) not in page.content()
        assert page.locator("#columns h3").all_inner_texts() == list(orders())
        scores = json.loads((run / "metrics.json").read_text())
        expected = [f"{scores[part]['detector']:.3f}" for part in ("averaged", "floor")]
        assert page.locator("#scores tr", has_text="Detector").locator(".figure").all_inner_texts() == expected
        bars = page.locator("#columns .card", has=page.get_by_role("heading", name="member")).locator("i.real")
        widths = [bar.bounding_box()["width"] for bar in bars.all()]
        assert widths[1] / sum(widths) == pytest.approx(orders().member.mean(), abs=0.03)
        assert page.locator("#pairs .map.synthetic").count() == 6 and page.locator("#curves polyline").count() == 3
        page.set_viewport_size({"width": 380, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth") <= 380


def test_saving_keeps_a_report_of_the_users():
    gan = TableGAN.load(ROOT / "tests/fixtures/format-5/table")
    gan.report(pd.read_csv(ROOT / "tests/fixtures/format-5/table/table.csv", dtype={"postcode": str}))
    Path("report.html").write_text("mine")
    with pytest.raises(FileExistsError, match="was not written by a run"):
        gan.save(".")
    assert Path("report.html").read_text() == "mine"


def test_too_many_rows_for_a_workbook_are_refused_before_any_is_drawn(monkeypatch, capsys):
    monkeypatch.delattr(RowModel, "draw")
    command = ["sample", str(ROOT / "tests/fixtures/format-5/table"), "--protect", "false", "--count", "1100000"]
    assert cli.main([*command, "--out", "rows.xlsx"]) == 1 and "1,048,575" in capsys.readouterr().err
