"""What a run keeps of its data, and what it leaves alone in its folder."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ROOT, Duel, loader_of, make
from PIL import Image

import torch_vrhalpern as vh
from torch_vrhalpern import cli
from torch_vrhalpern.recipes import sample
from torch_vrhalpern.recipes._run import plots

pytestmark = pytest.mark.usefixtures("quick_scores")
GAN = ["train", "gan", "--hidden", "4", "--evaluations", "200"]
ROBUST = ["train", "robust", "--hidden", "4", "--evaluations", "200"]


def named_classes(names):
    np.savez("d.npz", x=np.random.rand(60, 4, 4), y=names * (60 // len(names)))
    return ["--data", "d.npz", "--out", "run"]


def test_a_run_first_prints_what_it_read_and_keeps_it(capsys):
    names = [r"$\bad{$", "=1+1", "猫"]
    assert cli.main([*ROBUST, *named_classes(names)]) == 0
    output, record = capsys.readouterr().out, json.loads(Path("run/data.json").read_text(encoding="utf-8"))
    assert output.index("48 training samples") < output.index("Held out a fifth") < output.index("robust_accuracy")
    assert record["class_names"] == names and sum(record["class_counts"]) == 48 and len(record["fingerprint"]) == 32
    assert {"format": 1} | torch.load("run/checkpoint.pt", weights_only=True)["metadata"]["record"] == record
    assert [plots.drawable(name, "other") for name in names] == [r"\$\bad{\$", "=1+1", "other"]


def test_resuming_goes_by_the_content_of_the_data(monkeypatch, capsys):
    np.save("d.npy", np.random.randn(100, 2))
    assert cli.main([*GAN, "--data", "d.npy", "--out", "run"]) == 0
    Path("elsewhere").mkdir()
    shutil.copy("d.npy", "elsewhere/copy.npy")
    monkeypatch.chdir("elsewhere")
    resume = ["train", "gan", "--out", "../run", "--resume"]
    assert cli.main([*resume, "--evaluations", "400"]) == cli.main([*resume, "--data", "copy.npy"]) == 0
    np.save("copy.npy", np.random.randn(100, 2))
    assert cli.main(resume) == 1 and "The data has changed" in capsys.readouterr().err


def test_samples_of_images_come_back_in_the_datas_units():
    np.save("d.npy", 1000 + 50 * np.random.rand(40, 4, 4))
    assert cli.main([*GAN, "--data", "d.npy", "--out", "run"]) == 0
    assert 1000 <= sample("run").min() < sample("run").max() <= 1050
    assert cli.main(["sample", "run"]) == 0 and np.asarray(Image.open("samples.png")).max() < 255


def test_worst_group_on_a_table_with_a_group_column():
    rng = np.random.default_rng(0)
    x, small = rng.normal(size=(400, 2)), np.arange(400) % 8 == 0
    rows = zip(1000 * x[:, 0], x[:, 1], np.where(np.where(small, x[:, 1], x[:, 0]) > 0, "yes", "no"), small)
    Path("t.csv").write_text("a,b,answer,site\n" + "".join(f"{a},{b},{y},{s}\n" for a, b, y, s in rows))
    worst = []
    for flags in ["--group", "site"], ["--ignore", "site"]:
        command = ["train", "robust", "--model", "worst-group", "--data", "t.csv", "--label", "answer", *flags]
        assert cli.main([*command, "--out", flags[0][2:]]) == 0
        weight = torch.load(f"{flags[0][2:]}/checkpoint.pt", weights_only=True)["game"]["model.2.weight"]
        worst.append(abs(weight[0, 1] / weight[0, 0]))
    assert worst[0] > 0.7 > 0.3 > worst[1]  # only with the groups does the small one's column count as much


@pytest.mark.parametrize("name", ["config.yaml", "samples.png", "metrics.json", "checkpoint.pt"])
@pytest.mark.parametrize("flags", [[], ["--overwrite"], ["--resume"]])
def test_a_users_file_is_never_replaced(name, flags):
    Path(name).write_text(content := "# mine\nseed: 0\n")
    assert cli.main([*GAN, "--data", "ring", "--out", ".", *flags]) == 1
    assert Path(name).read_text() == content


def test_reproduce_keeps_the_users_config(capsys):
    Path("config.yaml").write_text(content := "game_epochs: 1\nprogram_epochs: 1\n")
    assert cli.main(["reproduce", "--config", "config.yaml", "--out", ".", "--overwrite"]) == 1
    assert Path("config.yaml").read_text() == content and "was not written by a run" in capsys.readouterr().err


@pytest.mark.parametrize("flag", ["--resume", "--overwrite"])
@pytest.mark.parametrize("release", ["0.1", "this"])
def test_a_config_that_the_user_has_edited_is_kept(flag, release):
    if release == "0.1":
        shutil.copytree(ROOT / "tests/fixtures/format-1/gan", "run")
    else:
        cli.main([*GAN, "--data", "ring", "--hidden", "2", "--out", "run"])
    Path("run/config.yaml").write_text(content := "# my note\n" + Path("run/config.yaml").read_text())
    assert cli.main([*GAN, "--data", "ring", "--hidden", "2", "--out", "run", flag]) == 0
    assert [path.read_text() for path in Path("run").glob("*kept*")] == [content]


def test_a_second_run_in_one_folder_is_refused():
    def run(**options):
        game = Duel()
        return vh.fit(
            game, make("VRHalpernAdam", game.param_groups()), loader_of(), 1, "run", progress=False, **options
        )

    def intrude(step):
        with pytest.raises(FileExistsError, match="in use by another run"):
            run(overwrite=True)
        if step == 1:
            command = [sys.executable, "-m", "torch_vrhalpern", *GAN, "--data", "ring", "--out", "run", "--overwrite"]
            assert "in use by another run" in subprocess.run(command, capture_output=True, text=True).stderr

    assert run(on_step=intrude, checkpoint_every=1).steps == run(resume=True).steps == 4


def test_sizes_past_a_limit_are_refused_at_once(capsys):
    assert cli.main([*GAN, "--hidden", "50000", "--out", "run"]) == 1 and not Path("run").exists()
    assert "over the limit of 500,000,000" in capsys.readouterr().err
    assert (
        cli.main(["sample", str(ROOT / "tests/fixtures/format-1/gan"), "--count", str(10**11), "--out", "s.npy"]) == 1
    )
    assert "over the limit" in capsys.readouterr().err
