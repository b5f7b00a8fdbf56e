"""Each private name of torch that we use still means what we take it to mean, and no other is used."""

import ast
import copy

import numpy as np
import torch
from helpers import ROOT
from torch import nn

from torch_vrhalpern._runtime import private_torch

PRIVATE_ON_MODULES = {"_buffers", "_modules", "_parameters"}


def is_private(name):
    """torch's optimizers are written with the `_foreach` functions, and so are ours."""
    return name.startswith("_") and not name.endswith("__") and not name.startswith("_foreach_")


def private_uses(source):
    tree = ast.parse(source)
    foreign = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.Import) or (isinstance(node, ast.ImportFrom) and not node.level):
            for alias in node.names:
                foreign.add(alias.asname or alias.name.partition(".")[0])
                path = f"{getattr(node, 'module', '')}.{alias.name}"
                if alias.name == "ctypes" or any(map(is_private, path.split("."))):
                    yield path
    for node in ast.walk(tree):
        if isinstance(node, ast.Attribute) and is_private(node.attr):
            root = ast.unparse(node).partition(".")[0]
            if root in foreign or (root != "self" and node.attr in PRIVATE_ON_MODULES):
                yield ast.unparse(node)


def test_only_one_file_uses_private_names_of_other_packages():
    assert len(list(private_uses("import torch, _signal\ntorch._C.f(layer._buffers)"))) == 3
    users = [path.name for path in (ROOT / "torch_vrhalpern").rglob("*.py") if any(private_uses(path.read_text()))]
    assert users == ["private_torch.py"]


def test_numpys_rng_position_is_its_key_and_position():
    np.random.rand(7)
    _, key, position, *_ = np.random.get_state()
    assert private_torch.numpy_rng_position() == key.tobytes() + np.int32(position).tobytes()


def test_every_batch_norm_derives_from_one_class():
    layers = [getattr(nn, name) for name in dir(nn) if "BatchNorm" in name]
    assert len(layers) >= 7 and all(issubclass(layer, private_torch.AnyBatchNorm) for layer in layers)
    assert not issubclass(nn.InstanceNorm1d, private_torch.AnyBatchNorm)


def test_the_attributes_that_hold_an_optimizers_hooks():
    optimizer = torch.optim.SGD([nn.Parameter(torch.ones(1))])
    for name in dir(optimizer):
        if name.startswith("register_"):
            getattr(optimizer, name)(print)
    holders = {name for name, value in vars(optimizer).items() if isinstance(value, dict) and print in value.values()}
    assert holders and holders == set(filter(private_torch.holds_optimizer_hooks, vars(optimizer)))
    assert holders <= vars(copy.deepcopy(optimizer)).keys()  # torch makes them afresh for a copy


def test_a_second_backward_pass_raises_the_gradients_version():
    param = nn.Parameter(torch.ones(2))
    param.sum().backward()
    gradient, before = param.grad, private_torch.version(param.grad)
    param.sum().backward()
    assert param.grad is gradient and private_torch.version(gradient) > before


def test_later_nodes_have_a_higher_sequence_number():
    first, second = (nn.Parameter(torch.ones(())).exp().grad_fn for _ in range(2))
    assert private_torch.sequence_number(first) < private_torch.sequence_number(second)


def test_grad_scaler_announces_itself_once_before_each_step():
    events = []

    class Watchful(torch.optim.SGD):
        pass

    private_torch.notice_grad_scaler(Watchful, lambda _: events.append("scaler"))
    param, scaler = nn.Parameter(torch.ones(())), torch.amp.GradScaler("cpu")
    optimizer = Watchful([param], lr=0.25)
    optimizer.register_step_pre_hook(lambda *_: events.append("step"))
    assert not optimizer._step_supports_amp_scaling and events == []
    scaler.scale(param).backward()
    scaler.step(optimizer)
    assert events == ["scaler", "step"] and param == 0.75


def test_buffer_slots_are_a_modules_own_buffers_and_those_that_are_none():
    layer = nn.BatchNorm1d(2)
    layer.register_buffer("later", None)
    assert private_torch.buffer_slots(layer) == dict(layer.named_buffers()) | {"later": None}
    assert private_torch.buffer_slots(nn.Sequential(layer)) == {}


def test_a_graph_shows_where_it_clamps():
    x = torch.ones(2, requires_grad=True)
    outputs = x.clamp(0, 0.9), nn.Hardtanh(0, 1)(x), x.clamp(min=0), x.exp()
    assert [private_torch.upper_limit(each.grad_fn) for each in outputs] == [0.9, 1, np.inf, np.inf]


def test_compiling_adds_one_level_to_names():
    compiled = nn.Sequential(torch.compile(nn.Linear(1, 1), backend="eager")).state_dict()
    assert list(compiled) != list(map(private_torch.uncompiled_name, compiled)) == ["0.weight", "0.bias"]
