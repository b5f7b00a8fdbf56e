"""What would make VRHalpernSOAP's step slow or large on any device is counted here. Nothing is timed."""

import sys

import pytest
import torch
import torchvision
from helpers import OPTIMIZERS, Duel, every_optimizer, loader_of
from torch import nn
from torch.utils._python_dispatch import TorchDispatchMode

import torch_vrhalpern as vh
from torch_vrhalpern._runtime.replay import Replay
from torch_vrhalpern.optim._core import frameworks, oracle
from torch_vrhalpern.optim._core.base import BaseOptimizer
from torch_vrhalpern.optim._core.leftovers import LeftoverWatch
from torch_vrhalpern.optim._parts.estimators.streaming import StreamingPage
from torch_vrhalpern.optim._soap import closure_step
from torch_vrhalpern.optim._soap.update import Update


class Calls(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        if not operation.is_view and operation.namespace == "aten":
            self.names.append(operation.__name__.partition(".")[0])
        return operation(*args, **kwargs or {})


def test_a_step_on_a_resnet_makes_few_calls_reads_once_and_spreads_its_renewals(monkeypatch):
    """The network has the layers of ResNet-18, an eighth as wide."""
    shapes = [[n // 8 if n >= 64 else n for n in p.shape] for p in torchvision.models.resnet18().parameters()]
    params = [nn.Parameter(torch.randn(shape)) for shape in shapes]
    optimizer, lists, tolist = vh.VRHalpernSOAP(params, role="critic", rank=4), [], torch.Tensor.tolist
    monkeypatch.setattr(torch.Tensor, "tolist", lambda self: lists.append(self) or tolist(self))
    steps = []
    for _ in range(40):
        for param in params:
            param.grad = torch.randn_like(param)
        lists.clear()
        with Calls() as calls:
            optimizer.step()
        steps.append(
            (len(calls.names), calls.names.count("linalg_qr"), calls.names.count("_local_scalar_dense") + len(lists))
        )
    kernels, renewals, reads = zip(*steps[20:])
    assert sorted(kernels)[10] <= 400 and set(reads) == {1}
    assert sum(renewals) == 2 * len({tuple(shape) for shape in shapes if len(shape) > 1}) and max(renewals) <= 6


@pytest.mark.parametrize(("shape", "rank"), [((6, 9), 3), ((6, 6), None), ((600, 40), None)])
def test_matrices_of_one_shape_step_as_each_would_alone(shape, rank):
    starts, gradients = torch.randn(3, *shape).double(), torch.randn(19, 3, *shape).double()
    together, alone = ([nn.Parameter(start * 10**i) for i, start in enumerate(starts)] for _ in range(2))
    optimizers = [vh.VRHalpernSOAP(params, role="generator", rank=rank) for params in (together, *zip(alone))]
    for step in gradients:
        for one, other, gradient in zip(together, alone, step):
            one.grad = other.grad = gradient
        for optimizer in optimizers:
            optimizer.step()
    torch.testing.assert_close(together, alone, rtol=1e-9, atol=1e-9)


def functions_run_by(step):
    codes = set()
    sys.setprofile(lambda frame, *_: codes.add(frame.f_code))
    try:
        step()
    finally:
        sys.setprofile(None)
    return codes


def test_a_step_without_a_closure_runs_nothing_that_exists_for_closures():
    game, batch = Duel(), next(iter(loader_of()))
    optimizer = vh.VRHalpernSOAP(game.param_groups(), role="critic")
    closure = game.closure(batch)
    optimizer.step(closure)
    with_closures = functions_run_by(lambda: (optimizer.step(closure), optimizer.step(lambda: closure())))
    for_closures = (
        oracle.evaluate,
        closure_step.plan,
        StreamingPage.__init__,
        Replay.__init__,
        LeftoverWatch.stepping.__wrapped__,
        frameworks.lightning_accumulates,
        frameworks.accelerate_accumulates,
    )
    codes, without = {function.__code__ for function in for_closures}, functions_run_by(optimizer.step)
    assert codes <= with_closures and not codes & without and Update.apply.__code__ in without


@every_optimizer
def test_an_optimizer_has_few_base_classes_and_one_way_into_its_step(name):
    kind = OPTIMIZERS[name][0]
    ours = [base for base in kind.__mro__[1:] if base.__module__.startswith("torch_vrhalpern")]
    assert len(ours) <= 3 and kind._step is BaseOptimizer._step


def test_a_compiled_step_makes_no_graphs_of_its_own():
    model, graphs = nn.Linear(4, 4), []
    optimizer, before = vh.VRHalpernSOAP(model.parameters(), role="critic"), model.weight.detach().clone()
    model(torch.randn(8, 4)).sum().backward()
    torch.compile(lambda: optimizer.step(), backend=lambda graph, _: graphs.append(graph) or graph.forward)()
    assert len(graphs) <= 1 and not torch.equal(model.weight, before)


@pytest.mark.parametrize(("role", "copies"), [("generator", 3), ("critic", 4)])
def test_a_long_embeddings_state_is_as_the_manual_says(role, copies):
    table = nn.Embedding(20_000, 8, sparse=True)
    optimizer = vh.VRHalpernSOAP(table.parameters(), role=role)
    table(torch.arange(16)).square().sum().backward()
    optimizer.step()
    stored = sum(value.numel() for value in optimizer.state[table.weight].values() if torch.is_tensor(value))
    assert stored == copies * table.weight.numel() + 2  # and the turning
