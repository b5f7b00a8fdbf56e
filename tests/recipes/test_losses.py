"""The recipes' losses against their formulas, and the augmentation."""

import pytest
import torch
from picture_helpers import game_for
from torch import nn
from torch.nn.functional import softplus

from torch_vrhalpern.recipes import load_data
from torch_vrhalpern.recipes._data.data import Data
from torch_vrhalpern.recipes._data.samples import Samples
from torch_vrhalpern.recipes.gan.pictures import _augmentation
from torch_vrhalpern.recipes.gan.pictures._copying import Nearness


class Square(nn.Module):
    def forward(self, x):
        return x.square().sum(1, keepdim=True)


def test_the_relativistic_loss_with_both_penalties():
    game, real = game_for((2,), loss="relativistic", r1_r2=0.3), torch.randn(5, 2)
    game.critic = Square()
    torch.manual_seed(1)
    losses = game.losses([real])
    torch.manual_seed(1)
    on_real, on_fake = real.square().sum(1), game.generator(torch.randn(5, 2)).square().sum(1)
    torch.testing.assert_close(losses["generator"], softplus(on_real - on_fake))
    torch.testing.assert_close(losses["critic"], softplus(on_fake - on_real) + 0.3 * (4 * on_real + 4 * on_fake) / 2)


def test_each_augmentation_does_what_it_says_and_passes_gradients():
    images = (1 + torch.rand(200, 3, 16, 16)).requires_grad_()
    assert torch.equal(_augmentation.augmented(images, 0.0), images)
    moves = set()
    for before, after in zip(images, _augmentation._shifted(images)):
        row, column = (after[0] == before[0, 8, 8]).nonzero()[0].tolist()
        moves.add((row - 8, column - 8))
        assert torch.equal(after[:, row - 4 : row + 4, column - 4 : column + 4], before[:, 4:12, 4:12])
    assert moves == {(down, right) for down in range(-2, 3) for right in range(-2, 3)}
    covered = (_augmentation._cut_out(images) == 0).sum((1, 2, 3)) / 3
    assert covered.max() == 64 and covered.min() >= 16
    change = (_augmentation._recoloured(images) - images).mean((1, 2, 3))
    assert 0.45 < change.abs().max() <= 0.5
    _augmentation.augmented(images, 1.0).square().sum().backward()
    assert images.grad.flatten(1).any(1).all()


def test_copies_are_nearer_to_the_training_set_than_new_data_is():
    digits = load_data("digits").inputs
    nearness = Nearness(Data(Samples(digits[::2])))
    copies, new = nearness.scores(digits[:400:2] + 0.01), nearness.scores(digits[1::2])
    assert copies["samples"] == pytest.approx(0.01, rel=1e-3) and new["samples"] == pytest.approx(new["real"], rel=0.1)
    assert nearness.nearest(digits[10:20:2])[1][:, 0].tolist() == [5, 6, 7, 8, 9]


@pytest.mark.parametrize(("shape", "weight"), [((1, 8, 8), 0.5), ((1, 56, 56), 2.0), ((3, 28, 56), 1.0)])
def test_the_default_penalty_with_batch_norm_follows_the_images_size(shape, weight):
    def critics_loss(**options):
        torch.manual_seed(0)
        game = game_for(shape, batch_norm=True, model="dcgan", hidden=4, **options).double()
        return game.player_loss("critic", [torch.randn(3, *shape, dtype=torch.float64)])

    assert torch.equal(critics_loss(), critics_loss(r1_r2=weight))
    assert (critics_loss() > critics_loss(r1_r2=0.0)).all()
