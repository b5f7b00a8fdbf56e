"""Faults that are put in on purpose are named, and their remedies clear them."""

import logging

import pytest
import torch
from helpers import Duel, loader_of
from sklearn.datasets import load_digits
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn
from torch.nn.functional import softplus

import torch_vrhalpern as vh


def texts(folder="run"):
    events = EventAccumulator(folder, size_guidance={"tensors": 0}).Reload().Tensors("diagnosis")
    return [event.tensor_proto.string_val[0].decode() for event in events]


def gan_finding(build, steps=500, turns=("critic", "generator")):
    digits = torch.tensor(load_digits().data).float() / 8 - 1
    generator = nn.Sequential(nn.Linear(16, 48), nn.ReLU(), nn.Linear(48, 64), nn.Tanh())
    critic = nn.Sequential(nn.Linear(64, 48), nn.LeakyReLU(0.2), nn.Linear(48, 1))
    optimizers = {
        "generator": build(generator.parameters(), "generator"),
        "critic": build(critic.parameters(), "critic"),
    }
    with vh.TensorBoardLogger("run", optimizers) as logger:
        for name in steps * turns:
            on_fake, real = critic(generator(torch.randn(32, 16))), digits[torch.randint(len(digits), (32,))]
            loss = softplus(-on_fake) if name == "generator" else softplus(on_fake) + softplus(-critic(real))
            optimizers[name].zero_grad()
            loss.mean().backward()
            optimizers[name].step()
    return logger.diagnose()


def ours(generator=1.0, critic=0.4):
    return lambda params, role: vh.VRHalpernSOAP(params, role=role, lr_share=critic if role == "critic" else generator)


def adam(generator, critic, momentum=0.0):
    return lambda params, role: torch.optim.Adam(params, critic if role == "critic" else generator, (momentum, 0.99))


@pytest.mark.parametrize(
    ("build", "fault", "words"),
    [
        (ours(), None, "looks healthy"),
        (adam(3e-5, 2e-5), "lr too low", "Raise every player's lr"),
        (ours(critic=0.002), "overpowered", "Raise the lr of 'critic'"),
        (ours(generator=0.004), "overpowered", "Raise the lr of 'generator'"),
        (adam(2e-3, 0.0), "still", "'critic' has a gradient, but does not move"),
        (adam(2e-3, 1e-3, momentum=0.95), "cycling", "Lower the momentum from 0.95"),
        (adam(5.0, 0.1), "collapse", "Its lr is too high"),
    ],
)
def test_a_gan(build, fault, words):
    finding = gan_finding(build)
    assert (finding.fault, finding.healthy) == (fault, fault is None) and words in finding.message
    assert texts()[-1] == finding.message


def test_a_run_whose_lr_falls_at_the_end_is_not_too_slow():
    def build(params, role):
        optimizer = vh.VRHalpernSOAP(params, role=role)
        scheduler = torch.optim.lr_scheduler.MultiStepLR(optimizer, [400], 1e-3)
        optimizer.register_step_post_hook(lambda *_: scheduler.step())
        return optimizer

    assert gan_finding(build, 600).healthy


@pytest.mark.parametrize(("live", "fault"), [(10, "overpowered"), (5, "collapse")])
def test_a_dying_generator_is_no_reason_to_raise_an_lr(live, fault):
    generator, critic = (nn.Parameter(torch.ones(10)) for _ in range(2))
    optimizers = {"generator": torch.optim.SGD([generator], 1.0), "critic": torch.optim.SGD([critic], 1e-6)}
    with vh.TensorBoardLogger("run", optimizers) as logger:
        for _ in range(400):
            generator.grad, critic.grad = torch.randn(10) * (torch.arange(10) < live), torch.ones(10)
            for optimizer in optimizers.values():
                optimizer.step()
    assert logger.diagnose().fault == fault


def test_a_forgotten_step_shows_soon():
    assert "'generator' has never stepped" in gan_finding(ours(), 200, turns=("critic",)).message


def test_a_short_run_says_that_it_cannot_tell():
    finding = gan_finding(adam(1e-6, 1e-6), 60)
    assert finding.healthy and "too early" in finding.message


def game_finding(kind, operator, lr, names=("x", "y"), steps=800):
    """`operator` gives the two players' gradients."""
    x, y = (nn.Parameter(torch.ones(1).double()) for _ in names)
    optimizer = kind([{"params": [each], "player": name} for each, name in zip((x, y), names)], lr)

    def closure():
        x.grad, y.grad = operator(x.detach().clone(), y.detach().clone())

    with vh.TensorBoardLogger("run", optimizer) as logger:
        for _ in range(steps):
            optimizer.step(closure)
    return logger.diagnose()


def bilinear(x, y):
    return y, -x


def bowl(x, y):
    return x, y


@pytest.mark.parametrize(
    ("kind", "operator", "lr", "fault"),
    [
        (torch.optim.SGD, bilinear, 0.03, "cycling"),
        (torch.optim.SGD, bilinear, 0.3, "cycling"),
        (vh.Extragradient, bilinear, 0.3, None),
        (vh.ExtraAnchoredGradient, bilinear, 0.1, None),
        (torch.optim.SGD, bowl, 1e-4, "lr too low"),
        (torch.optim.SGD, bowl, 1e-2, None),
        (torch.optim.SGD, bowl, 1.0, None),  # which is exact after one step
        (torch.optim.SGD, bowl, 2.02, "lr too high"),
        (torch.optim.SGD, bowl, 10.0, "lr too high"),  # which overflows
        (torch.optim.SGD, lambda x, y: (x, None), 0.1, "still"),
    ],
)
def test_a_game_without_noise(kind, operator, lr, fault):
    assert game_finding(kind, operator, lr).fault == fault


def test_a_method_that_converges_at_its_theorems_step_is_not_too_slow():
    def finding(operator, **step):
        return game_finding(lambda groups, _: vh.Extragradient(groups, **step), operator, None)

    assert finding(bowl, lr=1e-4).fault == "lr too low"
    assert finding(bowl, lipschitz=5000).healthy
    unbounded = finding(lambda x, y: (torch.ones_like(x), torch.ones_like(y)), lipschitz=5000)
    assert unbounded.fault == "lr too low" and "theorem may no longer hold" in unbounded.message


@pytest.mark.parametrize(("bound", "fault"), [(0.5, None), (-0.5, "constraint")])
def test_a_constraint_that_cannot_hold(bound, fault):
    def lagrangian(x, multiplier):
        """Of (x - 2)^2 / 2 under x^2 <= bound."""
        return x - 2 + 2 * multiplier * x, bound - x**2

    assert game_finding(vh.Extragradient, lagrangian, 0.03, ("model", "multipliers")).fault == fault


def test_a_residual_network_is_no_dual_player():
    assert game_finding(torch.optim.SGD, lambda x, y: (x, None), 0.1, ("x", "residual net")).fault == "still"


def test_a_name_stays_text():
    game_finding(torch.optim.SGD, bowl, 1e-4, ("<b>*x*", "y"))
    assert r"'&lt;b&gt;\*x\*'" in texts()[-1]


@pytest.mark.parametrize("lr", [1e-6, 0.02])
def test_fit_says_it_once_when_the_run_turns_sick_and_at_the_end(lr, caplog, capsys):
    game = Duel()
    with caplog.at_level(logging.WARNING):
        result = vh.fit(game, torch.optim.SGD(game.parameters(), lr), loader_of(shuffle=True), 150, "run")
    finding = result.logger.diagnose()
    if lr == 1e-6:
        assert finding.fault == "lr too low"
        assert caplog.messages == [f"\nWarning at step 400: {finding}", f"Warning: {finding}"]
    else:
        assert finding.healthy and not caplog.messages and capsys.readouterr().err.count(finding.message) == 1
