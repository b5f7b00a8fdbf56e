"""A model that copies people is not handed over."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from helpers import ROOT

from torch_vrhalpern import cli
from torch_vrhalpern.recipes import TableGAN, load_model, sample
from torch_vrhalpern.recipes.tables import _task

pytestmark = pytest.mark.usefixtures("quick_scores")
QUESTIONS = list("abcdefgh")


def survey():
    rng = np.random.default_rng(0)
    return pd.DataFrame({name: rng.choice(list("ABCD"), 60) for name in QUESTIONS} | {"age": rng.integers(20, 80, 60)})


def copies(rows):
    return rows[QUESTIONS].sum(axis=1).isin(survey()[QUESTIONS].sum(axis=1)).mean()


def assert_leaves_only_if_asked(run, reason, capsys):
    for command in (["sample", run, "--out", "rows.csv"], ["export", run, "--out", "model.pt2"]):
        assert cli.main(command) == 1 and not Path(command[-1]).exists()
        assert reason in (said := capsys.readouterr().err) and "--protect false" in said
        assert cli.main([*command, "--protect", "false"]) == 0
    for draw in (lambda: sample(run, 3), TableGAN.load(run).sample):
        with pytest.raises(ValueError, match=reason):
            draw()
    assert len(sample(run, 3, protect=False)) == len(TableGAN.load(run, protect=False).sample(3)) == 3
    assert load_model(run).latent_size


def test_a_run_keeps_an_earlier_model_if_its_last_one_copies():
    model = TableGAN(20_000, progress=False).fit(survey(), "run")
    assert "later ones copy" in model.report()["privacy"]
    assert copies(model.sample(4000)) < 4 * 60 / 4**8  # four times what uniform answers give
    pd.testing.assert_frame_equal(TableGAN.load("run").sample(), model.sample())
    with pytest.raises(ValueError, match="last weights copy"):
        sample("run", 3, averaged=False)
    noise = torch.randn(4000, load_model("run").latent_size)
    answers = load_model("run")(noise)[:, :32].reshape(-1, 8, 4).argmax(2).numpy()
    assert copies(pd.DataFrame(np.array(list("ABCD"), object)[answers], columns=QUESTIONS)) < 0.005


def test_a_run_whose_models_all_copy_is_refused(monkeypatch, capsys):
    monkeypatch.setattr(_task, "_EARLIER_MODELS", 0)
    TableGAN(20_000, progress=False).fit(survey(), "run")
    assert_leaves_only_if_asked("run", "copy the training data", capsys)
    assert copies(TableGAN.load("run", protect=False).sample(2000)) > 0.05


@pytest.mark.parametrize(
    ("release", "leaks", "reason"),
    [
        ("format-3", False, "never protected"),
        ("format-4", True, "copy the training"),
        ("format-4", None, "not been tested"),
    ],
)
def test_a_stored_run_goes_by_its_protection_and_its_verdict(release, leaks, reason, capsys):
    shutil.copytree(ROOT / "tests/fixtures" / release / "table", "run")
    metrics = {"steps": torch.load("run/checkpoint.pt")["counts"]["steps"], "privacy": {"leaks": leaks}}
    if leaks is not None:
        Path("run/metrics.json").write_text(json.dumps(metrics))
    assert_leaves_only_if_asked("run", reason, capsys)
    if release == "format-4":
        Path("run/metrics.json").write_text(json.dumps(metrics | {"privacy": {"leaks": False}}))
        assert len(TableGAN.load("run").sample(3)) == 3
