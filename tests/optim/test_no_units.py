"""VRHalpernSOAP's defaults hold however a network stores its weights, and whatever is left over from Adam."""

import copy
import warnings

import pytest
import torch
from helpers import Loop, assert_same, flat, network
from torch import nn
from torch.nn.utils import parametrizations
from torch.optim.lr_scheduler import OneCycleLR

import torch_vrhalpern as vh


def step_lengths(params, steps, **options):
    """Each step's root mean square in the first parameter, under random gradients."""
    optimizer, lengths = vh.VRHalpernSOAP(params, **options), []
    generator = torch.Generator().manual_seed(0)
    for _ in range(steps):
        before = params[0].detach().clone()
        for param in params:
            param.grad = torch.randn(param.shape, generator=generator)
        optimizer.step()
        lengths.append(float((params[0].detach() - before).square().mean().sqrt()))
    return lengths


class Mixed(nn.Module):
    """One of each kind of layer that stores its weights in a way of its own."""

    def __init__(self):
        super().__init__()
        self.words, self.norm = nn.Embedding(9, 6), nn.LayerNorm(6, bias=False)
        self.normed = parametrizations.weight_norm(nn.Linear(6, 6))
        self.spectral = parametrizations.spectral_norm(nn.Linear(6, 6))
        self.last = nn.Linear(6, 2)

    def forward(self, words):
        return self.last(self.spectral(self.normed(self.norm(self.words(words))).tanh()).tanh())


@pytest.mark.parametrize("role", ["generator", "critic", "model"])
def test_a_run_is_the_same_whatever_unit_each_tensor_is_stored_in(role):
    """The units are powers of two, so that even the rounding is the same."""

    def run(factors):
        torch.manual_seed(0)
        model = Mixed().double()
        stored = {name: nn.Parameter(p.detach() * f) for (name, p), f in zip(model.named_parameters(), factors)}
        optimizer = vh.VRHalpernSOAP(stored.values(), role=role, rank=2)
        for _ in range(30):
            used = {name: param / factor for (name, param), factor in zip(stored.items(), factors)}
            optimizer.zero_grad()
            outputs = torch.func.functional_call(model, used, torch.randint(9, (32,)))
            (outputs - torch.randn_like(outputs) - 1).square().mean().backward()
            optimizer.step()
        return torch.cat([(param.detach() / factor).flatten() for param, factor in zip(stored.values(), factors)])

    usual = run(9 * [1])
    torch.testing.assert_close(run([2.0**k for k in (6, -3, -3, 6, 10, -3, -5, 6, -3)]), usual, rtol=0, atol=1e-12)
    torch.manual_seed(0)
    assert (usual - flat(Mixed())).abs().max() > 0.1


@pytest.mark.parametrize("role", ["generator", "critic", "model"])
@pytest.mark.parametrize("start", [0.0, 1e-3, 1e-10])
def test_a_layer_that_starts_at_or_near_zero_learns(role, start):
    model = network()
    for param in model[2].parameters():
        param.data *= start
    loop = Loop("VRHalpernSOAP", model, role=role, lr=3e-3, lr_share=None)
    before = loop.loss(slice(None))
    assert loop.run(300).loss(slice(None)) < (0.7 if role == "critic" else 0.2) * before  # which is held back


@pytest.mark.parametrize("factor", [0.01, 50])
def test_a_matrix_of_zeros_takes_its_unit_from_its_neighbours(factor):
    other = torch.randn(8, 8) / 5
    usual, scaled = (
        step_lengths([nn.Parameter(torch.zeros(4, 8)), nn.Parameter(other * f)], 3, role="critic", rank=32)
        for f in (1, factor)
    )
    assert scaled == pytest.approx([factor * length for length in usual], rel=1e-3)


def test_a_state_loads_into_a_new_network_that_has_a_layer_of_zeros():
    first, second = Loop("VRHalpernSOAP"), Loop("VRHalpernSOAP")
    for loop in first, second:
        nn.init.zeros_(loop.model[2].weight)
    model, state = first.run().snapshot()
    second.optimizer.load_state_dict(state)
    second.model.load_state_dict(model)
    assert_same(second.run().snapshot(), first.run().snapshot())


def test_clipped_weights_get_steps_of_their_new_size():
    param = nn.Parameter(torch.randn(8, 8))
    optimizer = vh.VRHalpernSOAP([param], role="critic")
    for _ in range(60):
        before, param.grad = param.detach().clone(), torch.randn(8, 8)
        optimizer.step()
        length = (param.detach() - before).square().mean().sqrt()
        param.data.clamp_(-0.01, 0.01)
    assert length < 0.003  # where its size at the start would give 0.1


def test_any_lr_ends_in_about_the_same_steps():
    weight = torch.randn(6, 6)
    usual, high = (
        sum(step_lengths([nn.Parameter(weight.clone())], 600, role="critic", lr=lr)[-100:]) for lr in (3e-3, 1.2e-2)
    )
    assert 0.8 < high / usual < 1.3


def test_a_run_of_known_length_fades_over_its_second_half():
    weight = torch.randn(6, 6)
    usual, fading = (
        step_lengths([nn.Parameter(weight.clone())], 110, role="model", lr=1e-4, total_steps=n) for n in (None, 100)
    )
    shares = [after / before for after, before in zip(fading, usual)]
    assert [shares[k - 1] for k in (30, 50, 75, 90, 110)] == pytest.approx([1, 1, 0.5, 0.2, 0.02], rel=0.02)


@pytest.mark.parametrize(
    "start", [nn.init.normal_, nn.init.orthogonal_, nn.init.kaiming_uniform_, nn.init.uniform_, nn.init.zeros_]
)
@pytest.mark.parametrize("shape", [(16, 16), (32, 8, 3, 3), (600, 40)])
def test_new_weights_are_not_taken_for_trained_ones(start, shape):
    weight = start(torch.empty(shape))
    found, told = (
        step_lengths([nn.Parameter(weight.clone())], 2, role="generator", pretrained=given) for given in (None, False)
    )
    assert found == told


def test_trained_weights_skip_the_long_first_steps():
    model, teacher = nn.Linear(32, 32, bias=False), torch.randn(32, 2) @ torch.randn(2, 32) / 8
    adam = torch.optim.Adam(model.parameters(), 1e-2)
    for x in torch.randn(30, 16, 32):
        adam.zero_grad()
        (model(x) - x @ teacher).square().mean().backward()
        adam.step()
    found, told, denied = (
        step_lengths([copy.deepcopy(model.weight)], 3, role="generator", pretrained=given)
        for given in (None, True, False)
    )
    assert found == told and found[-1] < denied[-1] / 10


@pytest.mark.parametrize(
    ("options", "message"), [({"lr": 2e-4}, "lr=0.0002 makes it learn slowly"), ({"betas": (0.5, 0.999)}, "harms GANs")]
)
def test_adams_settings_are_warned_of_at_once_and_at_the_users_line(options, message):
    with pytest.warns(UserWarning, match=message) as caught:
        vh.VRHalpernSOAP(network().parameters(), role="generator", **options)
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        vh.VRHalpernSOAP(network().parameters(), role="generator", lr_share=1, **options)
        vh.VRHalpernSOAP(network().parameters(), role="model", **options)


def test_one_cycle_gives_a_player_no_momentum():
    def run(**options):
        loop = Loop("VRHalpernSOAP")
        scheduler = OneCycleLR(loop.optimizer, 0.02, total_steps=30, **options)
        for _ in range(25):
            loop.step()
            scheduler.step()
        return flat(loop.model)

    assert_same(run(), run(cycle_momentum=False))


@pytest.mark.parametrize("name", ["VRHalpernSOAP", "VRHalpernAdam", "ExtraAdam", "OptimisticAdam"])
def test_adams_switches_are_taken_unless_they_would_change_the_result(name):
    switched = Loop(name, fused=True, foreach=False, amsgrad=False, capturable=False, differentiable=False)
    assert_same(switched.run().snapshot(), Loop(name).run().snapshot())
    with pytest.raises(ValueError, match="amsgrad=True"):
        Loop(name, amsgrad=True)
    with pytest.raises(TypeError, match="unexpected keyword argument 'fuse'"):
        Loop(name, fuse=True)
