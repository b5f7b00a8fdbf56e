"""The denoised residual and its floor, against exact residuals from full passes."""

import copy
import re

import numpy as np
import pytest
import torch
from helpers import AffineSum, Duel, Loop, assert_same, curves, every_optimizer, flat, loader_of, make
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.custom_scalar.layout_pb2 import Layout
from torch import nn
from torch.nn.functional import softplus

import torch_vrhalpern as vh


def last(tag, folder="run"):
    return curves(folder)[tag][-1][1]


def remembered(windows):
    """The manual's running mean of the means over 50 steps."""
    mean = 0
    for number, window in enumerate(windows, 1):
        mean = mean + max(0.22, 1 / number) * (window - mean)
    return mean


def noisy_steps(optimizer, u, problem, steps):
    """Returns the exact operator at each step."""
    exact, matrix, offset = [], problem.M.mean(0), problem.c.mean(0)
    for row in np.random.randint(problem.n, size=steps):
        exact.append(matrix @ u.detach().numpy() + offset)
        problem.closure(u, [row])()
        optimizer.step()
    return np.array(exact)


def test_on_a_convex_game_it_is_the_exact_residual_to_within_its_floor():
    problem, u = AffineSum.random(200, 40, skew=0.1, identity=1.0), nn.Parameter(torch.zeros(40).double())
    problem.c += 10 * np.random.randn(200, 40)
    optimizer = torch.optim.SGD([u], 1e-4)
    with vh.TensorBoardLogger("run", optimizer):
        exact = noisy_steps(optimizer, u, problem, 1000)
    expected = np.linalg.norm(remembered(exact.reshape(20, 50, -1).mean(1)))
    assert np.sqrt(last("residual/denoised") ** 2 - last("residual/floor") ** 2) == pytest.approx(expected, rel=0.15)
    assert last("residual/estimate") > 5 * expected


def test_at_the_solution_it_lies_on_its_floor():
    problem = AffineSum.random(500, 200, identity=1.0)
    u = nn.Parameter(torch.from_numpy(problem.solution))
    optimizer = torch.optim.SGD([u], 0.0)
    with vh.TensorBoardLogger("run", optimizer):
        noisy_steps(optimizer, u, problem, 1000)
    noise = np.sqrt(problem.c.var(0).sum())
    assert last("residual/floor") == pytest.approx(noise * np.sqrt(0.22 / 1.78 / 50), rel=0.05)
    assert last("residual/denoised") == pytest.approx(last("residual/floor"), rel=0.15)
    assert last("balance/signal") == pytest.approx(1, rel=0.15)


class SmallGan:
    def __init__(self, build):
        torch.manual_seed(0)
        self.data, self.noise = torch.randn(512, 2) * torch.tensor([2.0, 0.3]) + 1, torch.randn(512, 3)
        self.players = {
            name: nn.Sequential(nn.Linear(inputs, 8), nn.Tanh(), nn.Linear(8, outputs))
            for name, inputs, outputs in (("critic", 2, 1), ("generator", 3, 2))
        }
        self.optimizers = {name: build(player.parameters(), name) for name, player in self.players.items()}

    def gradient(self, name, rows):
        critic, generator = self.players.values()
        on_fake = critic(generator(self.noise[rows]))
        loss = softplus(-on_fake) if name == "generator" else softplus(on_fake) + softplus(-critic(self.data[rows]))
        return torch.autograd.grad(loss.mean(), list(self.players[name].parameters()))

    def step(self, name):
        for param, gradient in zip(self.players[name].parameters(), self.gradient(name, torch.randint(512, (4,)))):
            param.grad = gradient
        self.optimizers[name].step()

    def run(self, rounds, turns=("critic", "generator")):
        for name in rounds * turns:
            self.step(name)
        return torch.cat([flat(player) for player in self.players.values()])


def adam(params, _):
    return torch.optim.Adam(params, 1e-3)


def ours(params, role):
    return vh.VRHalpernSOAP(params, role=role)


@pytest.mark.parametrize("build", [adam, ours])
def test_on_a_gan_it_is_the_exact_residual_to_within_its_floor(build):
    gan, exact = SmallGan(build), {"critic": [], "generator": []}
    with vh.TensorBoardLogger("run", gan.optimizers):
        for name in 300 * list(exact):
            exact[name].append(torch.cat([each.flatten() for each in gan.gradient(name, slice(None))]))
            gan.step(name)
    for name, operators in exact.items():
        expected = remembered(torch.stack(operators).view(6, 50, -1).mean(1)).norm().item()
        floor, batches = (
            last(f"residual/floor/{name}"),
            [value for _, value in curves("run")[f"residual/estimate/{name}"]],
        )
        assert abs(last(f"residual/denoised/{name}") - expected) < 2 * floor < 0.2 * np.mean(batches)
    assert last("residual/denoised") == pytest.approx(np.hypot(*(last(f"residual/denoised/{name}") for name in exact)))


@pytest.mark.parametrize("build", [adam, ours])
def test_logging_changes_no_result(build):
    expected, gan = SmallGan(build).run(110), SmallGan(build)
    with vh.TensorBoardLogger("run", gan.optimizers):
        assert_same(gan.run(110), expected)


@every_optimizer
def test_every_optimizer_gets_the_curve_and_keeps_its_path(name):
    expected, loop = flat(Loop(name).run(50).model), Loop(name)
    with vh.TensorBoardLogger("run", loop.optimizer, estimator_error=False):
        assert_same(flat(loop.run(50).model), expected)
    assert last("residual/denoised") > 0


def test_five_critic_steps_share_the_generators_axis():
    gan = SmallGan(adam)
    with vh.TensorBoardLogger("run", gan.optimizers):
        gan.run(100, 5 * ("critic",) + ("generator",))
    steps = {tag: [step for step, _ in points] for tag, points in curves("run").items()}
    assert steps["residual/denoised/critic"] == steps["residual/denoised/generator"] == [50, 100]
    assert steps["residual/estimate/critic"][-1] == 499


@pytest.mark.parametrize("name", ["VRHalpernSOAP", "Adam"])
def test_fit_tells_the_players_of_one_optimizer_apart(name):
    game, loader = Duel(), loader_of(batch_size=24)
    if name == "Adam":
        optimizer = torch.optim.Adam(game.parameters(), 1e-9)
    else:
        optimizer = make(name, game.param_groups(), lr=1e-9)  # whose players take turns
    vh.fit(game, optimizer, loader, 50, "run", progress=False)
    for player, loss in game.losses(next(iter(loader))).items():
        exact = torch.autograd.grad(loss.mean(), list(getattr(game, player).parameters()), retain_graph=True)
        assert last(f"residual/denoised/{player}") == pytest.approx(nn.utils.get_total_norm(exact).item(), rel=1e-4)


@pytest.mark.parametrize("held_by", ["prox", "weight_decay"])
def test_what_a_constraint_or_a_ridge_holds_back_is_no_residual(held_by):
    u = nn.Parameter(torch.ones(3))
    optimizer = vh.Extragradient([u], 0.1, **{held_by: vh.prox.Box(-1, 1) if held_by == "prox" else 2.0})
    with vh.TensorBoardLogger("run", optimizer):
        for _ in range(50):
            optimizer.step(lambda: (-2 * u.sum()).backward())
    assert last("residual/denoised") < 1e-5


def test_sparse_missing_and_overflowed_gradients():
    table, unused = nn.Embedding(5, 2, sparse=True), nn.Parameter(torch.ones(2))
    optimizer = torch.optim.SGD([table.weight, unused], 0.0)
    with vh.TensorBoardLogger("run", optimizer):
        for step in range(150):
            optimizer.zero_grad()
            (table(torch.tensor(1)).sum() * (torch.inf if step == 60 else 1)).backward()
            weights = table.weight.detach().clone()
            optimizer.step()
            table.weight.data.copy_(weights)  # as a fused optimizer under a GradScaler leaves them
    assert curves("run")["residual/denoised"] == [(step, pytest.approx(2**0.5)) for step in (50, 150)]


def test_complex_weights_and_another_packages_decay():
    class Decoupled(torch.optim.Optimizer):
        def step(self):
            pass

    weights = nn.Parameter(torch.ones(1, dtype=torch.complex64))
    optimizer, weights.grad = Decoupled([weights], {"lr": None, "weight_decay": 1.0}), torch.tensor([3 + 4j])
    with vh.TensorBoardLogger("run", optimizer):
        for _ in range(50):
            optimizer.step()
    assert last("residual/denoised") == pytest.approx(5)


def test_a_resumed_loop_logs_the_same_curves():
    gan = SmallGan(adam)
    with vh.TensorBoardLogger("run", gan.optimizers) as logger:
        gan.run(72)
        torch.save(logger.state_dict(), "logger.pt")
        copied, random = copy.deepcopy(gan), torch.get_rng_state()
        gan.run(80)
    expected = curves("run")
    torch.set_rng_state(random)
    with vh.TensorBoardLogger("run", copied.optimizers) as logger:
        logger.load_state_dict(torch.load("logger.pt", weights_only=True))
        copied.run(80)
    assert curves("run") == expected
    with pytest.raises(ValueError, match="with 2 optimizers, and this one has 1"):
        vh.TensorBoardLogger("other", gan.optimizers["critic"]).load_state_dict(logger.state_dict())


def test_the_page_charts_each_players_residual_with_its_floor():
    gan = SmallGan(ours)
    with vh.TensorBoardLogger("run", {"generator": gan.optimizers["generator"], "D (1)": gan.optimizers["critic"]}):
        gan.run(50)
    event = EventAccumulator("run").Reload().Tensors("custom_scalars__config__")[-1]
    charts = [chart for each in Layout.FromString(event.tensor_proto.string_val[0]).category for chart in each.chart]
    shown = {chart.title: {tag for tag in curves("run") if re.match(chart.multiline.tag[0], tag)} for chart in charts}
    assert shown["D (1)"] == {"residual/denoised/D (1)", "residual/floor/D (1)"}
    assert shown["The game"] == {"residual/denoised", "residual/floor"}
    assert all(shown.values())


def test_bad_arguments():
    optimizer = torch.optim.Adam([nn.Parameter(torch.ones(1))])
    with pytest.raises(TypeError, match="Pass an optimizer, or a dict"):
        vh.TensorBoardLogger("run", [optimizer])
    with pytest.raises(ValueError, match="'critic' is in the dict twice"):
        vh.TensorBoardLogger("run", {"generator": optimizer, "critic": optimizer})
    with pytest.raises(ValueError, match="follows no optimizer"):
        vh.TensorBoardLogger("run").diagnose()
