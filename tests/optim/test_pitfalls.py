"""The faults that several evaluations in a step invite, and odd parameters, over every optimizer."""

import os
import random
import re
import signal

import numpy as np
import pytest
import torch
from helpers import AS_ADAM, OPTIMIZERS, Loop, assert_same, every_optimizer, flat, is_preconditioned, make, network
from torch import nn

import torch_vrhalpern as vh

PAIRED = [name for name in OPTIMIZERS if name not in ("OptimisticAdam", *AS_ADAM) and "Curvature" not in name]


def stateful_network():
    torch.manual_seed(0)
    return network(
        nn.BatchNorm1d(5),
        nn.Dropout(0.2),
        nn.utils.spectral_norm(nn.Linear(5, 5)),
        nn.utils.parametrizations.spectral_norm(nn.Linear(5, 5)),
    )


@pytest.mark.parametrize("name", PAIRED)
def test_a_pair_shares_its_noise_and_buffers_and_the_next_step_does_not(name):
    loop, steps = Loop(name, stateful_network()), []
    deterministic = name in ("Extragradient", "ExtraAnchoredGradient")

    def closure():
        noise = torch.rand(()).item(), np.random.randn(), random.random(), random.gauss(0, 1)
        steps[-1].append((noise, [b.clone() for b in loop.model.buffers()]))
        return loop.backward(slice(6))

    for _ in range(14):
        steps.append([])
        loop.optimizer.step(closure, None if deterministic else lambda: loop.backward(slice(None)))
    pairs = [calls for calls in steps if len(calls) == 2]
    assert len(pairs) >= 3
    for first, second in pairs:
        assert_same(first, second)
    assert len({value for calls in steps if calls for value in calls[0][0]}) == 4 * sum(map(bool, steps))


def test_at_equal_parameters_the_pair_cancels_exactly():
    loop = Loop("VRHalpern", stateful_network(), refresh_probability=1e-9).run(1)
    loop.optimizer.param_groups[0]["lr"] = 0.0
    for state, param in zip(loop.optimizer.state.values(), loop.model.parameters()):
        state["anchor"].copy_(param.detach())
    residual = loop.run(1).optimizer.residual
    assert loop.run(5).optimizer.residual == pytest.approx(residual, rel=1e-14)
    assert not loop.optimizer.residual_is_exact


@every_optimizer
def test_buffers_advance_by_one_batch_a_step_even_if_a_full_pass_runs_many(name):
    loop = Loop(name, stateful_network())

    def full():
        for start in range(0, 24, 6):
            (loop.loss(slice(start, start + 6)) / 4).backward()

    for step in range(1, 13):
        loop.optimizer.step(lambda: loop.backward(slice(6)), full)
        assert loop.model[1].num_batches_tracked == step


def test_a_buffer_that_is_rebound_is_replayed_too():
    class Counter(nn.Module):
        def forward(self, x):
            self.count = self.count + 1
            return x

    counter = Counter()
    counter.register_buffer("count", torch.zeros(()))
    assert Loop("VRHalpernAdam", network(counter)).run(4).model[1].count == 4


@every_optimizer
@pytest.mark.parametrize("set_to_none", [True, False])
def test_clearing_gradients_is_optional(name, set_to_none):
    loop = Loop(name)
    loop.clears_gradients = False
    backward = loop.backward
    loop.backward = lambda rows: (loop.optimizer.zero_grad(set_to_none), backward(rows))[1]
    assert_same(loop.run().snapshot(), Loop(name).run().snapshot())


def spoil(model, value):
    model[-1].weight.grad[0, 0] = value


def fail(error):
    raise error


FAULTS = {
    "raises": (lambda _: fail(KeyError("x")), KeyError, "x"),
    "ctrl-c": (lambda _: fail(KeyboardInterrupt("c")), KeyboardInterrupt, "c"),
    "nan": (lambda model: spoil(model, float("nan")), vh.NonFiniteError, r"for 6\.weight at step \d+; nothing was"),
    "inf": (lambda model: spoil(model, float("inf")), vh.NonFiniteError, r"Lower lr \(now 0.02\)"),
}


@every_optimizer
@pytest.mark.parametrize("fault", FAULTS)
def test_a_failure_in_any_evaluation_changes_nothing(name, fault):
    if ("Curvature" in name or "tuned" in name) and fault in ("nan", "inf"):
        pytest.skip("it takes one such value for an overshoot; its own tests have both cases")
    act, error, message = FAULTS[fault]
    reference, counts = Loop(name, stateful_network()), []
    for _ in range(3 if "Curvature" in name else 7):
        reference.step()
        counts.append(reference.optimizer.batch_evaluations + reference.optimizer.full_evaluations)
    loop = Loop(name, stateful_network())
    backward = loop.backward
    for calls in np.diff([0, *counts]):
        before = loop.snapshot()
        # A metric takes one call for each parameter, so most of the middle of a long step is left out.
        for bad in (call for call in range(calls) if call < 4 or call >= calls - 4 or call % 10 == 0):
            countdown = iter(range(bad, -9, -1))
            loop.backward = lambda rows, left=countdown: (backward(rows), next(left) or act(loop.model))[0]
            try:
                loop.step()
            except error as caught:
                assert re.search(message, str(caught))
                assert_same(loop.snapshot(), before)
            else:  # the evaluation that only advances the buffers is not used
                assert fault in ("nan", "inf") and bad == calls - 1
                break
        else:
            loop.backward = backward
            loop.step()
    assert_same(loop.snapshot(), reference.snapshot())


@every_optimizer
def test_a_non_finite_loss_is_refused(name):
    loop = Loop(name)
    backward = loop.backward
    loop.backward = lambda rows: backward(rows) + float("nan")
    with pytest.raises(vh.NonFiniteError, match="non-finite loss"):
        loop.step()


@every_optimizer
@pytest.mark.parametrize("result", [lambda u: fail(KeyError()), lambda u: u * float("nan"), lambda u: u[:0]])
def test_a_failing_resolvent_changes_nothing(name, result):
    model = network()
    loop = Loop(
        name, model, [{"params": model[0].parameters()}, {"params": model[2].parameters(), "prox": lambda u, _: u}]
    )
    before = loop.run(3).snapshot()
    loop.optimizer.param_groups[1]["prox"] = lambda u, _: result(u)
    with pytest.raises((KeyError, vh.NonFiniteError, ValueError)):
        loop.step()
    assert_same(loop.snapshot(), before)


@every_optimizer
def test_ctrl_c_during_the_update_waits_for_its_end(name, monkeypatch):
    loop, reference = Loop(name).run(2), Loop(name).run(3)
    plan = loop.optimizer._plan

    def interrupted(step):
        commit = plan(step)
        return lambda: (os.kill(os.getpid(), signal.SIGINT), commit())

    monkeypatch.setattr(loop.optimizer, "_plan", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            loop.step()
    finally:
        signal.signal(signal.SIGINT, previous)
    assert_same(loop.snapshot(), reference.snapshot())


@every_optimizer
def test_autocast_around_the_step_equals_autocast_inside(name):
    outside, inside = (Loop(name, network(dtype=torch.float32)) for _ in range(2))
    with torch.autocast("cpu", torch.bfloat16):
        outside.run()
    inside.backward = torch.autocast("cpu", torch.bfloat16)(inside.backward)
    assert_same(outside.snapshot(), inside.run().snapshot())


@every_optimizer
def test_grad_scaler_with_a_closure_is_refused(name):
    loop, scaler = Loop(name, network(dtype=torch.float32)), torch.amp.GradScaler("cpu")
    before = loop.snapshot()
    scaler.scale(loop.loss(slice(6))).backward()
    with pytest.raises(RuntimeError, match="GradScaler cannot unscale"):
        scaler.step(loop.optimizer, lambda: scaler.scale(loop.loss(slice(6))).backward())
    assert_same(loop.snapshot(), before)


def test_without_variance_reduction_plain_loops_and_grad_scaler_work():
    plain, scaled, closed = (
        Loop("VRHalpernAdam", network(dtype=torch.float32), variance_reduction=False) for _ in range(3)
    )
    scaler = torch.amp.GradScaler("cpu")
    for _ in range(8):
        plain.optimizer.zero_grad(), scaled.optimizer.zero_grad()
        plain.backward(plain.rows())
        plain.optimizer.step()
        scaler.scale(scaled.loss(scaled.rows())).backward()
        scaler.step(scaled.optimizer)
        scaler.update()
    assert_same(flat(plain.model), flat(scaled.model))
    assert_same(flat(plain.model), flat(closed.run(8).model))


@every_optimizer
def test_frozen_unused_and_sometimes_used_parameters(name):
    def run(explicit_zero):
        model = network()
        model[0].bias.requires_grad_(False)
        model.unused, model.rare = nn.Parameter(torch.ones(2).double()), nn.Parameter(torch.ones(()).double())
        loop = Loop(name, model)
        loss = loop.loss
        loop.loss = lambda rows: (
            loss(rows) + (model.rare**2 if not rows.start else 0 * model.rare if explicit_zero else 0)
        )
        return loop.run().model

    model = run(False)
    if is_preconditioned(name):  # which skips a parameter without a gradient, as torch's Adam does
        assert model.rare != run(True).rare
    else:
        assert_same(flat(model), flat(run(True)))
    assert torch.equal(model[0].bias, network()[0].bias) and not model[0].bias.requires_grad
    assert (model.unused == 1).all() and model.rare < 1


@every_optimizer
def test_tied_weights_are_updated_once(name):
    model = network()
    twice = Loop(name, model, [*model.parameters(), model[0].weight])
    assert_same(flat(twice.run().model), flat(Loop(name).run().model))
    with pytest.raises(ValueError, match=r"0\.weight: it is already in another group"):
        make(name, [{"params": model.parameters()}, {"params": model[0].weight}], modules=model)


@every_optimizer
def test_a_group_added_in_mid_run_gets_its_own_anchor_and_a_fresh_estimate(name):
    model = network()
    loop = Loop(name, model, list(model[0].parameters())).run(7)
    with torch.no_grad():
        start = model[2].weight.add_(0.5).clone()
    loop.optimizer.add_param_group({"params": model[2].parameters()})
    loop.step()
    assert not torch.equal(model[2].weight, start)
    assert loop.optimizer.residual_is_exact or is_preconditioned(name)
    if name in ("VRHalpern", "InexactHalpern", "ExtraAnchoredGradient"):
        assert torch.equal(loop.optimizer.state[model[2].weight]["anchor"], start)


def test_an_edit_between_steps_keeps_page_true():
    # With the whole data as the batch, PAGE telescopes to the true operator.
    loop = Loop("VRHalpern", refresh_probability=1e-9)
    loop.rows = lambda: slice(0, 24)
    for _ in range(8):
        for param in loop.model.parameters():
            param.data.clamp_(-0.2, 0.2)
        gradient = torch.autograd.grad(loop.loss(slice(None)), list(loop.model.parameters()))
        loop.step()
        assert loop.optimizer.residual == pytest.approx(torch.cat([g.flatten() for g in gradient]).norm().item())
    assert not loop.optimizer.residual_is_exact


@every_optimizer
def test_sparse_channels_last_empty_scalar_and_mixed_parameters(name):
    def run(odd):
        torch.manual_seed(0)
        table, conv = nn.Embedding(5, 2, sparse=odd), nn.Conv2d(2, 2, 2).double()
        conv.to(memory_format=torch.channels_last if odd else torch.contiguous_format)
        params = nn.ParameterList([table.weight, *conv.parameters(), torch.ones(0), torch.ones(()).bfloat16()])
        optimizer, image = make(name, params), torch.randn(1, 2, 3, 3).double()

        def closure():
            (table(torch.tensor([1, 3])).square().sum() + conv(image).square().sum() + params[-1] ** 2).backward()

        for _ in range(8):
            optimizer.zero_grad()
            optimizer.step(closure, closure)
        assert conv.weight.is_contiguous() != odd and params[-1] < 1
        return flat(params)

    torch.testing.assert_close(run(True), run(False), rtol=0, atol=1e-6)


@every_optimizer
@pytest.mark.parametrize(
    "bad", [torch.ones(2, dtype=torch.complex64), torch.ones(2).to_sparse()], ids=["complex", "sparse"]
)
def test_unsupported_parameters_are_refused(name, bad):
    with pytest.raises(ValueError, match=r"cannot take w: it is (complex|sparse)"):
        make(name, [("w", nn.Parameter(bad))])


@pytest.mark.parametrize(
    "name", ["VRHalpern", "VRFoRB", "VRHalpernAdam", "VRHalpernAdam-average", "VRHalpernSOAP", "VRHalpernSOAP-pairs"]
)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_half_precision_keeps_its_estimate_in_float32(name, dtype):
    loop = Loop(name, network(dtype=dtype))
    before = loop.loss(slice(None))
    for param, state in loop.run(40).optimizer.state.items():
        assert (
            param.dtype,
            next(state[key] for key in ("estimate", "direction", "snapshot_operator") if key in state).dtype,
        ) == (dtype, torch.float32)
    assert loop.loss(slice(None)) < 0.8 * before


def test_two_alternating_optimizers_find_the_saddle_of_a_bilinear_game():
    x, y = nn.Parameter(torch.tensor(1.0)), nn.Parameter(torch.tensor(1.0))
    optimizers = vh.VRHalpernAdam([x], 0.05), vh.VRHalpernAdam([y], 0.05, maximize=True)
    for _ in range(400):
        for optimizer in optimizers:
            optimizer.step(lambda: (x * y).backward())
    assert abs(x) + abs(y) < 0.05


def test_a_forgotten_backward_is_pointed_out():
    loop = Loop("VRHalpernAdam")
    with pytest.warns(UserWarning, match=r"loss\.backward"):
        loop.optimizer.step(lambda: loop.loss(slice(6)))


def test_without_closure_or_gradients_a_step_does_nothing():
    loop = Loop("VRHalpernAdam", variance_reduction=False).run(3)
    before = loop.snapshot()
    loop.optimizer.zero_grad()
    loop.optimizer.step()
    assert_same(loop.snapshot(), before)
