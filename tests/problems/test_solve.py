import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.optimize import linprog
from torch import nn
from torch.utils.data import TensorDataset

import torch_vrhalpern as vh
from torch_vrhalpern.problems import ouyang_xu, policeman_and_burglar

RNG = np.random.default_rng(0)
GRID = np.linspace(0, 1, 90)
GAMES = {
    "square": RNG.normal(size=(80, 80)),
    "wide": RNG.normal(size=(7, 150)),
    "tall": RNG.random((150, 30)),
    "one row": np.array([[3.0, 1.0, 2.0]]),
    "one column": np.array([[3.0], [1.0], [4.0]]),
    "one entry": np.array([[-2.0]]),
    "constant": np.full((3, 4), 7.0),
    "zero": np.zeros((2, 2)),
    "degenerate": np.kron(RNG.integers(-1, 2, (15, 15)), np.ones((3, 2))),
    "smooth": np.exp(-30 * (GRID[:, None] - GRID) ** 2),
    "low rank": RNG.normal(size=(100, 3)) @ RNG.normal(size=(3, 100)),
    "large": 1e6 * RNG.normal(size=(30, 30)),
    "offset": 1e7 + RNG.normal(size=(30, 30)),
    "badly scaled": RNG.normal(size=(60, 60)) * np.outer(10 ** RNG.uniform(-3, 3, 60), 10 ** RNG.uniform(-2, 2, 60)),
}


def highs_value(A):
    rows, columns = A.shape
    shift, cost = np.median(A), np.r_[np.zeros(columns), 1]
    bounds = [(0, None)] * columns + [(None, None)]
    return shift + linprog(cost, np.c_[A - shift, -np.ones(rows)], np.zeros(rows), [1 - cost], [1], bounds).fun


@pytest.mark.parametrize("name", GAMES)
def test_matrix_games_agree_with_highs(name):
    A = GAMES[name]
    result = vh.solve(vh.MatrixGame(A), tol=1e-6)
    x, y = result.solution["x"].numpy(), result.solution["y"].numpy()
    assert result.converged, result.message
    assert min(x.min(), y.min()) >= 0 and (x.sum(), y.sum()) == pytest.approx((1, 1), abs=1e-12)
    assert result.gap == pytest.approx((A @ x).max() - (y @ A).min(), abs=1e-8)
    assert max(result.gap, result.residual) <= 1e-6
    assert result.value == pytest.approx(highs_value(A), abs=2e-6)


def test_tiny_payoffs_still_give_the_right_strategies():
    result = vh.solve(vh.MatrixGame(1e-12 * np.array([[3.0, 0.0], [0.0, 1.0]])))
    np.testing.assert_allclose(result.solution["x"], [0.25, 0.75], atol=1e-5)


@pytest.mark.parametrize(("form", "value"), [("signed", 2.0435031474632), ("classic", 0.0018914828380)])
def test_the_papers_games_have_the_values_that_highs_finds(form, value):
    assert vh.solve(policeman_and_burglar(form=form), tol=1e-9).value == pytest.approx(value, abs=1e-9)


@pytest.mark.parametrize("convert", [torch.tensor, np.ndarray.tolist, scipy.sparse.csr_array, lambda A: A[::-1, ::-1]])
def test_any_kind_of_matrix(convert):
    assert vh.solve(vh.MatrixGame(convert(np.array([[3, 0], [0, 1]])))).value == pytest.approx(0.75, abs=1e-6)


@pytest.mark.parametrize("problem", [vh.MatrixGame(GAMES["square"]), ouyang_xu(40)])
def test_out_of_budget(problem):
    result = vh.solve(problem, max_epochs=30)
    assert not result.converged and "Ran out of budget" in result.message and result.epochs < 40
    assert result.residual == problem.residual(**result.solution)


def test_a_tolerance_below_rounding_is_reported():
    result = vh.solve(vh.MatrixGame(1e15 * GAMES["square"][:9, :9]), tol=1e-9)
    assert not result.converged and "rounding" in result.message and result.gap < 1e3


@pytest.mark.parametrize("prox_x", [vh.prox.Box(-0.3, 0.3), lambda x, _: x.clamp(-0.3, 0.3)], ids=["compiled", "torch"])
def test_a_quadratic_program_agrees_with_cvxpy(prox_x):
    rng = np.random.default_rng(1)
    A, root, p, q = rng.normal(size=(4, 6)), rng.normal(size=(6, 6)), 3 * rng.normal(size=6), 0.1 * rng.random(4)
    P, x = root @ root.T / 6 + np.eye(6), cp.Variable(6)
    cp.Problem(cp.Minimize(cp.quad_form(x, P) / 2 + p @ x), [A @ x <= q, cp.abs(x) <= 0.3]).solve(solver=cp.CLARABEL)
    result = vh.solve(vh.QuadraticSaddle(A, P=P, p=p, q=q, prox_x=prox_x, prox_y=vh.prox.NonNegative()), tol=1e-7)
    assert result.converged
    np.testing.assert_allclose(result.solution["x"], x.value, atol=1e-5)


def test_a_game_module_is_solved_from_its_data():
    class Bilinear(vh.GameModule):
        def __init__(self):
            super().__init__()
            self.x, self.y = (nn.Parameter(torch.tensor([1.0, 0.0], dtype=torch.float64)) for _ in range(2))

        def players(self):
            return {"x": self.x, "y": self.y}

        def resolvents(self):
            return dict.fromkeys("xy", vh.prox.Simplex())

        def payoff(self, batch):
            return batch[0] @ self.x @ self.y

    noise = torch.randn(200, 2, 2, dtype=torch.float64)
    dataset, game = TensorDataset(torch.tensor([[3.0, 0.0], [0.0, 1.0]]) + noise - noise.mean(0)), Bilinear()
    short = vh.solve(Bilinear(), dataset, max_epochs=20)
    assert not short.converged and "budget" in short.message
    result = vh.solve(game, dataset, tol=1e-6)
    assert result.converged and torch.equal(result.solution["x"], game.x)
    np.testing.assert_allclose(result.solution["x"], [0.25, 0.75], atol=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: vh.MatrixGame([[1, float("nan")]]), r"A\[0, 1\] is nan"),
        (lambda: vh.MatrixGame([1, 2]), "Pass a matrix"),
        (lambda: vh.MatrixGame([[1, 2], [3]]), "equal length"),
        (lambda: vh.QuadraticSaddle([[1.0]], Q=[[-1.0]]), "not convex-concave"),
        (lambda: vh.QuadraticSaddle([[1.0, 2.0]], p=[1.0]), r"needs shape \(2,\)"),
        (lambda: vh.solve(np.eye(2)), r"solve\(MatrixGame\(A\)\)"),
        (lambda: vh.solve(vh.MatrixGame([[1]]), tol=0), "tol must"),
    ],
)
def test_bad_problems(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
