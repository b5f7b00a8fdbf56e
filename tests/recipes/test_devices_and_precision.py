"""Where a run trains, and in what precision."""

from pathlib import Path

import pytest
import torch
from own_networks import Recurrent
from torch import nn
from torch.utils.data import TensorDataset

from torch_vrhalpern import AdversarialGame
from torch_vrhalpern.recipes import RobustConfig, audit, train_robust
from torch_vrhalpern.recipes._run import console, precision
from torch_vrhalpern.recipes._run.request import Request
from torch_vrhalpern.recipes._run.saved import SavedRun

pytestmark = pytest.mark.usefixtures("quick_scores")


def robust_run(out, evaluations=32, resume=False, **arguments):
    config = RobustConfig(evaluations=evaluations, batch_size=32, test_attack_steps=1, audit_samples=4)
    return train_robust(config, out, resume=resume, progress=False, **arguments)


def test_a_network_trains_where_it_is_and_a_new_run_takes_an_accelerator(monkeypatch, capsys):
    def device_for(model=None, out="new", **settings):
        return Request("robust", RobustConfig(**settings), out, True, False, True, model=model)["device"]

    robust_run("recipes")
    robust_run("own", model=nn.Linear(4, 2), data=(torch.randn(50, 4), torch.arange(50) % 2))
    elsewhere = nn.Linear(4, 2, device="meta")
    assert [device_for(), device_for(elsewhere), device_for(elsewhere, "own")] == ["cpu", "meta", "meta"]
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: True)
    monkeypatch.setattr(torch.accelerator, "current_accelerator", lambda: torch.device("cuda"))
    assert device_for() == device_for("timm/resnet18") == "cuda"
    assert device_for(nn.Linear(4, 2)) == device_for(elsewhere, device="cpu") == device_for(out="recipes") == "cpu"
    console.announce(Request("robust", RobustConfig(), "new", False, False, True), SavedRun("own"))
    assert "Training on cpu" in capsys.readouterr().out


@pytest.mark.parametrize("kind", [nn.LSTM, nn.GRU])
def test_recurrent_layers_are_attacked_in_the_mode_that_cudnn_needs_without_their_dropout(kind):
    def as_cudnn(layer, _, output):
        assert layer.training or not output[0].requires_grad

    model, x = Recurrent(kind), torch.randn(20, 5, 3)
    y = model.eval()(x).argmax(1)
    model.train().layers.register_forward_hook(as_cudnn)
    assert AdversarialGame(model, 0.1).losses((x, y))["classifier"].isfinite().all()
    report = audit(model, (x, y), 0.1, steps=2)
    assert report.clean == 1 and not {"random", "gradients."} & set(" ".join(report.warnings).split())
    assert "failed" not in robust_run("run", 700, model=model, data=(x, torch.arange(20) % 2))
    assert model.layers.dropout == 0.5


@pytest.mark.parametrize(
    ("is_quick", "width", "chosen"), [(True, 512, "bfloat16"), (True, 8, "float32"), (False, 512, "float32")]
)
def test_auto_takes_bfloat16_for_large_layers_on_hardware_that_has_it(monkeypatch, is_quick, width, chosen):
    monkeypatch.setattr(precision, "has_quick_bfloat16", lambda _: is_quick)
    model, seen = nn.Sequential(nn.Linear(4, width), nn.Linear(width, 2 * width), nn.Linear(2 * width, 2)), set()
    model[1].register_forward_hook(lambda layer, _, output: seen.add((layer is model[1], output.dtype)))
    data = TensorDataset(torch.randn(50, 4), torch.arange(50) % 2)
    robust_run("run", 32, model=model, data=data)
    assert f"precision: {chosen}" in Path("run/config.yaml").read_text()
    assert (True, getattr(torch, chosen)) in seen and (False, torch.bfloat16) not in seen  # a copy is what is scored
    monkeypatch.setattr(precision, "has_quick_bfloat16", lambda _: not is_quick)
    robust_run("run", 64, resume=True, model=model, data=data)
    assert f"precision: {chosen}" in Path("run/config.yaml").read_text()


class Spoilt(torch.autograd.Function):
    """Right outputs, and in bfloat16 wrong gradients."""

    @staticmethod
    def forward(context, x):
        return x.clone()

    @staticmethod
    def backward(context, gradient):
        return -gradient if gradient.dtype == torch.bfloat16 else gradient


class WithSpoiltGradients(nn.Identity):
    def forward(self, x):
        return Spoilt.apply(x)


@pytest.mark.parametrize(
    ("middle", "offset", "chosen"),
    [
        (nn.BatchNorm1d(64), 0, "bfloat16"),
        (nn.BatchNorm1d(64), 1000, "float32"),  # whose differences bfloat16 rounds away
        (WithSpoiltGradients(), 0, "float32"),
        (nn.Sequential(nn.Unflatten(1, (64, 1, 1)), nn.Conv2d(64, 64, 3, 2, 1), nn.Flatten()), 0, "float32"),
    ],
    ids=["sound", "outputs", "gradients", "a stride beyond the picture"],
)
def test_auto_takes_bfloat16_only_where_it_agrees_with_float32(monkeypatch, middle, offset, chosen):
    monkeypatch.setattr(precision, "has_quick_bfloat16", lambda _: True)
    monkeypatch.setattr(precision, "_LEAST_WORK", 0)
    model = nn.Sequential(nn.Linear(16, 64), middle, nn.Linear(64, 2))
    robust_run("run", model=model, data=(offset + torch.randn(100, 16), torch.arange(100) % 2))
    assert f"precision: {chosen}" in Path("run/config.yaml").read_text()
