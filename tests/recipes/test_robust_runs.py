"""What the trainer of robust classifiers chooses by itself, and how it looks after a run."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

from torch_vrhalpern import AdversarialGame, cli
from torch_vrhalpern.game._robustness import RobustnessCheck
from torch_vrhalpern.recipes import OptimizerConfig, RobustConfig, audit, load_data, load_model, train_robust
from torch_vrhalpern.recipes._run import plots
from torch_vrhalpern.recipes.robust import _validation
from torch_vrhalpern.recipes.robust._recipe import plan_for, with_watched_slices
from torch_vrhalpern.recipes.robust._trainer import set_up

pytestmark = pytest.mark.usefixtures("quick_scores")
HEALTHY = RobustnessCheck(0.9, 0.6, 1.0, 0.62, 0.95, 0.65, 0.1, 128)
COLLAPSED = HEALTHY._replace(
    robust=0.05, robust_loss=5.0, training_robust=0.05, training_robust_loss=5.0, under_training_attack=0.9
)
OVERFITTED = HEALTHY._replace(
    robust=0.5, robust_loss=1.5, training_robust=0.9, training_robust_loss=0.3, under_training_attack=0.92
)


def run(folder, steps, **settings):
    settings = {"hidden": 8, "batch_size": 16, "ramp": 5, "audit_samples": 30, "test_attack_steps": 2} | settings
    return train_robust(RobustConfig(evaluations=16 * steps, **settings), folder, resume=True, progress=False)


def saved(folder):
    return torch.load(f"{folder}/checkpoint.pt")


@pytest.fixture
def checks(monkeypatch):
    """A list of what the next checks will find. There is one every ten steps, or every twenty while all is calm."""
    waiting = []
    monkeypatch.setattr(_validation, "INTERVAL", 10)
    monkeypatch.setattr(AdversarialGame, "check", lambda *_: waiting.pop(0))
    return waiting


def pictures(kind):
    x, y = np.random.default_rng(0).uniform(0.2, 0.6, (200, 3, 32, 32)), np.arange(200) % 2
    x[y == 1, :, :, :8] += 0.1 * (kind == "writing")
    x[:, :, :16] *= kind != "drawings"
    np.savez("d.npz", x=x[:, :1] if kind == "grey" else x, y=y)
    return load_data("d.npz")


@pytest.mark.parametrize(
    ("kind", "settings", "expected"),
    [
        ("photographs", {}, ("resnet", 8 / 255, 2, True, "halpern", 1)),
        ("writing", {}, ("resnet", 8 / 255, 2, False, "halpern", 1)),
        ("drawings", {}, ("resnet", 8 / 255, 2, False, "halpern", 1)),
        ("grey", {"flip": True}, ("resnet", 0.1, 2, True, "halpern", 1)),
        ("grey", {"attack_steps": 7}, ("resnet", 0.1, 2, False, "pgd", 7)),
        ("grey", {"epsilon": 0.3}, ("resnet", 0.3, 0, False, "halpern", 3)),
    ],
)
def test_the_defaults_go_by_the_pictures(kind, settings, expected):
    config = plan_for(RobustConfig(**settings), pictures(kind))
    assert (config.model, config.epsilon, config.shift, config.flip, config.attack, config.attack_steps) == expected


@pytest.mark.parametrize(("epsilon", "kind"), [(0.1, nn.SiLU), (0.3, nn.ReLU)])
def test_a_large_epsilon_gets_a_monotone_activation(epsilon, kind):
    pictures("grey")
    run("run", 1, data="d.npz", epsilon=epsilon)
    assert {type(layer) for layer in load_model("run").modules()} & {nn.SiLU, nn.ReLU} == {kind}


def test_a_run_on_photographs_says_what_it_chose_and_can_be_loaded(capsys):
    pictures("photographs")
    command = ["train", "robust", "--data", "d.npz", "--hidden", "4", "--evaluations", "128", "--out", "run"]
    assert (
        cli.main([*command, "--epsilon", "8"]) == 1 and "8/255" in capsys.readouterr().err and not Path("run").exists()
    )
    assert cli.main([*command, "--test_attack_steps", "1"]) == 0
    said = capsys.readouterr().out
    assert all(words in said for words in ("epsilon 8/255", "--flip false", "still rising", "at chance"))
    assert audit("run", steps=1).robust == json.loads(Path("run/metrics.json").read_text())["robust_accuracy"]


def test_the_watched_samples_are_not_trained_on():
    data = load_data("digits")
    rest, (training, held_out) = with_watched_slices(data)
    distances = [torch.cdist(each[0].flatten(1), rest.inputs.flatten(1)).amin(1) for each in (training, held_out)]
    assert distances[0].max() < 0.01 < distances[1].min() and rest.size + len(held_out[1]) == data.size


@pytest.mark.parametrize(("count", "decay"), [(499, 2), (500, 0)])
def test_pictures_too_few_for_validation_get_weight_decay(count, decay):
    np.savez("d.npz", x=np.random.rand(count, 16, 16), y=np.arange(count) % 2)
    data = load_data("d.npz")
    assert bool(with_watched_slices(data)[1]) != bool(decay)
    assert set_up(plan_for(RobustConfig(hidden=8), data), data)[1][0].param_groups[0]["weight_decay"] == decay


def test_a_weak_attack_is_strengthened_and_the_model_goes_back(checks):
    checks += [HEALTHY]
    run("early", 10)
    checks += [HEALTHY, COLLAPSED]
    metrics = run("run", 20)
    assert "takes 3 steps" in metrics["watch"]["actions"][0][1]
    torch.testing.assert_close(saved("run")["game"]["model.1.1.weight"], saved("early")["game"]["average.0"])
    assert plots.logged("run")("robustness/attack_steps") == ([10, 20], [1, 3])


def test_overfitting_raises_the_pull_and_the_best_model_is_kept(checks):
    checks += [HEALTHY]
    early = run("early", 10)
    checks += [HEALTHY, OVERFITTED, OVERFITTED]
    metrics = run("run", 30)
    assert saved("run")["optimizers"][0]["param_groups"][0]["anchor_pull"] > 1.2 and metrics["watch"]["kept_step"] == 10
    torch.testing.assert_close(load_model("run").state_dict(), load_model("early").state_dict(), rtol=0, atol=0)
    assert metrics["audit"] == early["audit"]


def test_few_pictures_start_with_a_pull_toward_zero_and_a_users_network_does_not():
    x, y = torch.rand(700, 1, 16, 16), torch.arange(700) % 2
    decays = []
    for model in None, nn.Sequential(nn.Flatten(), nn.Linear(256, 2)):
        config = RobustConfig(evaluations=64, hidden=4, audit_samples=2, test_attack_steps=1)
        train_robust(config, "run", model=model, data=(x, y), overwrite=True, progress=False)
        decays.append(saved("run")["optimizers"][0]["param_groups"][0]["weight_decay"])
    assert decays[0] > 1 and decays[1] == 0


@pytest.mark.parametrize(("weight", "pretrained"), [(1.0, None), (-1.0, False)])
def test_only_a_network_that_is_robust_already_may_skip_the_long_first_steps(weight, pretrained):
    y, model = torch.arange(200) % 2, nn.Linear(1, 1)
    nn.init.constant_(model.weight, weight), nn.init.zeros_(model.bias)
    train_robust(RobustConfig(evaluations=64), "run", model=model, data=(2.0 * y[:, None] - 1, y), progress=False)
    assert saved("run")["optimizers"][0]["param_groups"][0]["pretrained"] is pretrained


def test_a_table_of_only_categories_trains_and_says_that_nothing_is_attacked(capsys):
    Path("t.csv").write_text("colour,kind\n" + "red,a\nblue,b\n" * 50)
    assert (
        cli.main(["train", "robust", "--data", "t.csv", "--label", "kind", "--evaluations", "3000", "--out", "run"])
        == 0
    )
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert metrics["robust_accuracy"] == metrics["clean_accuracy"] == 1
    assert capsys.readouterr().out.count("nothing is attacked") == 2 and len(metrics["audit"]["warnings"]) == 1


def test_a_run_that_has_acted_resumes_exactly(checks):
    checks += [HEALTHY, COLLAPSED, OVERFITTED, HEALTHY, HEALTHY]
    whole = run("whole", 50, shift=1)
    checks += [HEALTHY, COLLAPSED, OVERFITTED, HEALTHY]
    run("broken", 33, shift=1)
    checks[:] = [HEALTHY, HEALTHY]
    assert run("broken", 50, shift=1) == whole and len(whole["watch"]["actions"]) == 2
    first, second = (saved(folder)["game"] for folder in ("whole", "broken"))
    assert first.pop("watch._extra_state")["pull"] == second.pop("watch._extra_state")["pull"]
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def test_a_run_that_fades_has_its_whole_epsilon_from_half_time():
    run("run", 10, ramp=1000, fade=True)
    assert saved("run")["game"]["batches"] == 1005


@pytest.mark.parametrize(("name", "kind"), [("adam", torch.optim.AdamW), ("sgd", torch.optim.SGD)])
def test_weight_decay(name, kind):
    config = RobustConfig(optimizer=OptimizerConfig(name, weight_decay=0.2))
    (optimizer,) = set_up(plan_for(config, data := load_data("digits")), data)[1]
    assert type(optimizer) is kind and optimizer.param_groups[0]["weight_decay"] == 0.2


def test_a_dataset_with_random_transforms_keeps_no_perturbations():
    class Noisy(list):
        def __getitem__(self, index):
            return super().__getitem__(index)[0] + torch.rand(4) / 9, index % 2

    samples = [(torch.rand(4), index % 2) for index in range(20)]
    for folder, data in ("plain", samples), ("noisy", Noisy(samples)):
        train_robust(RobustConfig(evaluations=32), folder, model=nn.Linear(4, 2), data=data, progress=False)
        assert ("perturbations._extra_state" in saved(folder)["game"]) == (folder == "plain")
