"""The methods take n and b from a game's closures."""

import functools

import pytest
import torch
from game_helpers import Saddle, batches, rows
from helpers import assert_same, flat
from torch.utils.data import DataLoader

import torch_vrhalpern as vh

WITH_A_THEOREM = [vh.VRHalpern, vh.InexactHalpern, vh.VRFoRB, vh.VRExtragradient]
every_method = pytest.mark.parametrize(
    "kind", [*(functools.partial(kind, lipschitz=20.0) for kind in WITH_A_THEOREM), vh.VRHalpern, vh.VRHalpernCurvature]
)


def trained(kind, loader=None, **sizes):
    torch.manual_seed(0)
    game = Saddle()
    optimizer = kind(game.param_groups(), **sizes)
    vh.fit(game, optimizer, loader or batches(), 2, progress=False)
    return flat(game), optimizer.param_groups[0]["lr"], optimizer.num_samples, optimizer.batch_size


@every_method
def test_they_run_as_if_they_had_been_told(kind):
    told = trained(kind, num_samples=512, batch_size=32)
    assert_same(trained(kind), told)
    assert_same(trained(kind, num_samples=512), told)
    ready_made = DataLoader(list(zip(*(column.split(32) for column in rows()))), None)
    assert trained(kind, ready_made)[1:] == told[1:]


@every_method
@pytest.mark.parametrize(("name", "words"), [("num_samples", "has 512 samples"), ("batch_size", "has 32 samples")])
def test_a_contradiction_is_refused(kind, name, words):
    with pytest.raises(ValueError, match=f"built with {name}=100, .* {words}. Leave {name} out"):
        trained(kind, **{name: 100})


def test_a_scheduler_that_has_read_a_provisional_lr_is_refused():
    game = Saddle()
    optimizer = vh.VRFoRB(game.param_groups(), lipschitz=1.0)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: 1.0)
    with pytest.raises(ValueError, match="with num_samples=512 and batch_size=32"):
        vh.fit(game, optimizer, batches(), scheduler=scheduler, progress=False)
