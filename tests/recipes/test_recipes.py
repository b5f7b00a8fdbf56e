import dataclasses
import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
import torch
from picture_helpers import game_for, task_for
from torch import nn

from torch_vrhalpern import cli
from torch_vrhalpern._runtime.vectors import precise_dtype
from torch_vrhalpern.problems import _sampling_plan
from torch_vrhalpern.recipes import (
    OptimizerConfig,
    RobustConfig,
    load_data,
    pgd,
    sample,
    train_robust,
)
from torch_vrhalpern.recipes.gan._trainer import set_up
from torch_vrhalpern.recipes.robust import _worst_group
from torch_vrhalpern.recipes.robust._trainer import with_test_split

pytestmark = pytest.mark.usefixtures("quick_scores")
SMALL = ["--hidden", "16", "--evaluations", "2500"]


def metrics(folder):
    return json.loads(Path(folder, "metrics.json").read_text())


@pytest.mark.parametrize("model", ["mlp", "dcgan"])
@pytest.mark.parametrize("loss", ["non-saturating", "relativistic", "hinge", "wgan-gp"])
@pytest.mark.parametrize("options", [{}, {"augment": 0.5, "conditional": True, "r1_r2": 1.0}])
def test_a_players_own_loss_equals_its_entry_in_all_losses(model, loss, options):
    game = game_for((3, 9, 11), class_counts=[2, 2], model=model, loss=loss, hidden=8, **options)
    batch = [torch.rand(4, 3, 9, 11), torch.tensor([0, 1, 1, 0])]
    for player in "generator", "critic":  # after the critic's turn, the generator would reuse its samples
        torch.manual_seed(0)
        game.closure(batch, players=[player])()
        alone = [p.grad for p in game.players()[player].parameters()]
        torch.manual_seed(0)
        game.closure(batch)()
        torch.testing.assert_close(alone, [p.grad for p in game.players()[player].parameters()])


def test_the_gradient_penalty_of_a_linear_critic():
    game = game_for((2,), loss="wgan-gp")
    game.critic, game.generator = nn.Linear(2, 1), nn.Linear(2, 2).requires_grad_(False)
    game.critic.weight.data, _ = torch.tensor([[3.0, 4.0]]), [p.zero_() for p in game.generator.parameters()]
    assert game.losses([torch.ones(1, 2)])["critic"].item() == pytest.approx(-7 + 10 * (5 - 1) ** 2)


@pytest.mark.parametrize(
    "options",
    [
        "--model dcgan --loss hinge --spectral_norm true --augment 0.5 --conditional --batch_size 64",
        "--data ring --loss wgan-gp --optimizer.name alternating-adam",
        "--data ring --optimizer.name extra-adam",
        "--data ring --optimizer.name vrhalpern-adam",
    ],
)
def test_a_gan_run_extends_to_what_a_longer_one_gives(options):
    common = ["train", "gan", *SMALL, *options.split()]
    assert cli.main([*common, "--out", "a", "--evaluations", "500"]) == 0
    assert cli.main(["train", "gan", "--out", "a", "--resume", "--evaluations", "1500"]) == 0
    assert cli.main([*common, "--out", "b", "--evaluations", "1500"]) == 0
    assert metrics("a") == metrics("b")


@pytest.mark.parametrize(("ratio", "share"), [(None, 0.4), (2.0, 2.0)])
def test_the_critics_rate_is_the_roles_unless_the_config_gives_one(ratio, share):
    _, (optimizer,), _ = set_up(task_for(load_data("digits"), critic_lr_ratio=ratio))
    rates = {group["role"]: group["lr"] * group["lr_share"] for group in optimizer.param_groups}
    assert rates == pytest.approx({"generator": 3e-3, "critic": 3e-3 * share})


def test_an_existing_run_is_kept_unless_asked(capsys):
    command = ["train", "robust", *SMALL]
    assert cli.main(command) == cli.main([*command, "--seed", "1"]) == 0
    before = metrics("runs/robust")
    assert before != metrics("runs/robust-2")
    for options, message in [
        ([], "already holds a run"),
        (["--resume", "--seed", "4"], "has seed=0, and this one 4"),
        (["--overwrite", "--data", "digit"], "Did you mean 'digits'"),
    ]:
        assert cli.main([*command, "--out", "runs/robust", *options]) == 1
        assert message in capsys.readouterr().err and metrics("runs/robust") == before
    assert cli.main([*command, "--out", "runs/robust", "--overwrite", "--seed", "1"]) == 0
    assert metrics("runs/robust") == metrics("runs/robust-2")


def test_unlabelled_vectors_get_a_label_free_score_in_their_own_units():
    np.save("points.npy", 1000 + 5 * np.random.randn(300, 3))
    assert cli.main(["train", "gan", "--data", "points.npy", *SMALL]) == 0
    assert metrics("runs/gan")["last"].keys() == {"sliced_wasserstein"}
    assert abs(sample("runs/gan").mean() - 1000) < 10


@pytest.mark.parametrize("norm", ["linf", "l2"])
def test_pgd_finds_the_worst_case_of_a_linear_model(norm):
    model, x = nn.Linear(5, 2), torch.randn(8, 5)
    slope = (model.weight[1] - model.weight[0]).detach()
    attacked = pgd(model, x, torch.zeros(8).long(), 0.3, norm=norm, steps=40, bounds=(-9, 9))
    best = slope.sign() if norm == "linf" else slope / slope.norm()
    torch.testing.assert_close((attacked - x) @ slope, (0.3 * best @ slope).expand(8), rtol=0.05, atol=0)


def test_pgd_leaves_the_model_alone_and_respects_a_normalised_range():
    model = nn.Sequential(nn.BatchNorm2d(2), nn.Dropout().eval(), nn.Flatten(), nn.Linear(8, 2))
    low, high = torch.tensor([-2.0, -1.0]).view(2, 1, 1), torch.tensor([1.0, 3.0]).view(2, 1, 1)
    x, y = low + (high - low) * torch.rand(50, 2, 2, 2), torch.zeros(50).long()
    with torch.no_grad():
        attacked = pgd(model, x, y, torch.full((2,), 0.5), bounds=(low, high))
    assert (attacked >= low).all() and (attacked <= high).all() and 0.49 < (attacked - x).abs().max() < 0.501
    assert [m.training for m in model] == [True, False, True, True] and model[0].num_batches_tracked == 0
    assert all(p.grad is None for p in model.parameters())
    with pytest.raises(ValueError, match="pass mean= and std="):
        pgd(model, x, y, 0.5)


@pytest.mark.parametrize(("model", "norm"), [("mlp", "linf"), ("cnn", "l2")])
def test_adversarial_training_gives_robust_accuracy(model, norm):
    config = RobustConfig(model=model, norm=norm, hidden=64, evaluations=15_000, optimizer=OptimizerConfig(lr=1e-2))
    scores = train_robust(config, "run", progress=False)
    assert 0.6 < scores["robust_accuracy"] < scores["clean_accuracy"] - 0.05
    assert Path("run/attacks.png").exists()


def test_the_worst_group_model_agrees_with_cvxpy():
    rng = np.random.default_rng(0)
    labels = np.repeat([0, 1, 2], [50, 20, 10])
    np.savez("groups.npz", x=rng.normal(size=(80, 3)) + np.eye(3)[labels], y=labels)
    config = RobustConfig(data="groups.npz", model="worst-group", ridge=0.1, tol=1e-6)
    scores, data = train_robust(config, "run", progress=False), with_test_split(load_data("groups.npz"))

    x, y = data.inputs.double().numpy(), data.labels.numpy()
    x = np.c_[(x - x.mean(0)) / np.sqrt(x.var(0, ddof=1).sum()), np.ones(len(x))]
    W, worst = cp.Variable((4, 3)), cp.Variable()
    limits = [cp.mean(cp.log_sum_exp(x[y == g] @ W, axis=1) - x[y == g] @ W[:, g]) <= worst for g in range(3)]
    optimum = cp.Problem(cp.Minimize(worst + 0.05 * cp.sum_squares(W)), limits).solve(solver=cp.CLARABEL)
    assert scores["converged"] and scores["residual"] <= 1e-6
    assert scores["objective"] == pytest.approx(optimum, abs=1e-5)
    assert scores["mixture"] == pytest.approx([float(limit.dual_value) for limit in limits], abs=1e-3)


def test_a_worst_group_run_with_pairs_resumes_exactly(monkeypatch):
    monkeypatch.setattr(_sampling_plan, "_BATCH_ELEMENTS", 2**12)
    config = RobustConfig(model="worst-group", tol=1e-5, evaluations=10**8)
    whole = train_robust(config, "whole", progress=False)
    part = train_robust(
        dataclasses.replace(config, evaluations=whole["sample_evaluations"] // 2), "run", progress=False
    )
    assert whole["converged"] and whole["steps"] > whole["epochs"] > 1 and not part["converged"]
    assert train_robust(config, "run", resume=True, progress=False) == whole


def test_the_worst_group_model_trains_where_there_is_no_float64(monkeypatch):
    assert precise_dtype(torch.device("mps")) == torch.float32
    monkeypatch.setattr(_worst_group, "precise_dtype", lambda _: torch.float32)
    assert train_robust(RobustConfig(model="worst-group"), "run", progress=False)["converged"]
    assert {value.dtype for value in torch.load("run/checkpoint.pt")["game"].values()} == {torch.float32}


def test_an_attack_in_float16_survives_a_gradient_whose_norm_is_beyond_it():
    model = nn.Linear(10_000, 2, bias=False).half()
    model.weight.data = torch.tensor([[0.0], [1000.0]]).expand(2, 10_000).half()
    x = torch.full((1, 10_000), 1e-3).half()
    attacked = pgd(model, x, torch.zeros(1).long(), 0.05, norm="l2", bounds=(-1, 1))
    assert attacked.dtype == torch.float16 and (attacked - x).float().mean() == pytest.approx(5e-4, rel=0.1)


@pytest.mark.parametrize(
    ("options", "count", "share"),
    [({}, 999, 0.3), ({}, 1000, 0), ({"augment": 0}, 999, 0), ({"model": "mlp"}, 999, 0)],
)
def test_only_a_dcgan_on_few_images_augments_by_default(options, count, share):
    np.save("few.npy", np.random.default_rng(0).random((count, 8, 8)))
    game, _, _ = set_up(task_for(load_data("few.npy"), **{"model": "dcgan", "hidden": 4} | options))
    assert game.plan.augment == share
