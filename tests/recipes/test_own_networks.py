"""The trainers on the user's networks and data, and all that follows such a run."""

import copy
import json
from pathlib import Path

import numpy as np
import own_networks as own
import pandas as pd
import pytest
import torch
from helpers import Duel, loader_of
from PIL import Image
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.utils.data import DataLoader
from torchvision.transforms import Normalize

import torch_vrhalpern as vh
from torch_vrhalpern import cli
from torch_vrhalpern.recipes import GanConfig, RobustConfig, load_model, sample, train_gan, train_robust
from torch_vrhalpern.recipes._data import datasets
from torch_vrhalpern.recipes._data.batches import Rows

pytestmark = pytest.mark.usefixtures("quick_scores")
FILE = own.__file__


def main(*words):
    return cli.main([str(word) for word in words])


def gan_run(out, evaluations=256, resume=False, settings=None, **arguments):
    torch.manual_seed(0)
    arguments = dict(zip(("generator", "critic", "noise"), own.gan())) | {"data": own.Digits()} | arguments
    config = GanConfig(evaluations=evaluations, batch_size=32, **settings or {})
    train_gan(config, out, resume=resume, progress=False, **arguments)
    return arguments["generator"]


def robust_run(out, evaluations=256, resume=False, settings=None, **arguments):
    torch.manual_seed(0)
    arguments = {"model": own.classifier(), "data": own.Digits()} | arguments
    config = RobustConfig(evaluations=evaluations, batch_size=32, test_attack_steps=3, **settings or {})
    train_robust(config, out, resume=resume, progress=False, **arguments)
    return arguments["model"]


def written(run, name="metrics.json"):
    return json.loads(Path(run, name).read_text())


def assert_same(first, second):
    torch.testing.assert_close(first.state_dict(), second.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("settings", [{}, {"workers": 1, "precision": "bfloat16"}])
@pytest.mark.parametrize(("run", "build"), [(gan_run, own.generator), (robust_run, own.classifier)])
def test_a_run_resumes_exactly_and_hands_over_what_it_scored(run, build, settings):
    whole = run("whole", 384, settings=settings)
    run("parts", 160, settings=settings)
    resumed = run("parts", 384, resume=True, settings={"workers": settings.get("workers", 0)})
    assert_same(resumed, whole)
    fresh = build().eval()
    assert load_model("parts", network=fresh) is fresh
    assert_same(fresh, whole)
    assert written("parts") == written("whole")


def test_batch_norms_statistics_are_those_of_the_averaged_generator():
    generator = gan_run("run", 1600).eval()
    with torch.no_grad():
        before_norm = generator[0](torch.randn(4000, 6, 1, 1))
    torch.testing.assert_close(generator[1].running_var, before_norm.var((0, 2, 3)), rtol=0.06, atol=0)
    last = torch.load("run/checkpoint.pt")["game"]["generator.network.1.running_var"]
    assert not torch.allclose(last, generator[1].running_var, rtol=0.01)


def test_a_classifier_learns_and_its_frozen_layers_stay():
    model = own.classifier()
    frozen, test = copy.deepcopy(model[0]), own.Digits(500)
    robust_run("run", 2000, settings={"epsilon": 0.05}, model=model, test_data=test)
    assert_same(model[0], frozen)
    images, labels = next(iter(DataLoader(test, 500)))
    accuracy = float((model.eval()(images).argmax(1) == labels).float().mean())
    assert written("run")["clean_accuracy"] == pytest.approx(accuracy, abs=0.005) and accuracy > 0.9
    assert written("run", "data.json")["class_names"] == list(own.Digits.classes)


def test_epsilon_counts_in_pixels_on_normalised_pictures():
    seen, model = [], own.classifier()
    model.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].detach()))
    grey = own.Digits(transform=Normalize(own.MEAN, own.STD))
    grey.images = torch.full_like(grey.images, 0.5)  # which its noise dims by at most 0.015
    robust_run("run", 32, settings={"epsilon": 0.2}, model=model, data=grey)
    pixels = torch.cat(seen) * torch.tensor(own.STD).view(3, 1, 1) + torch.tensor(own.MEAN).view(3, 1, 1)
    torch.testing.assert_close(pixels.amax((0, 2, 3)), torch.full((3,), 0.7), rtol=0, atol=0.01)


@pytest.mark.parametrize("units", [(0, 1), (-1, 1), (0, 255), (-3, 2)])
def test_the_recipes_generator_takes_its_range_from_the_data(units):
    low, high = units
    images = torch.full((64, 1, 4, 4), float(low))
    images[..., :2] = high
    train_gan(GanConfig(evaluations=6400, hidden=16), "run", data=(images,), progress=False)
    torch.testing.assert_close(sample("run", 50).mean(0), images[0], rtol=0, atol=0.15 * (high - low))
    assert main("sample", "run", "--count", 1, "--out", "pictures") == 0
    shown = np.asarray(Image.open("pictures/000000.png"))
    assert shown[:, :2].mean() > 215 and shown[:, 2:].mean() < 40


class Conditional(nn.Module):
    def __init__(self, inputs, outputs):
        super().__init__()
        self.classes = nn.Embedding(2, 4)
        self.layers = nn.Sequential(nn.Linear(inputs + 4, 32), nn.ReLU(), nn.Linear(32, outputs))

    def forward(self, rows, labels):
        return self.layers(torch.cat([rows, self.classes(labels)], 1))


def test_a_conditional_pair_on_vectors_draws_the_class_that_it_is_asked_for():
    labels = torch.arange(400) % 2
    data = 4 * labels[:, None] - 2 + 0.3 * torch.randn(400, 3), labels
    gan_run("run", 12_000, generator=Conditional(5, 3), critic=Conditional(3, 1), noise=5, data=data)
    means = [float(sample("run", label=label, network=Conditional(5, 3)).mean()) for label in (0, 1)]
    assert means == pytest.approx([-2, 2], abs=0.5)


@pytest.mark.parametrize("given", ["generator", "critic", "neither"])
def test_signals_with_either_network_alone(given):
    networks = {
        "generator": nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, 24), nn.Unflatten(1, (2, 12))),
        "critic": nn.Sequential(nn.Conv1d(2, 8, 3), nn.ReLU(), nn.Conv1d(8, 1, 10)),
    }
    networks = {role: each for role, each in networks.items() if role == given}
    signals = torch.linspace(0, 6, 12).sin() + 0.1 * torch.randn(200, 2, 12)
    train_gan(GanConfig(evaluations=10_000, hidden=16), "run", data=signals, progress=False, **networks)
    made = sample("run", network=networks.get("generator"))
    assert made.shape == (100, 2, 12) and (made.mean(0) - signals.mean(0)).abs().mean() < 0.25


@pytest.mark.parametrize("ending", [nn.Identity(), nn.Sigmoid(), nn.Flatten(0), nn.Softmax(1)], ids=str)
def test_one_logit_or_probabilities(ending):
    inputs, linear = torch.randn(600, 4), nn.Linear(4, 1 + isinstance(ending, nn.Softmax))
    data = inputs, (inputs[:, 0] > 0).float()
    robust_run("run", 8000, settings={"epsilon": 0.5}, model=nn.Sequential(linear, ending), data=data)
    # The best classifier is robust where the first input is further than epsilon from 0.
    assert written("run")["clean_accuracy"] > 0.9 and written("run")["robust_accuracy"] == pytest.approx(0.6, abs=0.12)


def test_a_longer_dataset_is_read_no_more(monkeypatch):
    monkeypatch.setattr(datasets, "SURVEYED", 100)
    short, long = own.Digits(3000), own.Digits(100_000)
    for name, data in ("short", short), ("long", long):
        gan_run(f"gan {name}", 64, data=data)
        robust_run(f"robust {name}", 64, data=data)
    assert short.reads == long.reads < 1000
    assert written("gan long")["copies"]["samples"] == 0 and written("gan long", "data.json")["samples"] == 10**5


def test_held_out_rows_are_never_trained_on():
    assert list(map(Rows(range(8), [7, 0, 3, 4]).__getitem__, range(4))) == [1, 2, 5, 6]


@pytest.mark.parametrize(
    ("run", "arguments", "message"),
    [
        (gan_run, {"generator": own.generator(channels=1)}, r"shape \(1, 8, 8\).*shape \(3, 8, 8\)"),
        (gan_run, {"noise": 7}, r"does not run on noise of shape \(5, 7\).*noise="),
        (gan_run, {"critic": own.critic(channels=1)}, r"critic does not run on samples of shape \(5, 3, 8, 8\)"),
        (gan_run, {"critic": nn.Conv2d(3, 1, 4)}, r"returns shape \(5, 1, 5, 5\).*\(5, 3, 8, 8\).*one number"),
        (gan_run, {"critic": own.critic}, "type function. Pass an instance"),
        (gan_run, {"critic": own.critic().requires_grad_(False)}, "Unfreeze"),
        (gan_run, {"data": DataLoader(own.Digits(), sampler=[1, 2])}, "own sampler"),
        (gan_run, {"data": [Image.new("L", (8, 8))] * 4}, "ToTensor"),
        (gan_run, {"data": [torch.zeros(3, 8, 8 + n) for n in range(4)]}, r"\(3, 8, 8\) and of shape \(3, 8, 9\)"),
        (gan_run, {"data": torch.rand(9, 8, 8, 3)}, "channels first"),
        (gan_run, {"data": torch.full((9, 3, 8, 8), torch.nan)}, "NaN"),
        (robust_run, {"model": own.classifier(outputs=2)}, r"shape \(5, 2\).*need \(5, 3\)"),
        (robust_run, {"data": torch.rand(9, 3, 8, 8)}, "needs a label"),
        (robust_run, {"data": (torch.rand(9, 3, 8, 8), torch.rand(9))}, "not whole numbers"),
        (robust_run, {"data": (torch.rand(9, 3, 8, 8), torch.ones(8))}, r"lengths \[9, 8\]"),
        (robust_run, {"test_data": (torch.rand(9, 3, 4, 4), torch.ones(9))}, r"\(3, 4, 4\).*\(3, 8, 8\)"),
    ],
)
def test_parts_that_do_not_fit_are_refused_before_anything_is_written(run, arguments, message):
    with pytest.raises(ValueError, match=message):
        run("run", **arguments)
    assert not Path("run").exists()


def test_a_run_asks_for_its_network_and_refuses_another():
    gan_run("run")
    for use in lambda: sample("run"), lambda: load_model("run"), lambda: gan_run("run", resume=True, generator=None):
        with pytest.raises(vh.CheckpointError, match=r"your own generator.*--network FILE.py:FUNCTION"):
            use()
    with pytest.raises(vh.CheckpointError, match="data="):
        gan_run("run", resume=True, data=None)
    with pytest.raises(vh.CheckpointError, match="data has changed"):
        gan_run("run", resume=True, data=own.Digits(299))
    others = {
        r"0.weight is .*\(6, 8, 4, 4\) there": own.generator(width=9),
        "ReLU.* there and ELU": own.generator(nn.ELU),
    }
    for message, other in others.items():
        before = copy.deepcopy(other.state_dict())
        with pytest.raises(vh.CheckpointError, match=message):
            load_model("run", network=other)
        torch.testing.assert_close(other.state_dict(), before)


@pytest.mark.parametrize(("recipe", "function"), [("gan", "gan"), ("robust", "classifier")])
def test_the_command_line(recipe, function, capsys):
    network, data = ["--network", f"{FILE}:{function}"], ["--data", f"{FILE}:Digits"]
    assert main("train", recipe, *network, *data, "--evaluations", 128, "--out", "run") == 0
    assert main("train", recipe, *network, *data, "--evaluations", 256, "--out", "run", "--resume") == 0
    assert "own_networks" not in Path("run/config.yaml").read_text()
    assert main("evaluate", "run", *data) == 1 and "--network" in capsys.readouterr().err
    assert main("evaluate", "run", *network, *data, "--json") == 0
    again, scores = json.loads(capsys.readouterr().out), written("run")
    key = "averaged" if recipe == "gan" else "clean_accuracy"
    assert again[key] == pytest.approx(scores[key], rel=1e-3)
    assert main("export", "run", *network, "--out", "model.pt2") == 0
    inputs = torch.randn(3, 6, 1, 1) if recipe == "gan" else own.Digits()[0][0].expand(3, -1, -1, -1)
    expected = load_model("run", network=network[1])(inputs)
    torch.testing.assert_close(torch.export.load("model.pt2").module()(inputs), expected, rtol=0, atol=1e-4)


def test_a_config_file_runs_no_code(capsys):
    Path("code.py").write_text("open('ran', 'w').close()\ndef data(): ...")
    Path("c.yaml").write_text("data: code.py:data")
    assert main("train", "gan", "--config", "c.yaml") == 1 and not Path("ran").exists()


@pytest.mark.parametrize("recipe", ["gan", "robust"])
def test_compare_on_files(recipe):
    network = f"{FILE}:{'grey_gan' if recipe == 'gan' else 'grey_classifier'}"
    assert main("compare", recipe, "--network", network, "--evaluations", 128, "--out", "both") == 0
    saved = [torch.load(f"both/{name}/checkpoint.pt") for name in ("ours", "adam")]
    assert [each["setup"]["optimizer"][:4] for each in saved] == ["VRHa", "Adam"]
    assert saved[0]["metadata"]["user_networks"] == saved[1]["metadata"]["user_networks"]
    if recipe == "gan":  # the networks work from -1 to 1, and samples are in the files' units
        assert main("sample", "both/ours", "--network", network, "--out", "s.npy") == 0
        assert 0 <= np.load("s.npy").min() < 0.4 and load_model("both/ours", network)(torch.randn(9, 6, 1, 1)).min() < 0


def test_a_timm_network_brings_its_normalisation_and_needs_only_its_name():
    timm, safetensors = pytest.importorskip("timm"), pytest.importorskip("safetensors.torch")
    pretrained = timm.create_model("test_resnet")
    settings = pretrained.pretrained_cfg | {"mean": own.MEAN, "std": own.STD}
    Path("net").mkdir()
    Path("net/config.json").write_text(json.dumps({"architecture": "test_resnet", "pretrained_cfg": settings}))
    safetensors.save_file(pretrained.state_dict(), "net/model.safetensors")
    assert (
        main("train", "robust", "--network", "net", "--evaluations", 64, "--test_attack_steps", 1, "--out", "run") == 0
    )
    with pytest.raises(vh.CheckpointError, match="--network net"):
        load_model("run")
    images, bare = torch.rand(4, 1, 8, 8), load_model("run", timm.create_model("test_resnet", num_classes=10))
    expected = bare(Normalize(own.MEAN, own.STD)(images.expand(-1, 3, -1, -1)))
    torch.testing.assert_close(load_model("run", "net")(images), expected)
    assert (bare.conv1[0].weight - pretrained.conv1[0].weight).abs().max() < 0.01


def test_the_average_of_a_run_of_fit_is_loaded_from_its_checkpoint():
    game = Duel()
    optimizer = vh.VRHalpernSOAP(game.param_groups(), role="model")
    vh.fit(game, optimizer, loader_of(), 10, "run", progress=False)
    last = copy.deepcopy(game.first)
    optimizer.eval()
    assert_same(load_model("run", network=Duel()), game)
    assert_same(load_model("run", network=copy.deepcopy(last)), game.first)
    assert not torch.equal(last[0].weight, game.first[0].weight)
    with pytest.raises(vh.CheckpointError, match=r"load_model\(run, network="):
        sample("run")


def two_rules(rows=2000):
    """A small group follows another rule, which a plain linear fit all but ignores."""
    inputs, is_small = torch.randn(rows, 2), torch.rand(rows) < 0.1
    return inputs, inputs[:, 1].where(is_small, inputs[:, 0]) > 0, is_small


def test_a_network_trains_for_its_worst_group_beside_a_plain_one():
    data, test = two_rules(), two_rules()
    model = robust_run(
        "run", 16_000, settings={"model": "worst-group"}, model=nn.Linear(2, 1), data=data, test_data=test
    )
    scores, predictions = written("run"), model(test[0])[:, 0] > 0
    assert scores["worst_group_accuracy"] > 0.68 > 0.62 > scores["plain_worst_group_accuracy"]
    small = scores["groups"]["1"]
    assert small["ours"]["true_positive_rate"] == pytest.approx(float(predictions[test[1] & test[2]].float().mean()))
    assert small["majority"]["positive_rate"] in (0, 1) and small["samples"] == test[2].sum()


@pytest.mark.parametrize("model", ["worst-group", "mlp"])
def test_the_defaults_fit_a_table_with_text_as_well_as_logistic_regression(model, capsys):
    rng = np.random.default_rng(0)
    frame, is_north = pd.DataFrame(rng.normal(size=(3000, 3)), columns=list("abc")), rng.random(3000) < 0.6
    label = 1.5 * frame.sum(axis=1) - 2.5 + is_north + rng.logistic(size=3000) > 0
    frame = frame.assign(**{f"text{n}": rng.choice(list("abcdefghijkl"), 3000) for n in range(4)})
    inputs = pd.get_dummies(frame)
    plain = (LogisticRegression().fit(inputs[:2400], label[:2400]).predict(inputs) == label)[2400:].mean()
    frame.assign(region=np.where(is_north, "north", "south"), answer=np.where(label, "yes", "no")).to_csv("t.csv")
    budget = ["--evaluations", 10_000, "--hidden", 8] * (model == "mlp")
    table = ["--data", "t.csv", "--label", "answer", "--group", "region"]
    assert main("train", "robust", "--model", model, *table, *budget, "--out", "run") == 0
    scores, printed = written("run"), capsys.readouterr().out
    assert min(scores["clean_accuracy"], scores["plain_clean_accuracy"]) > plain - 0.04
    assert scores["clean_accuracy"] > scores["majority_clean_accuracy"] + 0.04
    assert all(word in printed for word in ("north", "majority guess", "false_positive_rate", "class is 'yes'"))


def test_a_place_that_cannot_be_written_to_is_named_with_a_remedy(capsys):
    Path("file").touch()
    assert main("train", "gan", "--data", "ring", "--evaluations", 64, "--out", "file/run") == 1
    assert "Could not write file/run" in capsys.readouterr().err
    assert main("train", "gan", "--data", "ring", "--evaluations", 64, "--out", "run") == 0
    assert main("sample", "run", "--out", "file/samples.png") == 1
    assert "Choose a place that you may write to" in capsys.readouterr().err
