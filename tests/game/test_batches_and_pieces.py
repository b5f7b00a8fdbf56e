"""Batches of any structure, the pieces of a full pass, large buffers, and scales."""

import collections
import dataclasses

import pytest
import torch
from game_helpers import Regression, batches, rows
from torch import nn
from torch.nn.utils.rnn import pack_sequence, unpack_sequence

import torch_vrhalpern as vh
from torch_vrhalpern._runtime.buffers import Buffers


@dataclasses.dataclass(frozen=True)
class Record:
    x: torch.Tensor
    name: str = "rows"


class Reading(Regression):
    def __init__(self, read):
        super().__init__()
        self.read = read

    def losses(self, batch):
        return {"w": (self.read(batch) @ self.w - 1) ** 2}


def packed(x):
    return pack_sequence([row.expand(1 + i % 3, 6) for i, row in enumerate(x)], enforce_sorted=False)


@pytest.mark.parametrize(
    ("wrap", "read"),
    [
        (lambda x: collections.defaultdict(list, x=x), lambda batch: batch["x"]),
        (Record, lambda batch: batch.x),
        (lambda x: [{"inner": Record(x)}], lambda batch: batch[0]["inner"].x),
        (packed, lambda batch: torch.stack([each[0] for each in unpack_sequence(batch)])),
    ],
)
def test_a_batch_is_copied_split_and_moved(wrap, read):
    x, game = rows(10)[0], Reading(read)
    for size in None, 4:
        game.closure(wrap(x), micro_batch_size=size)()
        torch.testing.assert_close(game.w.grad, -2 * x.mean(0))
    elsewhere = Reading(lambda batch: batch.data[:10] if wrap is packed else read(batch)).to("meta")
    assert elsewhere.closure(wrap(x))().is_meta


@pytest.mark.parametrize(
    ("loss", "size"),
    [
        (lambda scores, y: (scores - y) ** 2, 512),
        (lambda scores, y: (scores - scores.mean() - y) ** 2, 32),  # which seems independent at the start, 0
        (lambda scores, y: (scores - y) ** 2 + torch.rand(len(y)), 32),
        (lambda scores, y: (scores.view(32) - y) ** 2, 32),
    ],
)
def test_a_full_pass_takes_large_pieces_only_of_independent_samples(loss, size):
    sizes = []
    game = Regression(lambda scores, y: sizes.append(len(y)) or loss(scores, y))
    by_batch = torch.stack([game.operator(batch)["w"] for batch in batches(shuffle=False)]).mean(0)
    torch.testing.assert_close(game.full_operator(batches())["w"], by_batch)
    assert sizes[-1] == size


def test_pieces_are_bounded_by_their_activations():
    sizes = []
    game = Regression(
        lambda scores, y: sizes.append(len(y)) or (scores[:, None].repeat(1, 2**14).tanh().mean(1) - y) ** 2
    )
    game.full_operator(batches(batch_size=8))
    assert 8 < sizes[-2] <= 2**23 / (8 * 2**14)


def with_table():
    module = nn.Module()
    module.register_buffer("table", torch.zeros(2**19))
    return module


def test_a_large_constant_buffer_is_copied_once():
    module = with_table()
    with torch.profiler.profile() as profile:
        for _ in range(20):
            Buffers([module]).restore()
    assert [event.name for event in profile.events()].count("aten::copy_") == 1


@pytest.mark.parametrize(
    ("write", "first"), [(lambda t: t.add_(1), 0), (lambda t: t.add_(1), 10), (lambda t: t.data[7].add_(1), 0)]
)
def test_a_large_buffer_that_changes_is_restored(write, first):
    module = with_table()
    for step in range(20):
        before, saved = module.table.clone(), Buffers([module])
        if step >= first:
            write(module.table)
            assert saved.changed()
            saved.restore()
            assert torch.equal(module.table, before)
            write(module.table)


@pytest.mark.parametrize(("scale", "dtype"), [(1e-12, torch.float32), (1e12, torch.float32), (30, torch.float16)])
def test_lipschitz_constants_scale_with_the_loss(scale, dtype):
    x, y = rows(dtype=dtype)
    game, loader = Regression(lambda scores, y: scale * (scores - y) ** 2 / 2, dtype=dtype), batches(x, y)
    x = x.double()
    each = x.square().sum(1)
    assert vh.estimate_sample_lipschitz(game, loader).double() / scale == pytest.approx(each, rel=1e-4)
    for batch_size, matrix in (1, (x.T * each) @ x / 512), (512, (x.T @ x / 512).matrix_power(2)):
        expected = float(torch.linalg.eigvalsh(matrix)[-1].sqrt())
        assert vh.estimate_lipschitz(game, loader, batch_size=batch_size) / scale == pytest.approx(expected, rel=2e-2)


@pytest.mark.parametrize(("loss_scale", "unit"), [(1, 1), (1, 1e-3), (1e-2, 1e3)])
def test_multipliers_follow_their_constraints_scale(loss_scale, unit):
    x = torch.randn(1000, 4)
    network = nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, 1))
    game = vh.ConstrainedGame(
        network,
        lambda outputs, targets: loss_scale * (outputs[:, 0] - targets) ** 2,
        inequalities={"spending": lambda outputs, _: unit * (outputs[:, 0] - 0.5)},
    )
    vh.fit(game, vh.VRHalpernSOAP(game.param_groups()), batches(x, x[:, 0] ** 2, batch_size=100), progress=False)
    assert network(x).mean().item() == pytest.approx(0.5, abs=0.1)
    assert game.multipliers.item() * unit / loss_scale == pytest.approx(1.0, abs=0.35)  # 2 (E[target] - 0.5)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("classes", [2, 3])
def test_solve_names_separable_classes(seed, classes):
    torch.manual_seed(seed)
    x = torch.randn(203, 5)

    class Classifier(vh.GameModule):
        def players(self):
            return {"model": self.model}

        def losses(self, batch):
            scores, functional = self.model(batch[0]), nn.functional
            if classes == 2:
                return {
                    "model": functional.binary_cross_entropy_with_logits(
                        scores[:, 0], batch[1].to(scores), reduction="none"
                    )
                }
            return {"model": functional.cross_entropy(scores, batch[1], reduction="none")}

    game = Classifier()
    game.model = nn.Linear(5, 1 if classes == 2 else 3)
    result = vh.solve(game, (x, x[:, :classes].argmax(1)), progress=False)
    assert not result.converged and "a plane separates" in result.message
