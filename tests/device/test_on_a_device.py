"""`pytest tests/device --device cuda` checks the optimizers, `fit` and the trainers there, against the CPU."""

import copy
import io

import pytest
import torch
from game_helpers import Regression, Saddle, batches, least_squares, rows
from helpers import Loop, assert_same, every_optimizer, flat, network, scoring_quickly
from own_networks import Recurrent
from torch import nn

import torch_vrhalpern as vh
from torch_vrhalpern.recipes import GanConfig, RobustConfig, audit, load_model, sample, train_gan, train_robust


def loop_on(device, name, *middle, **options):
    loop = Loop(name, network(*middle, dtype=torch.float32).to(device), **options)
    loop.x, loop.y = loop.x.to(device), loop.y.to(device)
    return loop


def loss_of(loop):
    return loop.loss(slice(None)).item()


@every_optimizer
@pytest.mark.parametrize("prox", [None, vh.prox.Box(-0.4, 0.4), vh.prox.L1Ball(3.0)], ids=repr)
def test_it_gains_what_it_gains_on_the_cpu(name, prox, device):
    here, there = Loop(name, prox=prox), loop_on(device, name, prox=prox)
    start, is_amplified = loss_of(here), "Curvature" in name or "tuned" in name  # by finite differences or by mixing
    assert loss_of(there.run(45)) == pytest.approx(loss_of(here.run(45)), abs=(0.3 if is_amplified else 0.02) * start)
    assert {
        each.device for state in there.optimizer.state.values() for each in state.values() if torch.is_tensor(each)
    } <= {device}


@every_optimizer
def test_a_state_that_went_through_the_cpu_resumes(name, device):
    first, second, file = loop_on(device, name).run(7), loop_on(device, name), io.BytesIO()
    torch.save(first.snapshot(), file)
    model, state = torch.load(io.BytesIO(file.getvalue()), "cpu", weights_only=True)
    second.model.load_state_dict(model)
    second.optimizer.load_state_dict(state)
    torch.testing.assert_close(second.run().model.state_dict(), first.run().model.state_dict())


@every_optimizer
def test_the_state_follows_a_model_that_is_moved_in_mid_run(name, device):
    loop = Loop(name).run(5)
    before = loss_of(loop)
    loop.model.to(device, torch.float32)
    loop.x, loop.y = (each.to(device, torch.float32) for each in (loop.x, loop.y))
    assert loss_of(loop.run(40)) < before


@every_optimizer
def test_nan_changes_nothing(name, device):
    loop = loop_on(device, name, nn.BatchNorm1d(5), nn.Dropout(0.2)).run(3)
    before, loop.y = copy.deepcopy(loop.optimizer.state_dict()), loop.y * torch.nan
    weights = flat(copy.deepcopy(loop.model).cpu())
    with pytest.raises(vh.NonFiniteError):
        loop.step()
    assert_same((loop.optimizer.state_dict(), flat(copy.deepcopy(loop.model).cpu())), (before, weights))


def test_a_pair_sees_the_devices_noise_twice(device):
    loop, draws = loop_on(device, "VRHalpernAdam").run(1), []
    loop.optimizer.step(lambda: draws.append(torch.rand((), device=device).item()) or loop.backward(slice(6)))
    assert len(draws) == 2 and draws[0] == draws[1] != torch.rand((), device=device).item()


@pytest.mark.parametrize("role", ["generator", "critic", "model"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_soap_on_large_and_channels_last_weights_under_autocast(role, dtype, device):
    model = nn.Sequential(nn.Conv2d(3, 16, 3), nn.Flatten(), nn.Linear(576, 512), nn.Tanh(), nn.Linear(512, 1))
    model.to(device, dtype, memory_format=torch.channels_last)
    x, optimizer, losses = (
        torch.randn(32, 3, 8, 8).to(device, dtype),
        vh.VRHalpernSOAP(model.parameters(), role=role),
        [],
    )
    for _ in range(45):
        optimizer.zero_grad()
        with torch.autocast(device.type, torch.bfloat16):
            losses.append((model(x)[:, 0] - x[:, 0, 0, 0]).float().square().mean())
            losses[-1].backward()
            optimizer.step()
    with optimizer.averaged():
        assert (model(x)[:, 0] - x[:, 0, 0, 0]).square().mean() < losses[0] / 2


@pytest.mark.parametrize("game", [Regression, Saddle])
def test_fit_solves_a_game_from_a_loader_on_the_cpu_and_resumes(game, device):
    for passes in 10, 500:
        own = game(dtype=torch.float32).to(device)
        options = {"tol": 1e-4, "passes": passes, "log_dir": "run", "resume": True, "progress": False}
        result = vh.fit(own, vh.VRHalpern(own.param_groups()), batches(*rows(dtype=torch.float32)), **options)
    assert result.converged and result.history[0].step == 0
    torch.testing.assert_close(own.w.detach().cpu().double(), least_squares(*rows()), rtol=0, atol=1e-2)


@pytest.mark.parametrize("model", ["mlp", "dcgan"])
def test_the_gan_trainer(model, device):
    with scoring_quickly():
        train_gan(GanConfig(model=model, hidden=16, evaluations=2000, device=str(device)), "run", progress=False)
    assert sample("run", 4).isfinite().all()


def test_the_robust_trainer(device):
    with scoring_quickly():
        metrics = train_robust(RobustConfig(hidden=32, epochs=10, device=str(device)), "run", progress=False)
    assert metrics["clean_accuracy"] > 0.7 and next(load_model("run").parameters()).is_cpu


def test_a_recurrent_network_trains_where_it_is_and_is_attacked_there(device):
    model, x = Recurrent().to(device), torch.randn(200, 5, 3)
    config = RobustConfig(epochs=2, test_attack_steps=2)
    metrics = train_robust(config, "run", model=model, data=(x, (x[:, -1, 0] > 0).long()), progress=False)
    assert next(model.parameters()).device == device and "no gradients" not in str(metrics["audit"]["warnings"])
    assert audit("run", (x, torch.arange(200) % 2), network=Recurrent().to(device), steps=2).samples == 200


def test_solve_takes_a_matrix_from_the_device(device):
    assert vh.solve(vh.MatrixGame(torch.tensor([[3.0, 0], [0, 1]], device=device))).value == pytest.approx(0.75)
