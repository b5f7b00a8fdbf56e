"""What torch asks of its own optimizers, asked of each of ours."""

import copy
import io
import pickle

import pytest
import torch
import torch.distributed.checkpoint as dcp
from helpers import (
    Loop,
    assert_same,
    every_optimizer,
    every_optimizer_with_an_lr,
    flat,
    is_preconditioned,
    make,
    network,
    rounding,
)
from torch import nn
from torch.distributed.checkpoint.state_dict import StateDictOptions, get_state_dict, set_state_dict
from torch.optim import lr_scheduler

import torch_vrhalpern as vh


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


@every_optimizer
def test_lowers_the_loss_and_counts_its_calls(name):
    loop, calls = Loop(name, lr=0.3 if name == "InexactHalpern" else 0.02), []
    backward, before = loop.backward, loop.loss(slice(None))
    loop.backward = lambda rows: calls.append(rows) or backward(rows)
    optimizer = loop.run(150).optimizer
    assert loop.loss(slice(None)) < 0.8 * before
    assert optimizer.full_evaluations == calls.count(slice(None))
    assert optimizer.batch_evaluations + optimizer.full_evaluations == len(calls)
    assert optimizer.steps == 150 and optimizer.residual > 0


@pytest.mark.parametrize(
    "name", ["VRHalpern", "VRFoRB", "InexactHalpern", "Extragradient", "VRHalpernAdam", "VRHalpernSOAP", "ExtraAdam"]
)
def test_returns_the_loss_and_exact_residual_where_the_step_began(name):
    loop = Loop(name)
    for _ in range(12):
        losses = [loop.loss(rows) for rows in (loop.rows(), slice(None))]
        gradient = torch.cat([g.flatten() for g in torch.autograd.grad(losses[1], list(loop.model.parameters()))])
        assert loop.step().item() in [loss.item() for loss in losses]
        if loop.optimizer.residual_is_exact:
            assert loop.optimizer.residual == pytest.approx(gradient.norm().item(), rel=1e-12)


@every_optimizer_with_an_lr
def test_groups_have_their_own_lr_maximize_and_prox(name):
    a, b, c = (nn.Parameter(torch.ones(2)) for _ in range(3))
    groups = [
        {"params": [a], "lr": 1e-4},
        {"params": [b], "maximize": True},
        {"params": [c], "prox": vh.prox.Box(1, 2)},
    ]
    optimizer = make(name, groups)

    def closure():
        (a + b + c).sum().backward()

    for _ in range(3):
        optimizer.step(closure, closure)
    assert (b - 1 > 50 * (1 - a)).all() and (a < 1).all() and (c == 1).all()


@every_optimizer
@pytest.mark.parametrize(
    "bad",
    [{"lr": -1.0}, {"lr": float("nan")}, {"lr": torch.ones(2)}, {"weight_decay": -1}, {"prox": "simplex"}],
)
def test_settings_are_checked_wherever_they_are_given(name, bad):
    first, second, key = nn.Parameter(torch.ones(1)), nn.Parameter(torch.ones(1)), next(iter(bad))
    with pytest.raises((ValueError, TypeError), match=f"{key} must"):
        make(name, [first], **bad)
    with pytest.raises((ValueError, TypeError), match=f"{key} must"):
        make(name, [{"params": [first], **bad}])
    optimizer = make(name, [first])
    with pytest.raises((ValueError, TypeError), match=f"{key} must"):
        optimizer.add_param_group({"params": [second], **bad})
    assert len(optimizer.param_groups) == 1


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda p: vh.VRHalpern(p, num_samples=0, lr=1), "num_samples must be a whole number, at least 1"),
        (lambda p: vh.VRHalpern(p, num_samples=5, lr=0), "lr must be a positive"),
        (lambda p: vh.VRFoRB(p, num_samples=5), "Pass lr=, or lipschitz="),
        (lambda p: vh.VRHalpern(p, num_samples=5, lipschitz=0), "lipschitz must be"),
        (lambda p: vh.VRHalpern(p, 1, num_samples=5, restart="adaptiv"), "Did you mean 'adaptive'"),
        (lambda p: vh.VRHalpernAdam(p, betas=(1, 0.9)), r"betas\[0\] must lie"),
        (lambda p: vh.VRHalpernAdam(p).step(), r"(?s)optimizer.step\(closure\).*variance_reduction=False"),
        (lambda p: vh.VRHalpernAdam(p).step(p[0].sum()), "not `closure\\(\\)`"),
        (lambda p: vh.VRHalpern(p, 1, num_samples=5).step(lambda: None), "needs a full_closure"),
    ],
)
def test_bad_arguments_name_cause_and_remedy(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build([nn.Parameter(torch.ones(1))])


@every_optimizer_with_an_lr
def test_a_tensor_lr_is_a_number(name):
    assert_same(flat(Loop(name, lr=torch.tensor(0.02, dtype=torch.float64)).run().model), flat(Loop(name).run().model))


SCHEDULERS = [
    lambda optimizer: lr_scheduler.StepLR(optimizer, 2, 0.5),
    lambda optimizer: lr_scheduler.CosineAnnealingLR(optimizer, 8),
    lambda optimizer: lr_scheduler.ReduceLROnPlateau(optimizer, patience=1, factor=0.5),
]


@every_optimizer_with_an_lr
@pytest.mark.parametrize("schedule", SCHEDULERS)
def test_schedulers_act_before_and_after_loading(name, schedule):
    loop, by_hand = Loop(name), Loop(name)
    scheduler = schedule(loop.optimizer)
    for step in range(10):
        if step == 4:
            loop.optimizer.load_state_dict(through_a_file(loop.optimizer.state_dict()))
            halfway = loop.optimizer.param_groups[0]["lr"]
        by_hand.optimizer.param_groups[0]["lr"] = scheduler.optimizer.param_groups[0]["lr"]
        loop.step(), by_hand.step()
        scheduler.step(1.0) if isinstance(scheduler, lr_scheduler.ReduceLROnPlateau) else scheduler.step()
    assert loop.optimizer.param_groups[0]["lr"] < halfway < 0.02
    assert_same(flat(loop.model), flat(by_hand.model))
    assert not torch.equal(flat(loop.model), flat(Loop(name).run(10).model))


@every_optimizer
def test_hooks_fire_once(name):
    loop, fired = Loop(name), []
    kinds = [f"{what}_{when}" for what in ("step", "state_dict", "load_state_dict") for when in ("pre", "post")]
    for kind in kinds:
        getattr(loop.optimizer, f"register_{kind}_hook")(lambda *_, kind=kind: fired.append(kind))
    loop.step()
    loop.optimizer.load_state_dict(loop.optimizer.state_dict())
    assert fired == kinds


@every_optimizer_with_an_lr
def test_repr_shows_the_class_and_settings(name):
    text = repr(Loop(name).optimizer)
    assert text.startswith(name.partition("-")[0]) and "lr: 0.02" in text


@every_optimizer
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda loop: pickle.loads(pickle.dumps(loop))])
def test_a_copy_continues_alone_and_alike(name, clone):
    loop = Loop(name)
    lr_scheduler.StepLR(loop.optimizer, 5)  # which patches `step` on the instance
    twin = clone(loop.run(7))
    assert_same(loop.run().snapshot(), twin.run().snapshot())


@every_optimizer
@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16])
@pytest.mark.parametrize("steps", [0, 7])
def test_a_state_dict_resumes_exactly(name, dtype, steps):
    options = {"prox": vh.prox.Box(-0.4, 0.4)} if dtype == torch.float64 else {}
    first, second = (
        Loop(name, network(dtype=dtype), **options),
        Loop(name, network(dtype=dtype), seed=99, lr=None if "tuned" in name else 1.0, **options),
    )
    model, state = through_a_file(first.run(steps).snapshot())
    untouched = copy.deepcopy(state)
    second.optimizer.load_state_dict(state)
    second.model.load_state_dict(model)
    assert_same(first.run().snapshot(), second.run().snapshot())
    assert_same(state, untouched)


@every_optimizer
def test_a_state_dict_that_does_not_fit_is_refused_by_name(name):
    loop = Loop(name).run(3)
    before = loop.snapshot()
    newer = copy.deepcopy(before[1])
    newer["param_groups"][0]["progress"]["format"] = 99
    wide = nn.Sequential(nn.Linear(4, 7), nn.Tanh(), nn.Linear(7, 1)).double()
    cases = {
        "another package": torch.optim.Adam(loop.model.parameters()).state_dict(),
        "saved by": Loop("VRFoRB" if name != "VRFoRB" else "VRHalpern").run(1).optimizer.state_dict(),
        "format 99": newer,
        "prox=NonNegative": Loop(name, prox=vh.prox.NonNegative()).optimizer.state_dict(),
        r"groups of \[2\]": Loop(name, nn.Linear(4, 1)).optimizer.state_dict(),
    }
    if name != "Extragradient":  # which keeps nothing for each parameter
        cases[r"0.weight has shape \(7, 4\)"] = Loop(name, wide).run(1).optimizer.state_dict()
    for message, state in cases.items():
        with pytest.raises(ValueError, match=message):
            loop.optimizer.load_state_dict(state)
    assert_same(loop.snapshot(), before)


@every_optimizer
@pytest.mark.parametrize("flatten", [False, True])
@pytest.mark.filterwarnings("ignore:torch.distributed is", "ignore:TypedStorage")
def test_distributed_checkpoint(name, flatten, tmp_path):
    first, second = (
        Loop(name, model, list(model.parameters()), seed=s) for s, model in enumerate([network(), network()])
    )
    options = StateDictOptions(flatten_optimizer_state_dict=flatten)
    first.run(7)
    dcp.save(dict(zip("mo", get_state_dict(first.model, first.optimizer, options=options))), checkpoint_id=tmp_path)
    state = dict(zip("mo", get_state_dict(second.model, second.optimizer, options=options)))
    assert_same(flat(second.model), flat(network()))
    dcp.load(state, checkpoint_id=tmp_path)
    set_state_dict(
        second.model, second.optimizer, model_state_dict=state["m"], optim_state_dict=state["o"], options=options
    )
    assert_same(flat(first.run().model), flat(second.run().model))


@every_optimizer
def test_clipping_in_the_closure_is_what_the_method_sees(name):
    loop = Loop(name)
    backward = loop.backward
    loop.backward = lambda rows: (backward(rows), nn.utils.clip_grad_norm_(loop.model.parameters(), 0.01))[0]
    assert loop.run(1).optimizer.residual == pytest.approx(0.01, rel=1e-4)


@every_optimizer
def test_weight_decay(name):
    if is_preconditioned(name):  # decoupled: with no gradient, only the decay is left
        loop = Loop(name, weight_decay=0.3, **({"role": "dual", "lr_share": 1} if "SOAP" in name else {}))
        loop.loss = lambda _: 0 * flat_live(loop.model).sum()
        torch.testing.assert_close(flat(loop.run(1).model), flat(network()) * (1 - 0.02 * 0.3))
    else:
        loop, penalised = Loop(name, weight_decay=0.3), Loop(name)
        loss = penalised.loss
        penalised.loss = lambda rows: loss(rows) + 0.15 * flat_live(penalised.model).square().sum()
        torch.testing.assert_close(flat(loop.run().model), flat(penalised.run().model), rtol=0, atol=rounding(name))


def flat_live(model):
    return torch.cat([p.flatten() for p in model.parameters()])


@every_optimizer
def test_a_compiled_model(name):
    loop, model = Loop(name), torch.compile(network(), backend="aot_eager")
    torch.testing.assert_close(flat(Loop(name, model).run().model), flat(loop.run().model))


def test_a_step_with_tol_leaves_the_parameters_at_the_certified_point():
    loop = Loop("VRHalpern", nn.Linear(4, 1).double(), lr=0.1, restart="adaptive")
    loop.optimizer.full_closure = lambda: loop.backward(slice(None))
    while not loop.optimizer.converged:
        loop.optimizer.step(lambda: loop.backward(loop.rows()), tol=1e-6)
        assert loop.optimizer.steps < 2000
    gradient = torch.autograd.grad(loop.loss(slice(None)), list(loop.model.parameters()))
    assert torch.cat([g.flatten() for g in gradient]).norm().item() == pytest.approx(loop.optimizer.residual)
    assert loop.optimizer.residual <= 1e-6


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")
def test_the_compiled_update_matches_and_is_compiled_once():
    def run(compile):
        torch.manual_seed(0)
        params = [nn.Parameter(torch.randn(400, 400)), nn.Parameter(torch.randn(3))]
        optimizer = make("VRHalpernAdam-average", params, compile=compile)

        def closure():
            sum((p - 5).square().sum() for p in params).backward()

        optimizer.step(closure)
        optimizer.param_groups[0]["lr"] = 0.013
        with torch.compiler.set_stance("fail_on_recompile"):
            for _ in range(12):
                optimizer.step(closure)
        return params

    torch._dynamo.utils.counters.clear()
    torch.testing.assert_close(run(True), run(False))
    assert torch._dynamo.utils.counters["stats"]["unique_graphs"] == 1


@pytest.mark.parametrize("name", ["VRHalpern", "VRHalpernAdam", "VRHalpernAdam-average"])
@pytest.mark.parametrize("prox", [None, vh.prox.NonNegative()])
def test_at_most_four_buffers_are_stored(name, prox):
    for state in Loop(name, prox=prox).run().optimizer.state.values():
        assert 3 <= sum(isinstance(value, torch.Tensor) for value in state.values()) <= 4
