"""Kinks, however they are written, and problems at the edges of what solve() takes."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

import torch_vrhalpern as vh
from torch_vrhalpern import prox

RNG = np.random.default_rng(0)
X = np.c_[RNG.normal([50, 25], [13, 4], (60, 2)), np.ones(60)]
Y = X @ [1, 6, -100] + 20 * RNG.normal(size=60)
CLASSES = np.digitize(Y, np.quantile(Y, [1 / 3, 2 / 3]))


class Minimise(vh.GameModule):
    def __init__(self, loss, start, resolvent=None, dtype=torch.float64):
        super().__init__()
        self.point, self.loss, self.resolvent = nn.Parameter(torch.tensor(start, dtype=dtype)), loss, resolvent

    def players(self):
        return {"point": self.point}

    def resolvents(self):
        return {"point": self.resolvent} if self.resolvent else {}

    def losses(self, batch):
        return {"point": self.loss(self.point) if batch is None else self.loss(self.point, *batch)}


def pinball(errors):
    return cp.pos(errors) - 0.1 * errors


def same(errors):
    return torch.zeros_like(errors), torch.ones_like(errors)


OF_ERRORS = {
    "max": (lambda e: torch.max(0.9 * e, -0.1 * e), pinball),
    "where": (lambda e: torch.where(e > 0, 0.9 * e, -0.1 * e), pinball),
    "where, by keywords": (lambda e: torch.where(condition=e.gt(other=0), input=0.9 * e, other=-0.1 * e), pinball),
    "masked_fill": (lambda e: e.masked_fill(e < 0, 0) - 0.1 * e, pinball),
    "hardtanh": (lambda e: functional.hardtanh(e, 0, float("inf")) - 0.1 * e, pinball),
    "threshold": (lambda e: nn.Threshold(0, 0)(e) - 0.1 * e, pinball),
    "a mask as a number": (lambda e: e * (0.9 - (e < 0).float()), pinball),
    "masks as factors": (lambda e: 0.9 * e * (e >= 0) - 0.1 * e * ~(e >= 0), pinball),
    "a stack": (lambda e: torch.stack([0.9 * e, -0.1 * e]).max(0).values, pinball),
    "sign": (lambda e: 0.4 * e + 0.5 * e * e.sign(), pinball),
    "leaky": (lambda e: 0.9 * functional.leaky_relu(e, -1 / 9), pinball),
    "minimum": (lambda e: 0.9 * e - torch.minimum(e, 0 * e), pinball),
    "in place": (lambda e: (1 * e).clamp_(min=0) - 0.1 * e, pinball),
    "far bounds": (lambda e: e.clamp(0, float("inf")) - 0.1 * e, pinball),
    "l1_loss": (lambda e: nn.L1Loss(reduction="none")(e, 0 * e), cp.abs),
    "smooth_l1_loss": (
        lambda e: functional.smooth_l1_loss(e, 0 * e, reduction="none", beta=2),
        lambda e: cp.huber(e, 2) / 4,
    ),
    "ranking": (lambda e: functional.margin_ranking_loss(e, *same(e), 5, reduction="none"), lambda e: cp.pos(5 - e)),
    "embedding": (
        lambda e: functional.hinge_embedding_loss(e, -same(e)[1], 5, reduction="none"),
        lambda e: cp.pos(5 - e),
    ),
    "a 1-norm": (lambda e: torch.stack([e, e - 9], 1).norm(1, dim=1), lambda e: cp.abs(e) + cp.abs(e - 9)),
    "the largest": (lambda e: torch.linalg.norm(e, float("inf")).expand(len(e)), lambda e: cp.norm(e, "inf")),
}


@pytest.mark.parametrize("name", OF_ERRORS)
def test_each_spelling_reaches_cvxpys_optimum(name):
    (ours, theirs), weights = OF_ERRORS[name], cp.Variable(3)
    game = Minimise(lambda w, x, y: ours(y - x @ w), [1.0, 1.0, 1.0], prox.SquaredL2(1e-3))
    result = vh.solve(game, (X, Y))
    program = cp.Problem(cp.Minimize(cp.mean(theirs(Y - X @ weights)) + 5e-4 * cp.sum_squares(weights)))
    optimum, weights.value = program.solve(cp.CLARABEL), game.point.detach().numpy()
    assert result.converged and "kinks" in result.method
    assert program.objective.value == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("takes_the_worst", [True, False])
def test_hinge_losses_of_several_classes(takes_the_worst):
    def loss(weights, x, labels):
        if not takes_the_worst:
            return functional.multi_margin_loss(x @ weights, labels, reduction="none")
        return (x @ weights + 1 - functional.one_hot(labels)).amax(1) - (x @ weights).gather(1, labels[:, None])[:, 0]

    game, weights, right = (
        Minimise(loss, np.zeros((3, 3)), prox.SquaredL2(1e-3)),
        cp.Variable((3, 3)),
        np.eye(3)[CLASSES],
    )
    assert vh.solve(game, (X, CLASSES)).converged
    margins = X @ weights + 1 - right - cp.multiply(X @ weights, right) @ np.ones((3, 3))
    losses = cp.max(margins, axis=1) if takes_the_worst else cp.pos(margins)
    program = cp.Problem(cp.Minimize(cp.mean(losses) + 5e-4 * cp.sum_squares(weights)))
    optimum, weights.value = program.solve(cp.CLARABEL, canon_backend="SCIPY"), game.point.detach().numpy()
    assert program.objective.value == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize(
    ("loss", "start", "resolvent", "solution"),
    [
        (lambda x: x**2, 1.0, None, 0),
        (lambda x: x**2, 1.0, lambda x, _: x.clamp(-5, 5), 0),
        (lambda x: x**2, 1.0, prox.NonNegative(), 0),
        (lambda x: (x - 1) ** 4, 3.0, None, 1),
        (lambda x: x.abs(), 1.0, None, 0),
        (lambda x: 1e6 + 1e-12 * (x - 3).cosh(), 1.0, None, 3),
        (lambda x: (100 - x).exp() + x, 99.0, None, 100),
        (lambda x: 1e12 * x - x.log(), 1.0, prox.NonNegative(), 1e-12),
        (lambda x: 1e-12 * x - x.log(), 1.0, None, 1e12),
        (lambda x: (x - 3).cosh(), 1.0, prox.Box(-1e20, 1e20), 3),
        (lambda x: (x - 3) ** 2, 0.0, prox.Box(1, 1), 1),
        (lambda x: x**2 - x.abs(), 0.1, None, 0.5),
        (lambda x: (x**2 - 1) ** 2, -1.2, None, -1),
    ],
)
def test_awkward_functions_of_one_number(loss, start, resolvent, solution):
    result = vh.solve(Minimise(loss, start, resolvent))
    assert result.converged and result.solution["point"].item() == pytest.approx(solution, rel=1e-5, abs=0)


@pytest.mark.parametrize(
    ("loss", "start", "words"),
    [
        (lambda x: x, 1.0, "unbounded below"),
        (lambda x: -x.log(), 1.0, "unbounded below"),
        (lambda x: functional.softplus(-x), 1.0, "no solution at finite weights"),
        (lambda x: -(x**2), 0.0, "not monotone"),
    ],
)
def test_functions_without_a_minimum_are_named(loss, start, words):
    result = vh.solve(Minimise(loss, start))
    assert not result.converged and words in result.message and result.epochs < 300


def test_a_player_whose_solution_is_zero_beside_one_whose_is_not():
    class Bilinear(vh.GameModule):
        def __init__(self):
            super().__init__()
            self.x, self.y = nn.Parameter(torch.tensor(1.0)), nn.Parameter(torch.tensor(1.0))

        def players(self):
            return {"x": self.x, "y": self.y}

        def resolvents(self):
            return {"y": lambda y, _: y.clamp(-1, 1)}

        def payoff(self, batch):
            return self.y * (self.x - 2)

    result = vh.solve(Bilinear(), max_epochs=3000)
    assert result.converged and [each.item() for each in result.solution.values()] == pytest.approx([2, 0], abs=1e-6)


def test_features_that_rounding_hides_are_not_called_solved():
    game = Minimise(lambda w, x, y: (y - x @ w) ** 2, [0.0, 0.0, 0.0])
    result = vh.solve(game, (X + np.array([1e10, 1e10, 0]), Y))
    assert not result.converged and "Centre the features" in result.message


def test_a_kink_that_is_not_restated_is_not_called_solved_or_not_monotone():
    result = vh.solve(Minimise(lambda w, x, y: ((y - x @ w) ** 2).sqrt(), [1.0, 1.0, 1.0]), (X, Y), max_epochs=400)
    assert not result.converged and "not monotone" not in result.message


def test_float32_constants_outside_the_module_and_the_parameters_own_memory():
    matrix = torch.tensor([[2.0, 1.0], [1.0, 3.0]])
    game = Minimise(lambda x: (matrix @ x - 1).square().sum().float(), [1.0, 1.0], dtype=torch.float32)
    view = game.point.detach()
    assert vh.solve(game).converged and "losses" not in vars(game)
    torch.testing.assert_close(view, torch.linalg.solve(matrix, torch.ones(2)))


@pytest.mark.parametrize("container", [tuple, list])
def test_tensors_of_one_shape_are_columns_unless_the_game_takes_them_as_samples(container):
    x = torch.arange(5.0).double()
    columns, samples = Minimise(lambda w, x, y: (w * x - y) ** 2, 0.0), Minimise(None, 0.0)
    samples.losses = lambda batch: {"point": (samples.point - batch.sum(1)) ** 2}
    assert vh.solve(columns, container([x, 2 * x])).solution["point"].item() == pytest.approx(2)
    assert vh.solve(samples, container([x, 2 * x])).solution["point"].item() == pytest.approx(15)


def test_missing_or_uneven_data_is_named():
    game = vh.WorstGroupGame(nn.Linear(3, 1), lambda scores, y: scores[:, 0], CLASSES)
    with pytest.raises(TypeError, match="needs its data"):
        vh.solve(game)
    with pytest.raises(ValueError, match="one row for every sample"):
        vh.solve(game, (X, Y[:5], CLASSES))
