"""Over generated games, the operator equals one plain autograd call for each player."""

import copy
import random

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torch_vrhalpern as vh

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning", "ignore:The .grad")


class Generated(vh.GameModule):
    """A chain of blocks, each of some player. Every loss reads the chain's end, and a point on the way."""

    def __init__(self, seed):
        super().__init__()
        choice = random.Random(seed)
        torch.manual_seed(seed)
        self.names = list("abc"[: choice.randint(1, 3)])
        self.owners = self.names + choice.choices(self.names, k=2)
        middles = [nn.GELU, nn.Tanh, lambda: nn.Dropout(0.3), lambda: nn.BatchNorm1d(4)]
        self.blocks = nn.ModuleList(
            nn.Sequential(nn.Linear(4, 4), choice.choice(middles)(), nn.GELU()) for _ in self.owners
        )
        if choice.random() < 0.5:
            self.blocks[-1][0].weight = self.blocks[self.owners.index(self.owners[-1])][0].weight
        if choice.random() < 0.5:
            self.blocks[0][0].bias.requires_grad_(False)
        self.reentrant = [choice.choice([None, None, False, True]) for _ in self.owners]
        self.taps = {name: choice.randrange(len(self.owners)) for name in self.names}
        self.writes_into_batch = choice.random() < 0.5
        self.double()

    def players(self):
        owned = list(zip(self.owners, self.blocks))
        return {name: [p for owner, block in owned if owner == name for p in block.parameters()] for name in self.names}

    def losses(self, batch):
        if self.writes_into_batch:
            batch["x"] = batch["x"].mul_(2) + 1
        points = [batch["x"].detach().requires_grad_()]
        for block, reentrant in zip(self.blocks, self.reentrant):
            point = points[-1]
            points.append(block(point) if reentrant is None else checkpoint(block, point, use_reentrant=reentrant))
        return {
            name: ((points[-1] - number) ** 2 + points[self.taps[name] + 1].sin()).sum(1)
            for number, name in enumerate(self.names)
        }


def by_autograd(game, batch):
    expected = {}
    for player in game.names:
        twin = copy.deepcopy(game)
        twin.reentrant = [None] * len(twin.blocks)
        torch.manual_seed(0)
        own = set(twin.players()[player])
        params = {name: p for name, p in twin.named_parameters() if p in own and p.requires_grad}
        loss = twin.losses(copy.deepcopy(batch))[player].mean()
        expected |= dict(zip(params, torch.autograd.grad(loss, list(params.values()))))
    return expected


def assert_operator(game, batch, expected):
    closure = game.closure(batch)
    for _ in range(2):
        torch.manual_seed(0)
        closure()
        torch.testing.assert_close({n: p.grad for n, p in game.named_parameters() if p.requires_grad}, expected)


@pytest.mark.parametrize("seed", range(60))
def test_shared_graphs_tied_and_frozen_weights_and_checkpointing(seed):
    game, batch = Generated(seed), {"x": torch.randn(6, 4, dtype=torch.float64)}
    assert_operator(game, batch, by_autograd(game, batch))


@pytest.mark.parametrize(("seed", "backend"), [(0, "inductor"), (5, "aot_eager"), (6, "aot_eager"), (9, "aot_eager")])
def test_compiled_blocks_that_have_had_an_ordinary_backward_pass(seed, backend):
    game, batch = Generated(seed), {"x": torch.randn(6, 4, dtype=torch.float64)}
    game.reentrant = [None] * len(game.blocks)
    game.eval()  # compiled dropout draws other numbers
    assert len(game.names) > 1
    expected = by_autograd(game, batch)
    torch.compiler.reset()
    game.blocks[-1].compile(backend=backend)
    game.losses(copy.deepcopy(batch))["a"].mean().backward()
    assert_operator(game, batch, expected)


def test_one_players_turn_leaves_the_others_gradients_alone():
    game, batch = Generated(0), {"x": torch.randn(6, 4, dtype=torch.float64)}
    game.reentrant = [True] * len(game.blocks)
    game.closure(batch, players=["a"])()
    assert all(param.grad is None for param in game.players()["b"])
