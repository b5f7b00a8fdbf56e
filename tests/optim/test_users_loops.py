"""Habits of ordinary training loops, which give Adam's result or are refused with a remedy."""

import warnings

import pytest
import torch
from helpers import (
    AS_ADAM,
    OPTIMIZERS,
    Duel,
    Loop,
    assert_same,
    every_optimizer,
    every_optimizer_with_an_lr,
    flat,
    is_preconditioned,
    loader_of,
    make,
    network,
)
from torch import nn
from torch.optim.lr_scheduler import OneCycleLR

import torch_vrhalpern as vh

PRECONDITIONED = [name for name in OPTIMIZERS if is_preconditioned(name)]
CLEARING = [name for name in OPTIMIZERS if name not in AS_ADAM]


@pytest.mark.parametrize("options", [{}, {"average": True}])
def test_by_default_a_plain_closure_is_called_once_and_a_games_gets_pairs(options):
    model, calls = network(), []
    optimizer = vh.VRHalpernAdam(model.parameters(), **options)
    for step in range(10):
        optimizer.step(lambda step=step: (calls.append(step), model(torch.ones(4).double()).sum().backward()))
    assert calls == list(range(10))
    game = Duel()
    optimizer = vh.VRHalpernAdam(game.param_groups(), **options)
    vh.fit(game, optimizer, loader_of(), 1, progress=False)
    assert optimizer.batch_evaluations == 7


@pytest.mark.parametrize("name", [name for name in CLEARING if name != "OptimisticAdam"])
@pytest.mark.parametrize("retain", [False, True])
def test_a_forward_pass_outside_the_closure_is_explained(name, retain):
    loop = Loop(name)
    with pytest.raises(RuntimeError, match="Move that forward pass into the closure"):
        for _ in range(12):
            hidden = loop.model[:2](loop.x)

            def closure(hidden=hidden):
                loss = loop.model[2](hidden).square().mean()
                loss.backward(retain_graph=retain)
                return loss

            loop.optimizer.step(closure, closure)


@pytest.mark.parametrize("name", CLEARING)
@pytest.mark.parametrize("set_to_none", [True, False])
def test_gradients_from_before_the_step_count_as_in_torch_or_are_refused(name, set_to_none):
    twin, loop = Loop(name).run(2), Loop(name).run(2)
    loop.model.zero_grad(set_to_none)
    loop.backward(slice(6))
    if name == "OptimisticAdam":  # the only one here that evaluates at one point
        loop.step()
        twin.optimizer.step(lambda: twin.backward(slice(6)) + twin.backward(twin.rows()))
    else:
        with pytest.raises(RuntimeError, match="To accumulate gradients, loop over the batches inside the closure"):
            loop.step()
        loop.optimizer.zero_grad()
    assert_same(loop.run().snapshot(), twin.run().snapshot())


@pytest.mark.parametrize("clear", [lambda loop: loop.model.zero_grad(), lambda loop: loop.optimizer.zero_grad(False)])
def test_a_closure_that_clears_gradients_is_not_warned(clear):
    loop = Loop("VRHalpernAdam")
    backward = loop.backward
    loop.backward = lambda rows: (clear(loop), backward(rows))[1]
    for _ in range(5):
        backward(slice(3))  # as an opponent's loss would
        loop.step()
    assert_same(loop.snapshot(), Loop("VRHalpernAdam").run(5).snapshot())


@every_optimizer
def test_loaded_weights_are_not_dragged_back(name):
    loop = Loop(name).run(30)
    with torch.no_grad():
        for param in loop.model.parameters():
            param.add_(3)
    loaded, loss = flat(loop.model), loop.loss
    if hasattr(loop.optimizer, "averaged"):
        with loop.optimizer.averaged():
            assert_same(flat(loop.model), loaded)
    loop.loss = lambda rows: 0 * loss(rows)
    loop.optimizer.param_groups[0]["lr"] = 1e-6
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        loop.run(30)
    assert len(caught) == (name == "VRHalpernAdam-average")
    torch.testing.assert_close(flat(loop.model), loaded, rtol=0, atol=1e-3)
    if hasattr(loop.optimizer, "averaged"):
        with loop.optimizer.averaged():
            torch.testing.assert_close(flat(loop.model), loaded, rtol=0, atol=1e-3)


@pytest.mark.parametrize("edit", [torch.neg, lambda w: w.flip(0), lambda w: w.flip(1), lambda w: w.T])
@pytest.mark.parametrize("name", ["VRHalpernAdam", "VRHalpernSOAP"])
def test_an_edit_that_only_reorders_or_negates_replaces_the_average_too(name, edit):
    torch.manual_seed(0)
    weight = nn.Parameter(torch.randn(40, 40))
    optimizer = make(name, [weight])
    for _ in range(5):
        optimizer.step(lambda: weight.square().sum().backward())
    edited = edit(weight.detach()).contiguous()
    weight.data.copy_(edited)
    with optimizer.averaged():
        assert torch.equal(weight, edited)


@pytest.mark.parametrize("is_edited", [False, True])
def test_a_new_memory_format_is_no_edit_and_hides_none(is_edited):
    torch.manual_seed(0)
    layer = nn.Conv2d(5, 6, 3, bias=False)
    optimizer = make("VRHalpernSOAP", layer.parameters())
    for _ in range(30):
        optimizer.step(lambda: layer.weight.square().sum().backward())
    layer.to(memory_format=torch.channels_last)
    if is_edited:
        layer.weight.data.copy_(layer.weight.detach().flip(1))
    weight = layer.weight.detach().clone()
    with optimizer.averaged():
        assert torch.equal(layer.weight, weight) == is_edited


def clipped(loop, steps):
    for _ in range(steps):
        loop.step()
        for param in loop.model.parameters():
            param.data.clamp_(-0.3, 0.3)
    return loop


@pytest.mark.parametrize("name", ["VRHalpernAdam", "VRHalpernSOAP"])
def test_clipping_after_each_step_keeps_the_average_and_resumes_exactly(name):
    first, second = clipped(Loop(name), 60), Loop(name)
    model, state = first.snapshot()
    second.model.load_state_dict(model)
    second.optimizer.load_state_dict(state)
    assert_same(clipped(first, 20).snapshot(), clipped(second, 20).snapshot())
    iterate = flat(first.model)
    with first.optimizer.averaged():
        assert (flat(first.model) - iterate).abs().max() > 1e-3


def test_clipping_the_average_is_told_at_once():
    with pytest.warns(UserWarning, match=r"prox=Box\(-c, c\)"):
        clipped(Loop("VRHalpernAdam-average"), 2)


@pytest.mark.parametrize("name", PRECONDITIONED)
def test_a_player_without_a_gradient_is_left_alone(name):
    game = Duel()
    optimizer = make(name, game.param_groups(), weight_decay=0.1)
    for step, batch in enumerate(3 * list(loader_of())):
        before, idle = flat(game.second), step % 3 != 2
        optimizer.step(game.closure(batch, players=["first"] if idle else None))
        assert torch.equal(flat(game.second), before) == idle


@pytest.mark.parametrize("name", PRECONDITIONED)
@pytest.mark.parametrize("steps", [0, 5])
def test_a_closure_that_skips_its_batch_moves_nothing(name, steps):
    loop = Loop(name, weight_decay=0.1).run(steps)
    before = flat(loop.model)
    loop.optimizer.zero_grad()
    loop.optimizer.step(lambda: None)
    assert_same(flat(loop.model), before)


@every_optimizer_with_an_lr
@pytest.mark.parametrize("prox", [None, vh.prox.Box(-1, 1)])
def test_a_group_with_lr_0_stands_still(name, prox):
    model = network()
    groups = [{"params": model[0].parameters(), "lr": 0, "prox": prox}, {"params": model[2].parameters()}]
    Loop(name, model, groups).run()
    assert_same(flat(model[0]), flat(network()[0]))
    assert flat(model).isfinite().all() and not torch.equal(flat(model[2]), flat(network()[2]))


@pytest.mark.parametrize("name", PRECONDITIONED)
def test_lr_0_in_mid_run_stops_the_pull_too(name):
    loop = Loop(name).run()
    before, loop.optimizer.param_groups[0]["lr"] = flat(loop.model), 0
    assert_same(flat(loop.run().model), before)


def test_a_cycled_momentum_is_the_memory():
    loop = Loop("VRHalpernAdam", variance_reduction=False)
    scheduler, weight = OneCycleLR(loop.optimizer, 1e-2, total_steps=40), loop.model[0].weight
    loop.step()
    for _ in range(38):
        scheduler.step()
        old, beta = loop.optimizer.state[weight]["estimate"].clone(), loop.optimizer.param_groups[0]["betas"][0]
        loop.step()
        torch.testing.assert_close(loop.optimizer.state[weight]["estimate"], beta * old + (1 - beta) * weight.grad)


@every_optimizer
def test_lazy_layers_and_expanded_buffers(name):
    def build():
        torch.manual_seed(0)
        model = nn.Sequential(nn.LazyLinear(3), nn.Tanh(), nn.Linear(3, 1)).double()
        model.register_buffer("mask", torch.ones(4).expand(3, 4))
        return model

    shaped = build()
    shaped(torch.zeros(1, 4).double())
    expected = flat(Loop(name, shaped).run().model)
    assert_same(flat(Loop(name, build()).run().model), expected)


@pytest.mark.parametrize("name", ["VRHalpern", "VRHalpernAdam", "VRHalpernSOAP"])
def test_a_lazy_game_trains(name):
    game = Duel()
    game.second = nn.LazyLinear(1).double()
    game.first[0] = nn.LazyLinear(5).double()
    assert vh.fit(game, make(name, game.param_groups()), loader_of(), 2, "run", progress=False).steps == 8


@every_optimizer
def test_groups_hold_plain_values(name):
    groups = Loop(name).run(3).optimizer.param_groups
    torch.save([{key: value for key, value in group.items() if key != "params"} for group in groups], "groups.pt")
    assert torch.load("groups.pt", weights_only=True)[0]["progress"]["steps"] == 3


@pytest.mark.parametrize(
    ("options", "remedy"),
    [({}, {"variance_reduction": False}), ({"average": True, "variance_reduction": False}, {"average": False})],
)
def test_the_error_for_a_missing_closure_names_what_is_in_the_way(options, remedy):
    model = network()
    model(torch.ones(4).double()).sum().backward()
    with pytest.raises(TypeError, match="pass {}={}".format(*next(iter(remedy.items())))):
        vh.VRHalpernAdam(model.parameters(), **options).step()
    vh.VRHalpernAdam(model.parameters(), **options | remedy).step()
    assert not torch.equal(flat(model), flat(network()))


@every_optimizer
def test_float16_gradients_whose_norm_is_beyond_float16(name):
    param = nn.Parameter(torch.zeros(10_000, dtype=torch.float16))
    optimizer = make(name, [param], **({"dense_up_to": 0, "rank": 1} if "Curvature" in name else {}), lr=1e-6)

    def closure():
        param.grad = torch.full_like(param, 1000)

    optimizer.step(closure, closure)
    assert optimizer.residual == pytest.approx(1e5, rel=1e-3)
    projected = vh.prox.L2Ball(100)(torch.full_like(param, 1000), 1.0)
    torch.testing.assert_close(projected, torch.ones_like(projected))


@every_optimizer
def test_training_goes_on_when_the_first_group_is_deleted(name):
    model = network()
    loop = Loop(name, model, [{"params": model[index].parameters()} for index in (0, 2)]).run(5)
    del loop.optimizer.param_groups[0]
    retired, kept = flat(model[0].requires_grad_(False)), flat(model[2])
    assert loop.run(5).optimizer.steps == 10
    assert torch.equal(flat(model[0]), retired) and not torch.equal(flat(model[2]), kept)
