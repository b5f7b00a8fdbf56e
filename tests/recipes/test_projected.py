"""The projected model, with a tiny random network in place of the pretrained one."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import assert_same
from own_networks import as_folder
from picture_helpers import photographs, tiny_network
from torch import nn

from torch_vrhalpern import cli
from torch_vrhalpern.recipes import GanConfig, OptimizerConfig, load_model, sample, train_gan
from torch_vrhalpern.recipes._data.pictures import images
from torch_vrhalpern.recipes._run.saved import SavedRun
from torch_vrhalpern.recipes.gan.pictures import _pretrained
from torch_vrhalpern.recipes.gan.projected import _backbone, _codes, _networks, _task

pytestmark = pytest.mark.usefixtures("quick_scores")
LABELS = torch.arange(120) // 60
SMALL = {"hidden": 16, "evaluations": 64, "warm_steps": 2, "score": False, "precision": "float32"}


@pytest.fixture(autouse=True)
def frozen(monkeypatch):
    monkeypatch.setattr(_backbone, "DEFAULT", "network")
    monkeypatch.setattr(_codes, "_MOST_STEPS", 50)
    return tiny_network()


def run(out="run", data=None, resume=False, **settings):
    data = (photographs(), LABELS) if data is None else data
    return train_gan(GanConfig(**SMALL | settings), out, data=data, resume=resume, progress=False)


def main(*words):
    return cli.main([str(word) for word in words])


def test_doubling_is_repeating_and_convolving():
    layer, maps = _networks.Doubling(3, 5).double(), torch.randn(2, 3, 4, 7).double()
    repeated = nn.functional.interpolate(maps, scale_factor=2)
    torch.testing.assert_close(layer(maps), nn.functional.conv2d(repeated, layer.weight, layer.bias, padding=1))


def test_the_frozen_network_gives_timms_own_maps(frozen):
    pictures = photographs(2, (64, 80))
    mean, std = (torch.tensor(frozen.pretrained_cfg[key]).view(3, 1, 1) for key in ("mean", "std"))
    expected = frozen.forward_intermediates((pictures - mean) / std, indices=[1, 2, 3], intermediates_only=True)
    shutil.copy("network/model.safetensors", "test_resnet.safetensors")
    for name in "network", "network/model.safetensors":
        torch.testing.assert_close(_backbone.Backbone(name)(2 * pictures - 1), expected, atol=1e-3, rtol=1e-3)
    assert _backbone.Backbone("test_resnet.safetensors").checksum == _backbone.Backbone("network").checksum


def test_the_prior_learns_two_clusters_and_holds_none_of_a_few_codes(monkeypatch):
    monkeypatch.setattr(_codes, "_MOST_STEPS", 300)
    prior, codes = _codes.Prior(2, 0), 0.1 * torch.randn(2000, 2) + torch.tensor([[3.0, 1], [-3, 1]]).repeat(1000, 1)
    prior.fit(codes, torch.empty(2000, 0))
    drawn = prior(noise := torch.randn(1000, 5))
    assert (drawn[:, 0].abs() < 1.5).float().mean() < 0.08 and torch.equal(drawn[:, 2:], noise[:, 2:])
    assert 0.4 < (drawn[:, 0] > 0).float().mean() < 0.6 and drawn[:, 1].mean() == pytest.approx(1, abs=0.1)

    prior, codes = _codes.Prior(32, 0), torch.randn(150, 32)
    prior.fit(codes, torch.empty(150, 0))
    assert torch.cdist(prior(torch.randn(500, 32)), codes).amin(1).min() > 2.5  # a code with its noise is 1.1 away


def test_it_learns_classes_and_needs_the_frozen_network_only_to_train():
    run(conditional=True, warm_steps=60, evaluations=320)
    shutil.rmtree("network")
    for label, channel in (0, 0), (1, 2):
        colour = sample("run", 30, label=label).mean((0, 2, 3))
        assert colour[channel] > 0.6 and colour[2 - channel] < 0.45
    assert main("export", "run", "--out", "g.pt2") == 0
    inputs = torch.randn(3, 64), torch.tensor([0, 1, 0])
    torch.testing.assert_close(torch.export.load("g.pt2").module()(*inputs), load_model("run")(*inputs))
    assert not any(len(value) == 120 for value in load_model("run").state_dict().values() if value.dim())


@pytest.mark.parametrize(
    "settings",
    [{}, {"flip": True, "precision": "bfloat16"}, {"optimizer": OptimizerConfig("extra-adam"), "conditional": True}],
    ids=["stored maps", "fresh maps", "extra-adam"],
)
def test_a_resume_is_exact(settings):
    run("whole", evaluations=192, **settings), run("parts", **settings)
    run("parts", resume=True, evaluations=192, **settings)
    assert_same(*(SavedRun(name).content["game"] for name in ("whole", "parts")))


def test_stored_maps_fresh_ones_and_a_dataset_train_alike(monkeypatch):
    run("stored")
    run("dataset", list(zip(photographs(), LABELS)))
    monkeypatch.setattr(_task, "_MOST_STORED", 0)
    run("fresh")
    for name in "fresh", "dataset":
        torch.testing.assert_close(sample(name, 4), sample("stored", 4), atol=0.02, rtol=0)


@pytest.mark.parametrize(
    ("shape", "count", "flags", "expected"),
    [
        ((100, 100), 100, [], ("projected", (3, 64, 64))),
        ((40, 60), 100, [], ("projected", (3, 40, 60))),
        ((40, 40), 100, ["--image_size", 128], ("projected", (3, 128, 128))),
        ((64, 64), 99, [], ("dcgan", (3, 32, 32))),
        ((64, 64), 100, ["--r1_r2", 0.5], ("dcgan", (3, 32, 32))),
        ((64, 64), 100, ["--image_size", 16], ("dcgan", (3, 16, 16))),
    ],
)
def test_the_default_model_and_size_for_a_folder(shape, count, flags, expected):
    as_folder("photos", photographs(count, shape), LABELS, ["red", "blue"])
    small = "--hidden", 8, "--evaluations", 16, "--score", "false"
    assert main("train", "gan", "--data", "photos", *small, *flags, "--out", "run") == 0
    assert (SavedRun("run").settings["model"], tuple(sample("run", 2).shape[1:])) == expected
    assert main("train", "gan", "--config", "run/config.yaml", "--out", "again") == 0
    assert torch.equal(sample("run", 2), sample("again", 2))


def test_pictures_beyond_a_cap_stay_on_disk(monkeypatch):
    as_folder("photos", photographs(), LABELS, ["red", "blue"])
    run("in memory", "photos")
    made = []
    monkeypatch.setattr(images, "_MOST_IN_MEMORY", 1000)
    monkeypatch.setattr(np, "memmap", lambda *a, make=np.memmap, **k: made.append(k) or make(*a, **k))
    run("on disk", "photos")
    assert made and torch.equal(sample("in memory", 2), sample("on disk", 2))


def test_without_its_frozen_network_it_stops_before_anything_is_written(monkeypatch, caplog):
    monkeypatch.setattr(_backbone, "DEFAULT", "timm/absent")
    with pytest.raises(ValueError, match=r"--backbone.*--model dcgan"):
        run()
    assert not Path("run").exists() and "Downloading timm/absent" in caplog.text
    monkeypatch.setattr(_pretrained, "DEFAULT", "timm/absent")
    assert "small CNN" in str(run(model="dcgan", warm_steps=None, score=True)["features"])
    assert "cannot be had" in str(json.loads(Path("run/data.json").read_text())["notes"])


def test_a_resume_finds_its_frozen_network_elsewhere_and_refuses_another():
    run()
    Path("network").rename("moved")
    tiny_network()
    with pytest.raises(ValueError, match="not the frozen network of that run"):
        run(resume=True, evaluations=96)
    assert run(resume=True, evaluations=96, backbone="moved")["steps"] == 6


def test_photographs_are_scored_in_the_pretrained_features(monkeypatch, capsys):
    monkeypatch.setattr(_pretrained, "DEFAULT", "network")
    monkeypatch.setattr("torch_vrhalpern.recipes.gan.pictures._scores._MOST_IN_PRETRAINED", 250)
    as_folder("photos", photographs(), LABELS, ["red", "blue"])
    metrics = run(data="photos", score=True)
    assert "network at 70 x 70" in str(metrics["features"]) and "classes_covered" in metrics["averaged"]
    assert metrics["floor"]["frechet_distance"] < metrics["averaged"]["frechet_distance"]
    assert main("evaluate", "run", "--json") == 0
    assert json.loads(capsys.readouterr().out)["floor"] == pytest.approx(metrics["floor"])


@pytest.mark.parametrize("model", ["projected", "dcgan"])
def test_a_run_starts_from_anothers_networks(model):
    run("first", model=model, warm_steps=40 if model == "projected" else None, evaluations=160)
    as_folder("few", photographs(20, (50, 70), seed=1), LABELS, ["red"])
    tiny_step = "--evaluations", 16, "--optimizer", "adam", "--optimizer.lr", 1e-9, "--score", "false"
    assert main("train", "gan", "--data", "few", "--from", "first", *tiny_step, "--out", "second") == 0
    first, second = SavedRun("first"), SavedRun("second")
    assert_same(first.settings["networks"], second.settings["networks"])
    torch.testing.assert_close(second.handover["weights"], first.handover["weights"])
    with pytest.raises(ValueError, match="has hidden=16"):
        run("third", start_from="first", hidden=8, warm_steps=None)
    shutil.rmtree("first")
    assert main("train", "gan", "--out", "second", "--resume", "--evaluations", 64) == 0


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (photographs(20), {}, "needs 100 pictures.*--from"),
        (photographs(120, (16, 16)), {}, "32 to 128 pixels"),
        (photographs(), {"r1_r2": 0.1}, "does not take r1_r2"),
        (photographs(), {"model": "dcgan"}, "warm_steps are for the projected"),
    ],
)
def test_what_it_does_not_take(data, settings, message):
    with pytest.raises(ValueError, match=message):
        run(data=(data,), **{"model": "projected"} | settings)


def test_compare_gives_adam_the_same_recipe():
    np.save("d.npy", photographs().numpy())
    assert main("compare", "gan", "--data", "d.npy", "--hidden", 8, "--evaluations", 32, "--out", "c") == 0
    assert_same(*(SavedRun(f"c/{name}").settings["networks"] for name in ("ours", "adam")))
