"""The curves and findings say only what is so."""

import io
import math
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from game_helpers import Regression, Saddle, batches, rows
from helpers import curves
from PIL import Image
from tensorboard.backend.event_processing import plugin_event_accumulator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout
from torch import nn
from torch.nn.functional import softplus

import torch_vrhalpern as vh


def charts(folder):
    event = EventAccumulator(folder, {"tensors": 0}).Reload().Tensors("custom_scalars__config__")[-1]
    page = Layout.FromString(event.tensor_proto.string_val[0])
    patterns = [chart.multiline.tag[0] for category in page.category for chart in category.chart]
    return [[tag for tag in curves(folder) if re.match(pattern, tag)] for pattern in patterns]


def test_the_exact_residual_comes_first_against_passes_whatever_wrote_it():
    for name, build in {"ours": vh.VRHalpern, "adam": torch.optim.Adam}.items():
        game = Saddle()
        result = vh.fit(game, build(game.param_groups()), batches(), None, name, passes=20, progress=False)
        expected = [
            (round(point.passes), pytest.approx(math.log10(point.residual), rel=1e-5)) for point in result.history
        ]
        assert curves(name)["log10_residual_by_passes/exact"] == expected
    vh.solve(Saddle(), rows(), log_dir="solve", progress=False)
    game = Saddle()
    optimizer, full = vh.VRHalpern(game.param_groups()), game.full_closure(batches())
    with vh.TensorBoardLogger("loop", optimizer):
        for batch in batches():
            optimizer.step(game.closure(batch), full)
    assert [step for step, _ in curves("loop")["residual_by_passes/exact"]] == [0, 2, 3, 5]
    for name in "ours", "adam", "solve", "loop":
        assert charts(name)[0] == ["log10_residual_by_passes/exact"] and all(charts(name))


class Freeing(torch.optim.SGD):
    def step(self, closure=None):
        if closure is not None:
            closure()
        self.zero_grad()


@pytest.mark.parametrize("with_closure", [False, True])
@pytest.mark.parametrize(
    "build", [Freeing, lambda params: torch.optim.SGD(params, 1e-4, 0.9, nesterov=True, foreach=True)]
)
def test_gradients_are_read_before_the_optimizer_spends_them(build, with_closure):
    param = nn.Parameter(torch.ones(4))
    optimizer = build([param])
    with vh.TensorBoardLogger("run", optimizer):
        for _ in range(50):
            optimizer.zero_grad()
            backward = (param.sum() / 2).backward
            optimizer.step(backward) if with_closure else (backward(), optimizer.step())
    assert [curves("run")[f"residual/{tag}"][-1][1] for tag in ("estimate", "denoised")] == pytest.approx([1, 1])


def test_a_fused_optimizer_under_grad_scaler_logs_unscaled_gradients():
    param, scaler = nn.Parameter(torch.ones(4)), torch.amp.GradScaler("cpu")
    optimizer = torch.optim.Adam([param], fused=True)
    with vh.TensorBoardLogger("run", optimizer):
        scaler.scale(param.sum() / 2).backward()
        scaler.step(optimizer)
    assert curves("run")["residual/estimate"] == [(0, 1.0)]


def gan(steps, frozen=False, critic_from=0, steps_idle_critic=False):
    torch.manual_seed(0)
    generator = nn.Sequential(*[each for n in (8, 32, 32) for each in (nn.Linear(n, 32), nn.Tanh())], nn.Linear(32, 2))
    generator[:-1].requires_grad_(False)
    critic = nn.Sequential(nn.Linear(2, 32), nn.LeakyReLU(0.2), nn.Linear(32, 1))
    trained = [*generator.parameters(), *nn.Linear(9, 9).parameters()] if frozen else generator[-1].parameters()
    optimizers = {
        "generator": vh.VRHalpernSOAP(trained, role="generator"),
        "critic": vh.VRHalpernSOAP(critic.parameters(), role="critic"),
    }
    with vh.TensorBoardLogger(f"run{frozen}", optimizers) as logger:
        for step in range(steps):
            weight, fake, real = step >= critic_from, generator(torch.randn(64, 8)), torch.randn(64, 2) * 0.2 + 0.3
            if weight or steps_idle_critic:
                critic.zero_grad()
                (weight * (softplus(critic(fake.detach())) + softplus(-critic(real))).mean()).backward()
                optimizers["critic"].step()
            generator.zero_grad()
            (softplus(-critic(fake)) if weight else (fake - real) ** 2).mean().backward()
            optimizers["generator"].step()
    return logger


def test_frozen_and_unused_layers_do_not_count():
    with_frozen, without = gan(500, frozen=True), gan(500)
    assert with_frozen.diagnose() == without.diagnose() and without.diagnose().healthy
    assert len(with_frozen.state_dict()["game"]["players"][0][1]["sum"]) == 4


@pytest.mark.parametrize("steps_idle_critic", [False, True])
def test_a_critic_that_has_not_begun(steps_idle_critic):
    finding = gan(450, critic_from=1000, steps_idle_critic=steps_idle_critic).diagnose()
    assert finding.healthy and "'critic' has had no gradient yet" in finding.message
    assert [step for step, _ in curves("runFalse")["residual/denoised/generator"]] == list(range(50, 451, 50))


def finding_of(game, build, loader, epochs, **options):
    return vh.fit(game, build(game.param_groups()), loader, epochs, "run", progress=False, **options).logger.diagnose()


def test_a_run_at_rounding_has_converged():
    game, loader = Regression(dtype=torch.float32), batches(*rows(dtype=torch.float32))
    finding = finding_of(game, lambda groups: vh.Extragradient(groups, 0.1), loader, 100)
    assert finding.healthy and "has converged" in finding.message


def test_a_name_makes_no_constraint():
    assert (
        finding_of(Saddle(second="dual"), lambda groups: vh.VRHalpern(groups, 1e-4), batches(), 30).fault
        == "lr too low"
    )


def test_adam_far_above_tol_is_not_called_healthy(caplog):
    finding = finding_of(Regression(), lambda groups: torch.optim.Adam(groups, 0.1), batches(), 60, tol=1e-6)
    assert finding.fault == "stalled" and "above tol=1e-06, and has stopped falling" in caplog.text


@pytest.mark.parametrize("role", ["generator", "critic"])
@pytest.mark.parametrize("lr", [3e-3, 3e-2])
def test_self_play_gets_no_advice_on_lr(role, lr):
    payoffs = torch.tensor([[0.0, 1, -2, -1], [-1, 0, 1, -1], [2, -1, 0, -1], [1, 1, 1, 0]])
    logits = {name: nn.Parameter(torch.randn(4)) for name in ("first", "second")}
    optimizers = {name: vh.VRHalpernSOAP([each], lr, role=role) for name, each in logits.items()}
    with vh.TensorBoardLogger("run", optimizers) as logger:
        for _ in range(500):
            for sign, optimizer in zip((1, -1), optimizers.values()):
                optimizer.zero_grad()
                (sign * logits["first"].softmax(0) @ payoffs @ logits["second"].softmax(0)).backward()
                optimizer.step()
    assert not re.search("lr|defaults", logger.diagnose().message)


def live_steps(board, tag):
    return [point.step for point in board.Reload().Tensors(tag)]


def test_an_open_tensorboard_follows_two_loggers_through_a_resume():
    first, second = vh.TensorBoardLogger("run"), vh.TensorBoardLogger("run")
    board = plugin_event_accumulator.EventAccumulator("run")

    def log(steps, logger):
        for step in steps:
            logger.scalar("score", 1.0, step), logger.scalar("by samples", 1.0, 1000 * step)

    for step in range(6):
        if step == 3:
            saved = first.state_dict()
        log([step], first), second.scalar("other", 1.0, step)
        assert live_steps(board, "score") == live_steps(board, "other") == list(range(step + 1))
    first.close()
    resumed = vh.TensorBoardLogger("run")
    resumed.load_state_dict(saved)
    log(range(3, 5), resumed), second.scalar("other", 1.0, 6)
    for tag, expected in {"score": range(5), "by samples": range(0, 5000, 1000), "other": range(7)}.items():
        assert live_steps(board, tag) == [step for step, _ in curves("run")[tag]] == list(expected)


@pytest.mark.parametrize(
    "convert", [torch.tensor, lambda ramp: ramp / 255, lambda ramp: ramp[0], lambda ramp: ramp[::-1]]
)
def test_pictures_of_bytes_and_from_numpy(convert):
    ramp = np.tile(np.arange(256, dtype=np.uint8), (3, 8, 1))
    vh.TensorBoardLogger("run").image("ramp", convert(ramp), 0)
    png = EventAccumulator("run").Reload().Images("ramp")[0].encoded_image_string
    assert np.array_equal(Image.open(io.BytesIO(png)).convert("L"), ramp[0])


@pytest.mark.parametrize(
    "use",
    [
        lambda folder: (
            vh.TensorBoardLogger(folder).scalar("one", 1, 0) if folder[0] == "~" else vh.TensorBoardLogger(folder)
        ),
        lambda folder: vh.fit(
            game := Saddle(), vh.VRHalpern(game.param_groups()), batches(), 1, folder, progress=False
        ),
        lambda folder: vh.solve(Saddle(), rows(), log_dir=folder),
    ],
)
def test_folders(use, monkeypatch):
    monkeypatch.setenv("HOME", str(Path("home").absolute()))
    Path("file").touch()
    use("~/run")
    with pytest.raises(ValueError, match="is a URL"):
        use("memory://store/run")
    with pytest.raises(NotADirectoryError, match="is a file"):
        use("file")
    assert sorted(path.name for path in Path().iterdir()) == ["file", "home"] and curves("home/run")
