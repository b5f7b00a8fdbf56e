"""The runs of every release open whole, sample as they did, and train on without a jump."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from helpers import assert_same, scoring_quickly
from PIL import Image, ImageOps
from stored_helpers import (
    FIXTURES,
    FOLDERS,
    checkpoint_of,
    copy_of,
    outputs_of,
    runs_in,
    take_one_step,
    weights_of,
    without_upgrade,
)
from table_helpers import orders

import torch_vrhalpern as vh
from torch_vrhalpern import cli
from torch_vrhalpern.recipes import GanConfig, RobustConfig, TableGAN, load_model, sample, train_gan, train_robust
from torch_vrhalpern.recipes._data.pictures import folders, framing
from torch_vrhalpern.recipes._run import config, config_file
from torch_vrhalpern.recipes._run.config_upgrades import CONFIG_FILE
from torch_vrhalpern.recipes._run.saved import SavedRun
from torch_vrhalpern.recipes._run.upgrades import RUN
from torch_vrhalpern.recipes.gan import _planning
from torch_vrhalpern.recipes.gan.pictures import _recipe
from torch_vrhalpern.recipes.robust import _config as robust_config
from torch_vrhalpern.recipes.tables import _split, _table
from torch_vrhalpern.recipes.tables._coding.schema import CODING

RUNS = [str(run.relative_to(FIXTURES)) for folder in FOLDERS for run in runs_in(folder)]
# These step under a rule that is gone, or on data that is now read otherwise. All others take the very same step.
ALTERED = {"format-2/gan", "format-2/pictures/gan", "format-2/tables/gan", "format-2/tables/robust"}
ALTERED |= {"format-3/gan", "format-3/table", "format-3/people", "format-4/gan", "format-4/table"}


def quickly(train, *arguments, **options):
    """Not for sampling, as it also calibrates a table's generator on fewer rows."""
    with scoring_quickly():
        return train(*arguments, **options)


@pytest.mark.parametrize("name", RUNS)
def test_a_run_opens_whole_and_trains_on(name):
    """`expected.pt` is what release 0.4, or a later one that wrote the run, made of it."""
    expected = torch.load(FIXTURES / name / "expected.pt", weights_only=True)
    with copy_of(FIXTURES / name) as run:
        torch.testing.assert_close(outputs_of(run), expected["outputs"], equal_nan=True)
        before, start = checkpoint_of(run), weights_of(run)
        settings = yaml.safe_load((run / "config.yaml").read_text())
        quickly(take_one_step, run)
        after, end = checkpoint_of(run), weights_of(run)
        written = yaml.safe_load((run / "config.yaml").read_text())
    assert after["counts"]["steps"] == before["counts"]["steps"] + 1 and after["game"].keys() == before["game"].keys()
    assert after["setup"]["optimizer"] == before["setup"]["optimizer"]
    for key in written.keys() & settings.keys() - {"format", "evaluations", "data", "optimizer"}:
        assert settings[key] in (None, written[key])
    if name not in ALTERED:
        torch.testing.assert_close(end, expected["next"])
    for player, weights in start.items():
        assert 0 < (end[player] - weights).norm() < 1.5 * (expected["next"][player] - weights).norm()


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_a_program_that_gives_no_settings_resumes_a_run_with_its_own(folder):
    shutil.copytree(folder / "gan", "run")
    torch.testing.assert_close(sample("run", 16), torch.load(folder / "states.pt", weights_only=True)["samples"])
    assert (
        quickly(train_gan, GanConfig(evaluations=600), "run", resume=True, progress=False)["sample_evaluations"] >= 600
    )
    assert config_file.load(GanConfig, [Path("run/config.yaml")]).hidden == 2
    assert config_file.load(RobustConfig, [folder / "robust.yaml"]).epsilon == 0.5


def test_a_worst_group_run_of_format_1_goes_on_as_its_release_did():
    with copy_of(FIXTURES / "format-1/worst-group") as run:
        config = RobustConfig(data="groups.npz", model="worst-group", ridge=0.1, evaluations=5000)
        metrics = train_robust(config, run, resume=True, progress=False)
        for name, value in json.loads((run / "later.json").read_text()).items():
            # The residual was the gradient mapping at the step lr, and is now that at the step 1.
            assert metrics[name] == pytest.approx(value, abs=0.01 if name == "residual" else 1e-9)


def test_a_classifier_that_kept_no_names_keeps_its_order_of_classes():
    with copy_of(FIXTURES / "format-1/classifier") as run:
        for _ in range(2):
            quickly(take_one_step, run)
            assert load_model(run).class_names == ["10", "2"]
            assert json.loads((run / "metrics.json").read_text())["clean_accuracy"] == 1


def test_pictures_are_read_in_a_runs_coding():
    """They are oblong, transparent and in shards with a dataset.json, all of which a new run reads otherwise."""
    with copy_of(FIXTURES / "format-2/pictures/gan") as run:
        torch.testing.assert_close(sample(run, 4), torch.load(FIXTURES / "format-2/pictures/later.pt")["samples"])
        quickly(take_one_step, run)
        assert (SavedRun(run).shape, SavedRun(run).class_names) == ((3, 8, 8), ["00000", "00001"])


def test_a_table_is_read_in_a_runs_coding():
    """It has ids such as 1.0 and two spellings of one accent, which a new run reads otherwise."""
    folder = FIXTURES / "format-2/tables"
    with copy_of(folder / "robust") as run:
        before = SavedRun(run).record
        quickly(take_one_step, run)
        assert all(SavedRun(run).record[key] == before[key] for key in ("columns", "fingerprint"))
    assert cli.main(["sample", str(folder / "gan"), "--count", "5", "--protect", "false", "--out", "s.csv"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv("s.csv"), pd.read_csv(folder / "samples.csv"))


@pytest.mark.parametrize("folder", FOLDERS[2:], ids=lambda folder: folder.name)
def test_a_tables_rows_are_written_as_they_were(folder):
    assert cli.main(["sample", str(folder / "table"), "--count", "50", "--protect", "false"]) == 0
    new, old = (pd.read_csv(path, dtype=str).fillna("") for path in ("samples.csv", folder / "table/samples.csv"))
    assert (new == old).to_numpy().mean() > 0.98  # another processor's rounding may tip a few


def test_a_table_that_held_out_rows_and_not_people_is_scored_on_those_rows(capsys):
    with copy_of(FIXTURES / "format-3/people") as run:
        assert cli.main(["evaluate", str(run), "--json"]) == 0
        scores, then = json.loads(capsys.readouterr().out), json.loads((run / "scores.json").read_text())
    assert scores["floor"]["column_error"] == pytest.approx(then["floor"]["column_error"])
    assert scores["privacy"]["leaks"] == then["privacy"]["leaks"]


@pytest.mark.parametrize("folder", FOLDERS[3:], ids=lambda folder: folder.name)
def test_a_watched_run_with_its_perturbations(folder):
    shutil.copytree(folder / "watched", "run")
    assert quickly(cli.main, ["train", "robust", "--out", "run", "--resume", "--evaluations", "260"]) == 0
    before, after = (checkpoint_of(run)["game"] for run in (folder / "watched", "run"))
    assert after["watch._extra_state"]["best"]["step"] == 250
    assert [len(game["perturbations._extra_state"]["keys"]) for game in (before, after)] == [255, 260]


def test_a_timed_runs_config_of_format_4_repeats_it():
    Path("c.yaml").write_text("format: 4\nevaluations: 1234\nminutes: 5.0\nfade: null\nsized_for: 5.0")
    assert config_file.load(GanConfig, [Path("c.yaml")]) == GanConfig(evaluations=1234, fade=True)


NEEDED_BY = [
    (RUN, 2, lambda: test_a_run_opens_whole_and_trains_on("format-1/classifier")),
    (RUN, 2, lambda: test_a_run_opens_whole_and_trains_on("format-1/worst-group")),
    (RUN, 3, lambda: test_a_run_opens_whole_and_trains_on("format-2/pictures/gan")),
    (RUN, 3, lambda: test_a_run_opens_whole_and_trains_on("format-2/tables/robust")),
    (RUN, 4, lambda: test_a_run_opens_whole_and_trains_on("format-3/dcgan")),
    (RUN, 4, lambda: test_a_run_opens_whole_and_trains_on("format-3/people")),
    (RUN, 5, lambda: test_a_run_opens_whole_and_trains_on("format-4/own-gan")),
    (RUN, 5, lambda: test_a_run_opens_whole_and_trains_on("format-4/watched")),
    (CODING, 2, lambda: test_a_run_opens_whole_and_trains_on("format-3/table")),
    (CONFIG_FILE, 5, test_a_timed_runs_config_of_format_4_repeats_it),
]


@pytest.mark.parametrize(("kind", "version", "test"), NEEDED_BY)
def test_each_test_fails_without_its_upgrade(kind, version, test):
    with (
        without_upgrade(kind, version),
        pytest.raises((AssertionError, KeyError, TypeError, ValueError, vh.CheckpointError)),
    ):
        test()


# A later release, imitated


def pictures():
    rng = np.random.default_rng(0)
    for number in range(24):
        Path(f"set/{number % 2}").mkdir(parents=True, exist_ok=True)
        Image.fromarray(rng.integers(30, 220, (16, 16, 3), dtype=np.uint8)).save(f"set/{number % 2}/{number}.png")
    return "set"


@pytest.mark.parametrize("recipe", ["gan", "robust"])
def test_new_defaults_neither_refuse_nor_alter_a_run(recipe, monkeypatch):
    train, kind = {"gan": (train_gan, GanConfig), "robust": (train_robust, RobustConfig)}[recipe]
    monkeypatch.setitem(config.SHARED_DEFAULTS, "hidden", 4)
    monkeypatch.setitem(config.SHARED_DEFAULTS, "optimizer.name", "adam")
    for folder, evaluations in ("whole", 96), ("run", 48):
        quickly(train, kind(data=pictures(), evaluations=evaluations), folder, progress=False)

    for key, value in {"hidden": 6, "seed": 1, "optimizer.name": "sgd"}.items():
        monkeypatch.setitem(config.SHARED_DEFAULTS, key, value)
    monkeypatch.setitem(_planning.PLAIN_DEFAULTS, "loss", "hinge")
    monkeypatch.setitem(robust_config.DEFAULTS, "batch_size", 3)
    monkeypatch.setattr(_recipe, "_DCGAN_FROM", 99)
    monkeypatch.setattr(framing, "DEFAULT_SIZE", 20)
    for folder in "run", "new":
        quickly(train, kind(data="set", evaluations=96), folder, resume=True, progress=False)
    assert_same(checkpoint_of("run")["game"], checkpoint_of("whole")["game"])
    assert SavedRun("new").shape == (3, 20, 20) and SavedRun("new").settings["hidden"] == 6


def test_a_better_reader_of_pictures_does_not_refuse_a_run_but_other_bytes_do(monkeypatch):
    quickly(train_gan, GanConfig(data=pictures(), hidden=4, evaluations=40, batch_size=5), "run", progress=False)
    monkeypatch.setattr(folders, "is_picture", lambda name: not name.endswith("/3.png"))
    assert quickly(train_gan, GanConfig(evaluations=60), "run", resume=True, progress=False)["steps"] == 12
    assert SavedRun("run").record["samples"] == 23 and cli.main(["evaluate", "run"]) == 0
    ImageOps.mirror(Image.open("set/0/0.png")).save("set/0/0.png")
    with pytest.raises(vh.CheckpointError, match="data has changed"):
        quickly(train_gan, GanConfig(evaluations=80), "run", resume=True, progress=False)


def refuse(*_):
    raise ValueError("A stricter check.")


@pytest.mark.parametrize("change", ["kinds", "split", "check"])
def test_a_table_is_resumed_in_its_stored_coding_whatever_is_made_of_it_now(change, monkeypatch):
    orders(300).to_csv("t.csv", index=False)
    for folder, evaluations in ("whole", 960), ("run", 480):
        quickly(train_gan, GanConfig(data="t.csv", hidden=4, evaluations=evaluations), folder, progress=False)
    start, classify = weights_of("run"), _table.classify
    if change == "kinds":
        monkeypatch.setattr(_table, "classify", lambda fields, asked, *rest: classify(fields, {5: "category"}, *rest))
    elif change == "split":
        monkeypatch.setattr(_split, "_ENOUGH_PEOPLE", 40)
    else:
        monkeypatch.setattr(_table, "try_writing", refuse)
    quickly(train_gan, GanConfig(evaluations=960), "run", resume=True, progress=False)
    assert repr(SavedRun("run").table) == repr(SavedRun("whole").table)  # which holds NaN
    for player, weights in weights_of("whole").items():  # only a few rare values may have other stand-ins
        assert (weights_of("run")[player] - weights).norm() < 0.2 * (weights - start[player]).norm()
    assert len(TableGAN.load("run").sample(5)) == 5


@pytest.mark.parametrize("name", ["format-4/gan", "format-4/table", "format-4/watched"])
def test_weights_load_strictly(name):
    with copy_of(FIXTURES / name) as run:
        content = checkpoint_of(run)
        key = next(key for key in content["game"] if key.endswith("weight"))
        content["game"][key.replace("weight", "renamed")] = content["game"].pop(key)
        torch.save(content, run / "checkpoint.pt")
        with pytest.raises(vh.CheckpointError, match=r"do not fit its networks.*renamed"):
            load_model(run)
