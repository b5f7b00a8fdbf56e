"""load_model, export, sample, evaluate and compare."""

import csv
import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch
import yaml
from helpers import ROOT, curves
from PIL import Image
from sklearn.datasets import load_digits
from sklearn.neighbors import KNeighborsClassifier

from torch_vrhalpern import cli
from torch_vrhalpern.recipes import load_data, load_model, sample

pytestmark = pytest.mark.usefixtures("quick_scores")
OWN_CRITIC = """
import torch


class Critic(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = torch.nn.Sequential(torch.nn.Linear(3, 32), torch.nn.LeakyReLU(0.2), torch.nn.Linear(32, 3))

    def forward(self, rows, labels):
        return self.layers(rows / torch.tensor([1000.0, 1, 1])).gather(1, labels[:, None])


def gan():
    return None, Critic()
"""
NAMES = ["=SUM(A1)", "b", "c"]


def main(*words):
    return cli.main([str(word) for word in words])


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """Small runs on three classes of digits in units of their own, and on a table as plain vectors."""
    root, digits, rng = tmp_path_factory.mktemp("runs"), load_digits(n_class=3), np.random.default_rng(0)
    np.savez(root / "d.npz", x=100 + 10 * digits.images, y=np.array(NAMES)[digits.target])
    kinds = rng.integers(3, size=600)
    rows = [[1000 * kind + 50 * rng.normal(), ["-x1", "y", "y"][kind], NAMES[kind]] for kind in kinds]
    with (root / "t.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["@size", "shape", "kind"], *rows])
    (root / "nets.py").write_text(OWN_CRITIC)
    images, table = ["--data", root / "d.npz", "--hidden", 16], ["--data", root / "t.csv", "--label", "kind"]
    commands = {
        "dcgan": ["gan", *images, "--model", "dcgan", "--conditional", "--evaluations", 25_000, "--batch_size", 64],
        "gan": ["gan", *images, "--evaluations", 500],
        "table": ["gan", *table, "--network", f"{root}/nets.py:gan", "--hidden", 32, "--evaluations", 20_000],
        "cnn": ["robust", *images, "--model", "cnn", "--evaluations", 4000, "--epsilon", 0.2],
        "linear": ["robust", *table, "--model", "worst-group"],
    }
    for name, command in commands.items():
        assert main("train", *command, "--out", root / name) == 0
    return root


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


def inputs_of(model, count):
    if model.metadata["kind"] == "classifier":
        return [100 + 160 * torch.rand(count, *model.metadata["sample_shape"])]
    return [torch.randn(count, model.latent_size), torch.arange(count) % 3][: 1 + model.conditional]


ALONE = """
import json, sys, torch
sys.modules["torch_vrhalpern"] = None
for name in sys.argv[1:]:
    extra = {"metadata.json": ""}
    module = torch.export.load(f"{name}.pt2", extra_files=extra).module()
    for inputs, expected in torch.load(f"{name}.pt", weights_only=True):
        torch.testing.assert_close(module(*inputs), expected)
    print(*json.loads(extra["metadata.json"])["class_names"])
"""


def test_exported_models_run_alone_at_any_batch_size(runs):
    names = ["dcgan", "gan", "table", "cnn", "linear"]
    for name in names:
        model = load_model(runs / name)
        assert not model.training and model.class_names == NAMES
        cases = [(inputs := inputs_of(model, count), model(*inputs).detach()) for count in (1, 7)]
        torch.save(cases, f"{name}.pt")
        for ending in ".pt2", ".onnx":
            assert main("export", runs / name, "--out", name + ending, "--protect", name != "table") == 0
        session = onnxruntime.InferenceSession(f"{name}.onnx")
        assert json.loads(session.get_modelmeta().custom_metadata_map["metadata.json"]) == model.metadata
        assert str(ROOT).encode() not in Path(f"{name}.onnx").read_bytes() + Path(f"{name}.pt2").read_bytes()
        for inputs, expected in cases:
            (found,) = session.run(
                None, {each.name: value.numpy() for each, value in zip(session.get_inputs(), inputs)}
            )
            np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-2)
    alone = subprocess.run([sys.executable, "-c", ALONE, *names], capture_output=True, text=True)
    assert alone.stdout.splitlines() == 5 * [" ".join(NAMES)], alone.stderr[-2000:]
    assert main("export", runs / "gan", "--out", "gan.pt2") == 1


def test_an_onnx_exporter_that_does_not_fit_torch_is_named(runs, monkeypatch, capsys):
    def fail(*_, **__):
        raise torch.onnx.OnnxExporterError("Failed to convert")

    monkeypatch.setattr(torch.onnx, "export", fail)
    assert main("export", runs / "gan", "--out", "gan.onnx") == 1 and not Path("gan.onnx").exists()
    assert f"torch {torch.__version__} with onnxscript" in capsys.readouterr().err


def test_a_loaded_classifier_takes_the_datas_own_units(runs):
    classifier, data = load_model(runs / "cnn"), load_data(runs / "d.npz")
    assert (classifier(data.inputs).argmax(1) == data.labels).float().mean() > 0.85


def test_a_conditional_generator_draws_the_class_that_it_is_asked_for(runs):
    data = load_data(runs / "d.npz")
    judge = KNeighborsClassifier().fit(data.inputs.flatten(1).numpy(), data.labels.numpy())
    for number, name in enumerate(NAMES):
        samples = sample(runs / "dcgan", 200, label=name)
        assert 100 <= samples.min() < samples.max() <= 260
        assert (judge.predict(samples.flatten(1).numpy()) == number).mean() > 0.9


def test_samples_of_a_table_have_its_columns_and_stay_text(runs):
    assert main("sample", runs / "table", "--protect", "false", "--count", 300, "--out", "s.csv") == 0
    with open("s.csv", newline="") as file:
        header, *rows = csv.reader(file)
    assert header == ["'@size", "shape", "kind"] and {row[2] for row in rows} == {"'=SUM(A1)", "b", "c"}
    for kind, size, shape in ("'=SUM(A1)", 0, "'-x1"), ("c", 2000, "y"):
        chosen = [row for row in rows if row[2] == kind]
        assert np.mean([float(row[0]) for row in chosen]) == pytest.approx(size, abs=150)
        assert np.mean([row[1] == shape for row in chosen]) > 0.95


def test_samples_as_separate_pictures(runs, capsys):
    assert main("sample", runs / "dcgan", "--count", 3, "--class", "b", "--out", "pictures") == 0
    pixels = np.stack([Image.open(path) for path in sorted(Path("pictures").glob("*-b.png"))])
    np.testing.assert_allclose(100 + 160 * (pixels / 255), sample(runs / "dcgan", 3, label="b")[:, 0], atol=0.5)
    for run, flags, message in [
        ("dcgan", ["--class", "b", "--out", "pictures"], "--overwrite"),
        ("dcgan", ["--class", "d"], "no class 'd'"),
        ("gan", ["--class", "b"], "--conditional"),
        ("table", ["--protect", "false", "--out", "pictures"], ".csv"),
        ("cnn", [], "no checkpoint of a GAN"),
    ]:
        assert main("sample", runs / run, *flags) == 1 and message in capsys.readouterr().err


def evaluated(capsys, *words):
    capsys.readouterr()
    assert main("evaluate", *words, "--json") == 0
    return json.loads(capsys.readouterr().out)


def test_evaluate_repeats_a_runs_own_scores(runs, capsys):
    assert evaluated(capsys, runs / "dcgan")["averaged"] == metrics(runs / "dcgan")["averaged"]
    assert (
        evaluated(capsys, runs / "linear")["worst_group_accuracy"] == metrics(runs / "linear")["worst_group_accuracy"]
    )
    attacks = evaluated(capsys, runs / "cnn", "--epsilon", 0, "51/255", 1)["attacks"]
    own = metrics(runs / "cnn")
    assert [each["robust_accuracy"] for each in attacks] == [own["clean_accuracy"], own["robust_accuracy"], 0]


def test_evaluate_matches_other_datas_classes_by_name(runs, capsys):
    with np.load(runs / "d.npz") as saved:
        x, y = saved["x"], saved["y"]
    np.savez("some.npz", x=x[y != NAMES[0]], y=y[y != NAMES[0]])
    scores = evaluated(capsys, runs / "cnn", "--data", "some.npz")
    assert scores["samples"] == (y != NAMES[0]).sum() and scores["clean_accuracy"] > 0.8
    for arrays, message in ({"x": x, "y": np.char.add(y, "s")}, "does not know"), ({"x": x / 260, "y": y}, "units"):
        np.savez("other.npz", **arrays)
        assert main("evaluate", runs / "cnn", "--data", "other.npz") == 1 and message in capsys.readouterr().err


def test_autoattack_confirms_the_audit(runs, capsys):
    ours, reference = evaluated(capsys, runs / "cnn", "--autoattack", "--epsilon", 0.15, "--count", 12)["attacks"]
    assert reference["attack"] == "AutoAttack" and 0 < reference["robust_accuracy"] == ours["robust_accuracy"] < 1


def test_models_of_release_0_1_leave_too():
    shutil.copytree(ROOT / "tests/fixtures/format-1", "old")
    expected = torch.load("old/states.pt", weights_only=True)["samples"]
    noise = torch.randn(16, 2, generator=torch.Generator().manual_seed(0))
    torch.testing.assert_close(load_model("old/gan")(noise), expected)
    data, state = load_data("old/worst-group/groups.npz"), torch.load("old/worst-group/checkpoint.pt")["game"]
    scores = (data.inputs - state["model.1.mean"]) / state["model.1.spread"] @ state["model.2.weight"].T
    torch.testing.assert_close(load_model("old/worst-group")(data.inputs), (scores + state["model.2.bias"]).float())


@pytest.mark.parametrize(("recipe", "score"), [("gan", "frechet_distance"), ("robust", "robust_accuracy")])
def test_compare_gives_a_table_a_picture_and_both_runs(recipe, score, runs, capsys):
    command = ["compare", recipe, "--data", runs / "d.npz", "--hidden", 8, "--evaluations", 3000, "--out", "both"]
    assert main(*command) == 0 and "is better" in capsys.readouterr().out
    with open("both/comparison.csv", newline="") as file:
        table = {row["score"]: row for row in csv.DictReader(file)}
    assert table["sample_evaluations"]["ours"] == table["sample_evaluations"]["adam"]
    for name, optimizer in ("ours", "VRHalpernSOAP"), ("adam", "Adam"):
        own = metrics(f"both/{name}")
        assert float(table[score][name]) == own.get("averaged", own)[score] and curves(f"both/{name}")[f"score/{score}"]
        assert torch.load(f"both/{name}/checkpoint.pt")["setup"]["optimizer"].startswith(optimizer)
    assert Path("both/comparison.png").exists() and main(*command) == 1


def test_compare_gives_adam_settings_for_the_data_unless_you_choose(capsys):
    def adams_settings(*flags):
        assert main("compare", "gan", "--data", "ring", "--hidden", 4, "--evaluations", 64, "--overwrite", *flags) == 0
        (config,) = Path("runs").glob("*/adam/config.yaml")
        settings = yaml.safe_load(config.read_text())
        return settings["optimizer"]["lr"], settings["optimizer"]["beta1"], settings["critic_lr_ratio"]

    assert main("compare", "gan", "--adam_lr", 0) == 1 and "adam_lr" in capsys.readouterr().err
    assert not list(Path().glob("runs/*/ours"))
    assert adams_settings() == (1e-3, 0.5, 1.0)
    assert adams_settings("--adam_lr", 0.02, "--critic_lr_ratio", 3) == (0.02, 0.5, 3.0)
