import collections

import numpy as np
import pytest
import torch
from helpers import Duel, assert_same, every_optimizer, flat, loader_of, make, regression_data
from torch import nn
from torch.utils import data

import torch_vrhalpern as vh


def by_autograd(game, batch, weights=1.0):
    """Each player's gradient of its own mean loss."""
    found = {}
    for player, module in game.players().items():
        gradients = torch.autograd.grad((game.losses(batch)[player] * weights).mean(), list(module.parameters()))
        found |= {f"{player}.{name}": g for (name, _), g in zip(module.named_parameters(), gradients)}
    return found


def grads(game):
    return {name: p.grad for name, p in game.named_parameters()}


@pytest.mark.parametrize("micro", [None, 5])
@pytest.mark.parametrize("weighted", [False, True])
def test_no_loss_leaks_into_another_players_gradient(micro, weighted):
    game, batch = Duel(), regression_data()
    weights = torch.rand(24, dtype=torch.float64) if weighted else None
    loss = game.closure(batch, weights, micro_batch_size=micro)()
    torch.testing.assert_close(grads(game), by_autograd(game, batch, 1.0 if weights is None else weights))
    torch.testing.assert_close(loss, (game.losses(batch)["first"] * (1.0 if weights is None else weights)).mean())


class ZeroSum(Duel):
    losses = vh.GameModule.losses

    def payoff(self, batch):
        return (self.first(batch[0]) * self.second(batch[0])).squeeze(1)


def test_a_zero_sum_game_pays_for_one_backward_pass(monkeypatch):
    game, batch, calls = ZeroSum(), regression_data(), []
    backward = torch.Tensor.backward
    monkeypatch.setattr(torch.Tensor, "backward", lambda *a, **k: calls.append(backward(*a, **k)))
    game.closure(batch)()
    assert len(calls) == 1
    torch.testing.assert_close(grads(game), by_autograd(game, batch))
    torch.testing.assert_close(game.full_operator(loader_of(batch_size=7)), by_autograd(game, batch))


class Penalised(Duel):
    def losses(self, batch):
        x = batch[0].clone().requires_grad_()
        (slope,) = torch.autograd.grad(self.first(x).sum(), x, create_graph=True)
        return {name: loss + slope.square().sum(1) for name, loss in super().losses(batch).items()}


@pytest.mark.parametrize("kind", [Duel, ZeroSum, Penalised])
def test_per_sample_operators_match_a_loop_of_autograd_calls(kind):
    game, (x, y) = kind(), regression_data(5)
    rows = [by_autograd(game, (x[i : i + 1], y[i : i + 1])) for i in range(5)]
    torch.testing.assert_close(
        game.per_sample_operator((x, y)), {n: torch.stack([r[n] for r in rows]) for n in rows[0]}
    )
    assert all(p.grad is None for p in game.parameters())


def test_batch_norm_has_no_per_sample_operator_in_training_mode():
    game = Duel(nn.BatchNorm1d(5))
    with pytest.raises(ValueError, match=r"first\.1 is a BatchNorm.*eval\(\)"):
        game.per_sample_operator(regression_data())
    assert game.eval().per_sample_operator(regression_data())["second.bias"].shape == (24, 1)


Pair = collections.namedtuple("Pair", "x y")
X, Y = regression_data()
PAIRS = data.TensorDataset(X, Y)
LOADERS = {
    "short last batch": lambda: data.DataLoader(PAIRS, 7),
    "drop_last": lambda: data.DataLoader(PAIRS, 7, shuffle=True, drop_last=True),
    "weighted": lambda: data.DataLoader(PAIRS, 5, sampler=data.WeightedRandomSampler(range(1, 25), 10)),
    "fresh": lambda: data.DataLoader(PAIRS, batch_sampler=vh.FreshSampler(24)),
    "list of batches": lambda: data.DataLoader(PAIRS, batch_sampler=[range(3), range(3, 24)]),
    "subset": lambda: data.DataLoader(
        PAIRS + data.TensorDataset(X + 1, Y), 5, sampler=data.SubsetRandomSampler(range(24))
    ),
    "batched by the dataset": lambda: data.DataLoader(PAIRS, None, sampler=data.BatchSampler(range(24), 5, True)),
    "holding batches": lambda: data.DataLoader([(X[:20], Y[:20]), (X[20:], Y[20:])], None),
    "tensors": lambda: data.DataLoader(torch.cat([X, Y], 1), 5),
    "named tuples": lambda: data.DataLoader([Pair(*row) for row in PAIRS], 5),
    "dicts": lambda: data.DataLoader([{"id": "a", "x": x, "y": y} for x, y in PAIRS], 5),
    "workers": lambda: data.DataLoader(list(PAIRS), 5, num_workers=1),
}


class AnyBatch(Duel):
    def losses(self, batch):
        if isinstance(batch, dict):
            batch = batch["x"], batch["y"]
        return super().losses(batch.split(4, 1) if isinstance(batch, torch.Tensor) else batch)


@pytest.mark.parametrize("kind", LOADERS)
def test_the_full_operator_is_the_mean_over_all_samples(kind):
    game, loader = AnyBatch(), LOADERS[kind]()
    torch.testing.assert_close(game.full_operator(loader), by_autograd(game, (X, Y)))
    batch = next(iter(loader))
    torch.testing.assert_close({n: v.mean(0) for n, v in game.per_sample_operator(batch).items()}, game.operator(batch))
    assert vh.fit(
        game, make("VRHalpernAdam", game.param_groups()), loader, 1, micro_batch_size=3, progress=False
    ).steps == len(loader)


def test_a_full_pass_uses_the_training_batch_size_and_advances_the_buffers_once():
    game, sizes = Duel(nn.BatchNorm1d(5)), []
    game.first.register_forward_hook(lambda _, inputs, __: sizes.append(len(inputs[0])))
    game.full_closure(loader_of(25))()
    assert sizes == [6, 6, 6, 7]
    assert game.first[1].num_batches_tracked == 1


def test_a_full_pass_in_half_precision_does_not_stall():
    game = Duel().bfloat16()
    loader = data.DataLoader(data.TensorDataset(X[:1].bfloat16().expand(600, 4), Y[:1].bfloat16().expand(600, 1)))
    torch.testing.assert_close(game.full_operator(loader), game.operator(next(iter(loader))), rtol=0.02, atol=1e-3)


def test_a_full_pass_in_mid_epoch_leaves_persistent_workers_alone():
    loader, game, seen = data.DataLoader(list(PAIRS), 6, num_workers=1, persistent_workers=True), Duel(), []
    for x, _ in loader:
        game.full_closure(loader)()
        seen.append(x)
    assert torch.equal(torch.cat(seen), X)


@every_optimizer
def test_micro_batches_give_the_same_steps_and_buffers_are_guarded_unasked(name):
    def run(micro, *middle):
        game = Duel(*middle)
        optimizer = make(name, game.param_groups())
        for batch in [*loader_of()] * 2:
            optimizer.step(game.closure(batch, micro_batch_size=micro), game.full_closure(loader_of()))
        return game

    torch.testing.assert_close(flat(run(4)), flat(run(None)), rtol=0, atol=1e-10)
    assert run(None, nn.BatchNorm1d(5)).first[1].num_batches_tracked == 8


def test_players_take_turns_as_two_optimizers_would():
    together, apart = Duel(), Duel()
    one = vh.VRHalpernAdam(together.param_groups(), 0.01, variance_reduction=False)
    two = [vh.VRHalpernAdam([group], 0.01, variance_reduction=False) for group in apart.param_groups()]
    for batch in loader_of():
        one.step(together.closure(batch))
        for optimizer, player in zip(two, apart.players()):
            optimizer.step(apart.closure(batch, players=[player]))
    assert_same(flat(together), flat(apart))
    assert (one.batch_evaluations, one.sample_evaluations) == (4, 24)


def test_corrections_telescope_when_players_take_turns():
    # On one fixed batch the old estimate is exact, so a correction must add nothing.
    games = Duel(), Duel()
    for game, corrects in zip(games, (True, False)):
        optimizer = vh.VRHalpernAdam(game.param_groups(), 0.01, betas=(0.5 * corrects, 0.99), average=True)
        for _ in range(6):
            optimizer.step(game.closure((X, Y)))
    torch.testing.assert_close(flat(games[0]), flat(games[1]), rtol=0, atol=1e-12)


def test_a_failure_in_the_second_turn_undoes_the_first():
    game = Duel()
    optimizer = vh.VRHalpernAdam(game.param_groups())
    optimizer.step(game.closure((X, Y)))
    before = flat(game), [state["iterate"].clone() for state in optimizer.state.values()]
    game.second.bias.register_hook(lambda g: g * float("nan"))
    with pytest.raises(vh.NonFiniteError, match=r"second\.bias at step 2"):
        optimizer.step(game.closure((X, Y)))
    assert_same((flat(game), [state["iterate"] for state in optimizer.state.values()]), before)


def test_the_parameters_hold_the_average_only_for_a_whole_game():
    groups = Duel().param_groups()
    assert vh.VRHalpernAdam(groups).average
    assert not vh.VRHalpernAdam(groups[:1]).average and not vh.VRHalpernAdam(Duel().parameters()).average


def test_a_game_with_compiled_players():
    plain, compiled = Duel(), Duel()
    compiled.first.compile(backend="aot_eager")
    for game in plain, compiled:
        game.closure((X, Y), players=["first"])()
        game.closure((X, Y))()
    torch.testing.assert_close(grads(compiled), grads(plain))


@pytest.mark.parametrize(
    ("losses", "message"),
    [
        (lambda a: {"first": a.mean(), "second": a}, r"'first' has shape \(\).*\(24,\).*reduction='none'"),
        (lambda a: {"first": a, "second": a[:, None]}, r"'second' has shape \(24, 1\)"),
        (lambda a: {"first": a[:5], "second": a[:5]}, r"shape \(5,\)"),
        (lambda a: {"first": a, "secnd": a}, "Did you mean 'second'"),
        (lambda a: {"first": a}, "no entry for player 'second'"),
        (lambda a: a, "returned a Tensor"),
    ],
)
def test_bad_losses(losses, message):
    game = Duel()
    game.losses = lambda batch: losses(game.first(batch[0]).squeeze(1))
    with pytest.raises((ValueError, TypeError), match=message):
        game.closure((X, Y))()


def test_bad_players_and_loaders():
    game = Duel()
    with pytest.raises(ValueError, match="player cannot be 'third'"):
        game.param_groups(third={"lr": 1})
    with pytest.raises(ValueError, match="loader is empty"):
        game.full_closure(data.DataLoader([]))
    with pytest.raises(TypeError, match="VRHalpernAdam"):
        game.full_closure(iter([]))
    game.players = lambda: {"first": game.first, "second": game.first[0].bias}
    with pytest.raises(ValueError, match=r"first\.0\.bias belongs to both 'first' and 'second'"):
        game.param_groups()


class Affine(vh.GameModule):
    def __init__(self):
        super().__init__()
        self.x, self.y = nn.Parameter(torch.zeros(3).double()), nn.Parameter(torch.zeros(3).double())

    def players(self):
        return {"x": self.x, "y": self.y}

    def losses(self, B):
        return {"x": B @ self.x @ self.y + self.x.square().sum() / 2, "y": -2 * B @ self.x @ self.y}


def test_lipschitz_estimates_match_the_jacobians():
    B = torch.randn(300, 3, 3, dtype=torch.float64) + torch.tensor([2.0, 0, 0])
    b, eye = B.numpy(), np.broadcast_to(np.eye(3), (300, 3, 3))
    J, loader = np.block([[eye, b.transpose(0, 2, 1)], [-2 * b, 0 * b]]), data.DataLoader(B, 8)
    expected = np.sqrt(np.linalg.eigvalsh((J.transpose(0, 2, 1) @ J).mean(0))[-1])
    assert vh.estimate_lipschitz(Affine(), loader) == pytest.approx(expected, rel=1e-3)
    assert vh.estimate_lipschitz(Affine(), loader, batch_size=300) == pytest.approx(
        np.linalg.norm(J.mean(0), 2), rel=1e-3
    )
    each = vh.estimate_sample_lipschitz(Affine(), loader, iterations=60)
    np.testing.assert_allclose(each, np.linalg.norm(J, 2, axis=(1, 2)), rtol=0.03)
