"""solve() on a QuadraticSaddle."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer

import torch_vrhalpern as vh
from torch_vrhalpern import prox

# Each resolvent, with its penalty and constraints in CVXPY.
RESOLVENTS = {
    "none": (None, lambda z: (0, [])),
    "non-negative": (prox.NonNegative(), lambda z: (0, [z >= 0])),
    "box": (prox.Box(-1, 2), lambda z: (0, [z >= -1, z <= 2])),
    "simplex": (prox.Simplex(), lambda z: (0, [z >= 0, cp.sum(z) == 1])),
    "l1": (prox.L1(0.3), lambda z: (0.3 * cp.norm1(z), [])),
    "l1 ball": (prox.L1Ball(2), lambda z: (0, [cp.norm1(z) <= 2])),
    "ridge": (prox.SquaredL2(0.1), lambda z: (0.05 * cp.sum_squares(z), [])),
    "l2 ball": (prox.L2Ball(1), lambda z: (0, [cp.norm(z) <= 1])),
}


def loss_and_best_reply(name, hessian, linear, point):
    z = cp.Variable(len(point))
    penalty, limits = RESOLVENTS[name][1](z)
    objective = linear @ z + penalty + (0 if hessian is None else cp.quad_form(z, cp.psd_wrap(hessian)) / 2)
    best = cp.Problem(cp.Minimize(objective), limits).solve(cp.CLARABEL)
    z.value = point
    return objective.value, best


@pytest.mark.parametrize("names", list(itertools.product(RESOLVENTS, repeat=2))[::3], ids=str)
def test_neither_player_can_gain_in_badly_scaled_problems(names):
    rng = np.random.default_rng([list(RESOLVENTS).index(name) for name in names])
    units = [10 ** rng.uniform(-1.5, 1.5, rng.integers(4, 20)) for _ in names]

    def hessian(name, unit):
        root = rng.normal(size=(len(unit), len(unit))) * np.logspace(0, -2, len(unit)) * unit[:, None]
        choices = [root @ root.T, np.diag(unit**2)] + [None] * (name not in ("none", "non-negative", "l1"))
        return choices[rng.integers(len(choices))]

    A = rng.normal(size=(len(units[1]), len(units[0]))) * units[0] * units[1][:, None]
    (P, Q), (p, q) = map(hessian, names, units), (unit * rng.normal(size=len(unit)) for unit in units)
    prox_x, prox_y = (RESOLVENTS[name][0] for name in names)
    result = vh.solve(vh.QuadraticSaddle(A, P=P, p=p, Q=Q, q=q, prox_x=prox_x, prox_y=prox_y), tol=1e-7)
    x, y = (part.numpy() for part in result.solution.values())
    assert result.converged and result.epochs < 1500
    for loss, best in loss_and_best_reply(names[0], P, p + y @ A, x), loss_and_best_reply(names[1], Q, q - A @ x, y):
        assert loss == pytest.approx(best, rel=1e-5, abs=1e-5)


def test_a_support_vector_machine_in_raw_units():
    x, y = load_breast_cancer(return_X_y=True)
    margins, n, w = (2 * y[:, None] - 1) * np.c_[x, np.ones(len(x))], len(x), cp.Variable(31)
    problem = vh.QuadraticSaddle(-margins / n, P=1e-3 * np.eye(31), q=np.full(n, -1 / n), prox_y=prox.Box(0, 1))
    objective = 5e-4 * cp.sum_squares(w) + cp.mean(cp.pos(1 - margins @ w))
    result, optimum = vh.solve(problem), cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL)
    w.value = result.solution["x"].numpy()
    assert result.converged and result.epochs < 1000 and objective.value == pytest.approx(optimum, abs=1e-6)


def test_an_easy_problem_needs_no_finish():
    A = np.random.default_rng(0).normal(size=(400, 400)) / 40
    result = vh.solve(vh.QuadraticSaddle(A, P=np.eye(400), Q=np.eye(400), p=np.ones(400)))
    assert result.method == "scaled, restarted Halpern"
    np.testing.assert_allclose(result.solution["x"], np.linalg.solve(np.eye(400) + A.T @ A, -np.ones(400)), atol=1e-5)


@pytest.mark.parametrize(
    ("problem", "player"),
    [
        (vh.QuadraticSaddle([[1, 0], [-1, 0]], P=np.eye(2), q=[-1, -1], prox_y=prox.NonNegative()), "y"),
        (vh.QuadraticSaddle([[1, 1], [1, 1]], P=np.eye(2), q=[0, 1]), "y"),
        (vh.QuadraticSaddle([[1, 0]], q=[-3], prox_x=prox.L2Ball(), prox_y=prox.NonNegative()), "y"),
        (vh.QuadraticSaddle([[1, 0]], p=[0, 1], q=[1], prox_y=prox.NonNegative()), "x"),
    ],
    ids=["inequalities", "equalities", "outside a ball", "unbounded"],
)
def test_a_problem_without_a_solution_ends_soon(problem, player):
    result = vh.solve(problem)
    assert not result.converged and result.epochs < 1000 and f"player {player!r} ran off" in result.message
    assert ("unbounded" in result.message, "infeasible" in result.message) == (player == "x", player == "y")


def test_a_tolerance_below_rounding_ends_soon():
    result = vh.solve(vh.problems.ouyang_xu(30), tol=1e-18)
    assert "rounding" in result.message and result.residual < 1e-12 and result.epochs < 5000
