"""Swapping VRHalpernSOAP in changes only the constructor: the rest of a loop does what it does with Adam."""

import contextlib
import copy
import itertools
import signal
import sys

import pytest
import torch
from helpers import Duel, Loop, assert_same, flat, loader_of, network
from torch import nn

import torch_vrhalpern as vh
from torch_vrhalpern.optim._soap.update import Update


def plain_loop(steps=25, backward=None, step=None, dtype=torch.float64):
    loop = Loop("VRHalpernSOAP", network(dtype=dtype))
    for _ in range(steps):
        loop.optimizer.zero_grad()
        (backward or Loop.backward)(loop, loop.rows())
        step(loop) if step else loop.optimizer.step()
    return loop


def test_a_closure_is_called_once_and_adds_to_the_gradients_that_are_there():
    calls = []

    def first_half(loop, rows):
        (loop.loss(slice(rows.start, rows.start + 3)) / 2).backward()

    def second_half_in_the_closure(loop):
        rows = loop.rows()
        loop.optimizer.step(lambda: calls.append((loop.loss(slice(rows.start + 3, rows.stop)) / 2).backward()))

    accumulated = plain_loop(25, first_half, second_half_in_the_closure)
    torch.testing.assert_close(flat(accumulated.model), flat(plain_loop().model), rtol=0, atol=1e-8)
    assert len(calls) == 25


def test_a_step_leaves_gradients_and_random_numbers_alone():
    model = network()
    model(torch.ones(1, 4).double()).backward()
    before = [p.grad.clone() for p in model.parameters()], torch.get_rng_state()
    vh.VRHalpernSOAP(model.parameters(), role="critic").step()
    assert_same(([p.grad for p in model.parameters()], torch.get_rng_state()), before)


def test_grad_scaler_with_clipping_and_a_skipped_step():
    scaler = torch.amp.GradScaler("cpu")

    def clip_and_step(loop):
        nn.utils.clip_grad_norm_(loop.model.parameters(), 0.1)
        loop.optimizer.step()

    def unscale_clip_and_step(loop):
        scaler.unscale_(loop.optimizer)
        nn.utils.clip_grad_norm_(loop.model.parameters(), 0.1)
        scaler.step(loop.optimizer)
        scaler.update()

    plain = plain_loop(step=clip_and_step, dtype=torch.float32)
    scaled = plain_loop(
        25, lambda loop, rows: scaler.scale(loop.loss(rows)).backward(), unscale_clip_and_step, torch.float32
    )
    assert scaled.optimizer.residual == pytest.approx(0.1, rel=1e-4)
    scaler.scale(scaled.loss(slice(6)) * float("inf")).backward()
    unscale_clip_and_step(scaled)
    assert_same(scaled.snapshot(), plain.snapshot())


def test_the_start_is_where_the_parameters_are_at_their_first_step():
    loop, loaded = Loop("VRHalpernSOAP"), Loop("VRHalpernSOAP").run(5).model
    loop.model.load_state_dict(loaded.state_dict())
    assert_same(loop.run().snapshot(), Loop("VRHalpernSOAP", loaded).run().snapshot())


@pytest.mark.parametrize("role", ["generator", "critic", "model"])
def test_an_edit_between_steps_holds(role):
    loop = Loop("VRHalpernSOAP", role=role, lr=1e-3).run(30)
    for param in loop.model.parameters():
        param.data.fill_(2.0)
    assert (flat(loop.run(10).model) - 2).abs().mean() < 0.15
    loop.optimizer.param_groups[0]["lr"] = 0.0
    before = flat(loop.model)
    assert_same(flat(loop.run(3).model), before)


def test_a_critic_is_pulled_toward_its_start_a_model_mildly_and_a_generator_not():
    moves = {}
    for role in "generator", "critic", "model":
        param = torch.full((2, 2), 5.0, dtype=torch.float64, requires_grad=True)
        optimizer = vh.VRHalpernSOAP([param], 0.01, role=role)
        param.grad = torch.full_like(param, 1e-30)  # which starts it, and is far too small to move it
        optimizer.step()
        param.data[0] = 4.5
        optimizer.step()
        moves[role] = float(param.detach()[0].mean()) - 4.5
    assert moves["generator"] == 0 < moves["model"] < moves["critic"] / 5


def test_the_pull_stiffens_with_distance_until_the_weights_count_as_replaced():
    def pull_at(distance):
        param = torch.zeros(3, 4, dtype=torch.float64, requires_grad=True)
        optimizer = vh.VRHalpernSOAP([param], 0.01, role="critic", lr_share=1, settle=False)
        param.grad = torch.full_like(param, 1e-30)
        for _ in range(100):  # the warm-up
            optimizer.step()
        param.data.fill_(distance)[0] *= -1
        optimizer.step()
        return 1 - param[1].mean().item() / distance, optimizer.state[param]["anchor"][1].mean().item()

    strain = 0.2**2 / (0.25 / 12)  # a matrix of zeros has half the size of a new torch layer
    assert pull_at(0.2) == pytest.approx((0.6 * 0.01 * strain, 0))
    assert pull_at(0.4) == pytest.approx((4 * 0.6 * 0.01 * strain, 0))
    assert pull_at(1.0) == (0, 1)


PLAIN_RULE = {"role": "model", "betas": (0.0, 0.99), "settle": False, "anchor_pull": 0.0}


def move_in_steps(optimizer, param, before):
    """The root mean square of the last move, over that of a full step: lr, after the warm-up, times 20 sizes."""
    state = optimizer.state[param]
    full = optimizer.param_groups[0]["lr"] * min(1, state["step"] / 100) * 20 * state["size"]
    return float((param.detach() - before).square().mean().sqrt()) / full


def test_a_gradient_that_jumps_makes_no_longer_step():
    param = torch.zeros(40, 50, requires_grad=True)
    optimizer = vh.VRHalpernSOAP([param], 1e-3, **PLAIN_RULE)
    for scale in [1.0] * 150 + [1000.0]:
        before, param.grad = param.detach().clone(), scale * torch.randn(40, 50)
        optimizer.step()
    assert move_in_steps(optimizer, param, before) == pytest.approx(1, abs=0.02)


def test_a_player_without_a_gradient_stays_put():
    game, batch = Duel(), next(iter(loader_of()))
    optimizer = vh.VRHalpernSOAP(game.param_groups(), role="critic", weight_decay=0.1, betas=(0.4, 0.9))
    for players in ["second"], None, ["first"], ["second"], None:
        before = {name: flat(module) for name, module in game.players().items()}
        optimizer.step(game.closure(batch, players=players))
        moved = [name for name, module in game.players().items() if not torch.equal(flat(module), before[name])]
        assert moved == (players or ["first", "second"])


def test_fit_with_one_optimizer_is_the_plain_alternating_loop():
    fitted, game = Duel(), Duel()
    groups = fitted.param_groups(first={"role": "generator"}, second={"role": "critic"})
    vh.fit(fitted, vh.VRHalpernSOAP(groups, rank=3), loader_of(), 6, progress=False)
    roles = {"first": "generator", "second": "critic"}
    optimizers = {name: vh.VRHalpernSOAP(game.players()[name].parameters(), role=roles[name], rank=3) for name in roles}
    for batch in [*loader_of()] * 6:
        for name, optimizer in optimizers.items():
            optimizer.zero_grad()
            game.losses(batch)[name].mean().backward()
            optimizer.step()
    assert_same(flat(fitted), flat(game))


def test_frozen_and_lazy_parameters_are_treated_as_by_adam():
    model = nn.Sequential(nn.LazyLinear(3), nn.LazyBatchNorm1d(), nn.Linear(3, 1))
    optimizer, x = vh.VRHalpernSOAP(model.parameters(), role="model", modules=model), torch.randn(5, 2)
    optimizer.step(lambda: model(x).square().sum().backward())
    assert len(optimizer.state) == 6
    before = flat(model.requires_grad_(False))
    optimizer.zero_grad()
    assert optimizer.step(lambda: 1.5) == 1.5 and torch.equal(flat(model), before)
    optimizer.step(lambda: model.requires_grad_(True)(x).square().sum().backward())
    assert not torch.equal(flat(model), before)


@pytest.mark.parametrize(("player", "role"), [("netD", "critic"), ("Discriminator", "critic"), ("G", "generator")])
def test_a_plain_name_supplies_the_role(player, role):
    group = {"params": network().parameters(), "player": player}
    assert vh.VRHalpernSOAP([group]).param_groups[0]["role"] == role


@pytest.mark.parametrize(
    ("group", "options", "message"),
    [
        ({}, {}, 'role="generator", "critic" .* or "model"'),
        ({"player": "adversary"}, {}, """player 'adversary'.*"generator", "critic" .* or "model\""""),
        ({"role": "critc"}, {}, "Did you mean 'critic'"),
        ({"rank": -1}, {"role": "model"}, "rank must"),
        ({"lr_share": 0}, {"role": "model"}, "lr_share must"),
        ({"anchor_pull": -1}, {"role": "model"}, "anchor_pull must"),
        ({"vector_share": 0}, {"role": "model"}, "vector_share must"),
        ({}, {"role": "critic", "variance_reduction": True}, "Try betas="),
    ],
)
def test_bad_options(group, options, message):
    with pytest.raises(ValueError, match=message):
        vh.VRHalpernSOAP([{"params": network().parameters(), **group}], **options)


def test_the_average_is_shown_and_kept():
    loop, reference = plain_loop(), plain_loop(30)
    iterate = flat(loop.model)
    with loop.optimizer.averaged():
        average, saved = flat(loop.model), loop.model.state_dict()
        for method in loop.optimizer.step, loop.optimizer.keep_average:
            with pytest.raises(RuntimeError, match="after the `with` block"):
                method()
    assert not torch.equal(average, iterate) and torch.equal(flat(loop.model), iterate)
    assert_same(copy.deepcopy(loop).run(5).snapshot(), reference.snapshot())
    loop.optimizer.keep_average()
    assert_same((flat(loop.model), loop.model.state_dict()), (average, saved))


def test_the_average_inside_autocast():
    loop = plain_loop(dtype=torch.float32)
    with torch.autocast("cpu", torch.bfloat16):
        before = loop.model(loop.x)
        with loop.optimizer.averaged():
            averaged = loop.model(loop.x)
        assert torch.equal(loop.model(loop.x), before) and not torch.equal(averaged, before)


def test_pairs_begin_when_they_are_asked_to():
    late = Loop("VRHalpernSOAP-pairs", corrections_from=6).run(6)
    assert_same(flat(late.model), flat(plain_loop(6).model))
    assert late.run(4).optimizer.batch_evaluations == 6 + 1 + 2 * 3


LAYERS = {
    "linear": (lambda: nn.Linear(40, 50), lambda: torch.randn(64, 40)),
    "convolution": (lambda: nn.Conv2d(4, 6, 3, groups=2), lambda: torch.randn(8, 4, 6, 6)),
    "transposed": (lambda: nn.ConvTranspose2d(6, 3, 4, 2), lambda: torch.randn(8, 6, 3, 3)),
    "3-d": (lambda: nn.Conv3d(2, 3, 2), lambda: torch.randn(8, 2, 3, 3, 3)),
    "embedding": (lambda: nn.Embedding(50, 8, sparse=True), lambda: torch.randint(50, (64,))),
}


@pytest.mark.parametrize("kind", LAYERS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_each_kind_of_weight_is_rotated_and_learns(kind, dtype):
    build, draw = LAYERS[kind]
    teacher, student = build().to(dtype).requires_grad_(False), build().to(dtype)
    optimizer = vh.VRHalpernSOAP(student.parameters(), 0.05 if kind == "embedding" else 0.01, role="model", rank=4)
    losses = []
    for _ in range(200):
        x = draw() if kind == "embedding" else draw().to(dtype)
        optimizer.zero_grad()
        losses.append((student(x) - teacher(x)).square().mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.05 * losses[0] and optimizer.state[student.weight]["left_basis"].dtype == torch.float32


@pytest.mark.parametrize("shape", [(100_000, 4), (5000, 16), (50, 8), (20, 64), (600, 600)])
def test_a_long_side_takes_linear_memory_and_unseen_rows_stay(shape):
    table = nn.Embedding(*shape)
    before, optimizer = table.weight.detach().clone(), vh.VRHalpernSOAP(table.parameters(), role="model")
    for _ in range(2):
        optimizer.zero_grad()
        table(torch.tensor([5, 17])).square().sum().backward()
        optimizer.step()
    assert (table.weight != before).any(1).nonzero().flatten().tolist() == [5, 17]
    largest = max(torch.as_tensor(value).numel() for value in optimizer.state[table.weight].values())
    assert largest <= max(shape) * max(64, min(shape))


@pytest.mark.parametrize("scale", [0.0, 1e-30, 1e-6, 1e15])
@pytest.mark.parametrize("shape", [(50, 40), (1, 50), (8, 8), (8, 600)])
@pytest.mark.parametrize("rank", [8, None])
def test_degenerate_gradients_give_steps_no_longer_than_lr(scale, shape, rank):
    param = torch.zeros(shape, requires_grad=True)
    optimizer = vh.VRHalpernSOAP([param], 1e-3, **PLAIN_RULE)
    optimizer.param_groups[0]["rank"] = rank
    for _ in range(45):
        before, param.grad = param.detach().clone(), torch.full(shape, scale)
        optimizer.step()
        assert move_in_steps(optimizer, param, before) <= 1.01 if scale > 1e-20 else not param.any()
    assert all(torch.as_tensor(value).isfinite().all() for value in optimizer.state[param].values())
    assert scale < 1e-8 or param.mean() < 0


def test_a_failed_decomposition_is_tried_in_float64_and_then_keeps_the_basis(monkeypatch, caplog):
    qr, failing = torch.linalg.qr, [torch.float32]

    def faulty(matrix):
        if matrix.dtype in failing:
            raise torch.linalg.LinAlgError("no")
        return qr(matrix)

    monkeypatch.setattr(torch.linalg, "qr", faulty)
    loop = Loop("VRHalpernSOAP", network(dtype=torch.float32), role="model").run(1)
    basis = loop.optimizer.state[loop.model[0].weight]["left_basis"]
    before = basis.clone()
    loop.run(7)
    assert not torch.equal(basis, before) and not caplog.records
    failing.append(torch.float64)
    before, loss = basis.clone(), loop.loss(slice(None))
    assert loop.run(60).loss(slice(None)) < loss / 2
    assert torch.equal(basis, before) and "old basis" in caplog.text


@pytest.mark.parametrize("role", ["generator", "critic", "model"])
@pytest.mark.parametrize("rank", [None, 3])
def test_no_buffer_holds_only_zeros(role, rank):
    state = Loop("VRHalpernSOAP", role=role, rank=rank).run(31).optimizer.state
    buffers = [(name, value) for each in state.values() for name, value in each.items() if torch.is_tensor(value)]
    assert buffers and [name for name, value in buffers if not value.any()] == []


@pytest.mark.parametrize("change", [{"betas": (0.4, 0.95)}, {"optimism": 0.0}, {"anchor_pull": 0.0}])
@pytest.mark.parametrize("role", ["critic", "model"])
@pytest.mark.parametrize("steps_after", [0, 3])
def test_a_state_resumes_after_an_option_that_decides_its_buffers_has_changed(change, role, steps_after):
    first, second = Loop("VRHalpernSOAP-by-shape", role=role).run(), Loop("VRHalpernSOAP-by-shape", role=role)
    first.optimizer.param_groups[0].update(change)
    model, state = first.run(steps_after).snapshot()
    second.model.load_state_dict(model)
    second.optimizer.load_state_dict(state)
    assert_same(second.run().snapshot(), first.run().snapshot())


@pytest.mark.parametrize("role", ["generator", "critic", "model"])
def test_a_step_without_a_closure_is_the_step_with_one(role):
    plain = Loop("VRHalpernSOAP-by-shape", role=role)
    for _ in range(30):
        plain.optimizer.zero_grad()
        plain.backward(plain.rows())
        plain.optimizer.step()
    assert_same(plain.snapshot(), Loop("VRHalpernSOAP-by-shape", role=role).run(30).snapshot())


@pytest.mark.parametrize("steps", [0, 9])
def test_without_a_closure_a_gradient_that_is_not_finite_changes_nothing(steps):
    loop = Loop("VRHalpernSOAP-by-shape").run(steps)
    before = loop.snapshot()
    loop.backward(loop.rows())
    loop.model[2].weight.grad[0, 1] = float("nan")
    with pytest.raises(vh.NonFiniteError, match=rf"2\.weight at step {steps + 1}"):
        loop.optimizer.step()
    assert_same(loop.snapshot(), before)


def test_clipped_weights_cost_one_read_and_are_not_pulled_beyond_the_box(monkeypatch):
    loop, lists, tolist = Loop("VRHalpernSOAP-by-shape"), [], torch.Tensor.tolist
    for step in range(60):
        if step == 50:
            monkeypatch.setattr(torch.Tensor, "tolist", lambda self: lists.append(self) or tolist(self))
            for name in "item", "__float__", "__bool__":
                monkeypatch.setattr(torch.Tensor, name, None)
        loop.step()
        for param in loop.model.parameters():
            param.data.clamp_(-0.05, 0.05)
    monkeypatch.undo()
    assert len(lists) == 10 and all(state["anchor"].abs().max() <= 0.05 for state in loop.optimizer.state.values())


@pytest.mark.parametrize("role", ["generator", "critic", "model"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_update_allocates_nothing_so_memory_cannot_run_out_in_it(role, dtype, monkeypatch):
    apply, allocated = Update.apply, []

    def profiled(update):
        with torch.profiler.profile(profile_memory=True) as profile:
            apply(update)
        allocated.extend(event.cpu_memory_usage for event in profile.events())

    params = [torch.randn(shape, dtype=dtype, requires_grad=True) for shape in [(40, 50), (2000,)]]
    optimizer = vh.VRHalpernSOAP(params, role=role, weight_decay=0.1)
    monkeypatch.setattr(Update, "apply", profiled)
    for _ in range(3):
        sum(param.square().sum() for param in params).backward()
        optimizer.step()
    assert allocated and max(allocated) < 100  # torch wraps scalars in tensors


def test_the_groups_ratio_of_lr_stays():
    fast, slow = (nn.Parameter(torch.ones(4).double()) for _ in range(2))
    optimizer = vh.VRHalpernSOAP([{"params": [fast]}, {"params": [slow], "lr": 3e-4}], role="model", anchor_pull=0)
    for step in range(500):
        fast.grad, slow.grad = (torch.full((4,), (-1.0) ** step).double() for _ in range(2))
        before = fast.detach().clone(), slow.detach().clone()
        optimizer.step()
    assert ((fast - before[0]) / (slow - before[1])).tolist() == pytest.approx([10] * 4)


def test_a_mask_on_the_gradient_keeps_those_weights():
    param, kept = nn.Parameter(torch.randn(20, 30)), torch.rand(20, 30) < 0.5
    optimizer, start = vh.VRHalpernSOAP([param], role="critic"), param.detach().clone()
    for _ in range(40):
        param.grad = torch.randn(20, 30) * kept
        optimizer.step()
    optimizer.eval()
    assert torch.equal(param == start, ~kept)


@pytest.mark.parametrize("use", ["averaged", "eval"])
def test_ctrl_c_at_any_line_leaves_no_mixture_of_average_and_iterate(use):
    loop = Loop("VRHalpernSOAP-by-shape").run(5)
    iterate, previous = flat(loop.model), signal.signal(signal.SIGINT, signal.default_int_handler)
    for calls in itertools.count():
        countdown = itertools.count(calls, -1)

        def interrupt(frame, event, _, countdown=countdown):
            if event == "c_return" and frame.f_code.co_filename.endswith("averages.py") and not next(countdown):
                signal.raise_signal(signal.SIGINT)

        sys.setprofile(interrupt)
        try:
            with loop.optimizer.averaged() if use == "averaged" else contextlib.nullcontext():
                if use == "eval":
                    loop.optimizer.eval(), loop.optimizer.train()
            break
        except KeyboardInterrupt:
            loop.optimizer.train()
        finally:
            sys.setprofile(None)
        assert torch.equal(flat(loop.model), iterate)
    signal.signal(signal.SIGINT, previous)
    assert calls > 10 and loop.run(1).optimizer.steps == 6


def test_a_program_that_is_exported_inside_averaged_keeps_the_average():
    loop = Loop("VRHalpernSOAP-by-shape").run(40)
    with torch.no_grad(), loop.optimizer.averaged():
        expected, program = loop.model(loop.x), torch.export.export(loop.model, (loop.x,))
    assert torch.equal(program.module()(loop.x), expected) and not torch.equal(loop.model(loop.x), expected)


def test_a_state_whose_names_are_in_other_groups_is_refused():
    named = list(nn.Sequential(nn.Linear(3, 3), nn.Linear(3, 3)).named_parameters())
    first, second = (
        vh.VRHalpernSOAP([{"params": a}, {"params": b}], role="model")
        for a, b in itertools.permutations([named[:2], named[2:]])
    )
    with pytest.raises(ValueError, match=r"has 1\.weight in another group"):
        second.load_state_dict(first.state_dict())
