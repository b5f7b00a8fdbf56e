"""`solve` with its defaults against SLSQP and CVXPY, on small problems from Cooper's tutorials and from textbooks.

python -m benchmarks.convex.textbook
"""

import statistics
import time
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import threadpoolctl
import torch
from scipy import optimize, special
from sklearn import datasets
from torch import nn

from benchmarks.common import publish, table
from benchmarks.convex.problems import multinomial
from torch_vrhalpern import GameModule, QuadraticSaddle, prox, solve


class Problem(NamedTuple):
    """Attributes:
    ours: solves it, and returns the result and the point as the peers have it.
    program: from a vector of variables to CVXPY's objective and constraints.
    slsqp: the arguments of SciPy's `minimize`, with exact gradients, if the problem is smooth.
    """

    size: int
    ours: Callable
    program: Callable
    slsqp: dict | None = None


def saddle(A, **terms):
    result = solve(QuadraticSaddle(A, **terms), progress=False)
    return result, result.solution["x"].numpy()


def linear(kind, A, b):
    """SciPy's form of A z = b, or of A z <= b."""
    return {"type": kind, "fun": lambda z: b - A @ z, "jac": lambda z: -A}


class Linear(GameModule):
    """The resolvent covers the weights, and not the intercepts."""

    def __init__(self, features, outputs, loss, resolvent):
        super().__init__()
        self.model, self.loss, self.resolvent = nn.Linear(features, outputs, dtype=torch.float64), loss, resolvent
        for param in self.parameters():
            nn.init.zeros_(param)

    def players(self):
        return {"model": self.model}

    def resolvents(self):
        return {"model.weight": self.resolvent} if self.resolvent else {}

    def losses(self, batch):
        return {"model": self.loss(self.model(batch[0]), batch[1])}


def fitted(x, y, loss, resolvent=None, outputs=1):
    result = solve(Linear(x.shape[1], outputs, loss, resolvent), (x, y), progress=False)
    return result, torch.cat([value.flatten() for value in result.solution.values()]).numpy()


class Die(GameModule):
    def __init__(self):
        super().__init__()
        self.shares, self.multiplier = (nn.Parameter(torch.zeros(size, dtype=torch.float64)) for size in (6, ()))
        self.faces = torch.arange(1.0, 7.0, dtype=torch.float64)

    def players(self):
        return {"shares": self.shares, "multiplier": self.multiplier}

    def resolvents(self):
        return {"shares": prox.Simplex()}

    def payoff(self, batch):
        return self.shares @ self.shares.log() + self.multiplier * (self.shares @ self.faces - 4.5)


def die():
    rows, totals = np.array([np.ones(6), np.arange(1, 7)]), np.array([1, 4.5])

    def ours():
        result = solve(Die(), progress=False)
        return result, result.solution["shares"].numpy()

    slsqp = {"fun": lambda z: (z @ np.log(z), np.log(z) + 1), "x0": np.full(6, 1 / 6), "bounds": [(1e-12, 1)] * 6}
    slsqp["constraints"] = linear("eq", rows, totals)
    return Problem(6, ours, lambda z: (-cp.sum(cp.entr(z)), [rows @ z == totals]), slsqp)


def least_norm():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(100, 500)), rng.normal(size=100)
    slsqp = {"fun": lambda z: (z @ z, 2 * z), "x0": np.zeros(500), "constraints": linear("eq", A, b)}
    return Problem(
        500, lambda: saddle(A, prox_x=prox.SquaredL2(2), q=b), lambda z: (cp.sum_squares(z), [A @ z == b]), slsqp
    )


def bounded_classifier():
    x, y = datasets.load_digits(return_X_y=True)
    x, labels = x / 16, np.eye(10)[y]

    def program(z):
        scores = x @ cp.reshape(z[:640], (10, 64), "C").T + np.ones((len(x), 1)) @ cp.reshape(z[640:], (1, 10), "C")
        losses = cp.log_sum_exp(scores, axis=1) - cp.sum(cp.multiply(labels, scores), axis=1)
        return cp.mean(losses), [cp.norm(z[:640]) <= 5]

    def loss(z):
        logs = special.log_softmax(x @ z[:640].reshape(10, 64).T + z[640:], 1)
        errors = (np.exp(logs) - labels) / len(x)
        return -(labels * logs).sum() / len(x), np.r_[(errors.T @ x).ravel(), errors.sum(0)]

    ball = {"type": "ineq", "fun": lambda z: 25 - z[:640] @ z[:640], "jac": lambda z: np.r_[-2 * z[:640], np.zeros(10)]}
    slsqp = {"fun": loss, "x0": np.zeros(650), "constraints": ball}
    return Problem(650, lambda: fitted(x, y, multinomial, prox.L2Ball(5), outputs=10), program, slsqp)


def portfolio():
    rng = np.random.default_rng(0)
    factors, returns = 0.1 * rng.normal(size=(50, 5)), rng.uniform(0, 0.2, 50)
    risk = factors @ factors.T + np.diag(rng.uniform(0.01, 0.05, 50))

    def ours():
        return saddle(-returns[None], P=2 * risk, q=[-0.15], prox_x=prox.Simplex(), prox_y=prox.NonNegative())

    slsqp = {"fun": lambda z: (z @ risk @ z, 2 * risk @ z), "x0": np.full(50, 0.02), "bounds": [(0, None)] * 50}
    slsqp["constraints"] = [linear("eq", np.ones((1, 50)), 1), linear("ineq", -returns[None], -0.15)]
    return Problem(50, ours, lambda z: (cp.quad_form(z, risk), [z >= 0, cp.sum(z) == 1, returns @ z >= 0.15]), slsqp)


def diet():
    rng = np.random.default_rng(0)
    contents, needs, costs = rng.exponential(size=(20, 80)) ** 2, rng.uniform(5, 50, 20), rng.uniform(1, 5, 80)

    def ours():
        return saddle(-contents, p=costs, q=-needs, prox_x=prox.NonNegative(), prox_y=prox.NonNegative())

    slsqp = {"fun": lambda z: (costs @ z, costs), "x0": np.zeros(80), "bounds": [(0, None)] * 80}
    slsqp["constraints"] = linear("ineq", -contents, -needs)
    return Problem(80, ours, lambda z: (costs @ z, [z >= 0, contents @ z >= needs]), slsqp)


def diabetes(loss, peers_loss, weight=0.0):
    x, y = datasets.load_diabetes(return_X_y=True, scaled=False)

    def ours():
        return fitted(x, y, lambda scores, y: loss(y - scores[:, 0]), prox.L1(weight) if weight else None)

    def program(z):
        mean = cp.mean(peers_loss(y - x @ z[:10] - z[10]))
        return mean + weight * cp.norm1(z[:10]) if weight else mean, []

    return Problem(11, ours, program)


def hinge():
    x, y = datasets.load_breast_cancer(return_X_y=True)
    y = 2.0 * y - 1

    def program(z):
        return cp.mean(cp.pos(1 - cp.multiply(y, x @ z[:30] + z[30]))) + 5e-4 * cp.sum_squares(z[:30]), []

    return Problem(31, lambda: fitted(x, y, lambda s, y: (1 - y * s[:, 0]).relu(), prox.SquaredL2(1e-3)), program)


PROBLEMS = {
    "A die of most entropy (Cooper)": die,
    "Least norm, 100 equations (Cooper)": least_norm,
    "Digits, with weights in a ball (after Cooper)": bounded_classifier,
    "Markowitz's portfolio": portfolio,
    "A diet, 20 nutrients": diet,
    "Lasso with an intercept, diabetes": lambda: diabetes(torch.square, cp.square, weight=10.0),
    "Absolute error, diabetes": lambda: diabetes(torch.abs, cp.abs),
    "0.9-quantile, diabetes": lambda: diabetes(
        lambda e: torch.maximum(0.9 * e, -0.1 * e), lambda e: cp.pos(e) - e / 10
    ),
    "Hinge loss, breast cancer": hinge,
}


def timed(function):
    """The median of five runs after a first, or one run if it is slow."""
    seconds = []
    while len(seconds) < 6 and sum(seconds) < 5:
        start = time.perf_counter()
        found = function()
        seconds.append(time.perf_counter() - start)
    return found, statistics.median(seconds[1:] or seconds)


def row(name, problem):
    def by_cvxpy(**tolerances):
        objective, limits = problem.program(cp.Variable(problem.size))
        return cp.Problem(cp.Minimize(objective), limits).solve(cp.CLARABEL, **tolerances)

    def error(point):
        variables = cp.Variable(problem.size, value=point)
        objective, limits = problem.program(variables)
        return max([abs(objective.value / optimum - 1), *(np.max(limit.violation()) for limit in limits)])

    ((result, point), ours), (optimum, cvxpy) = timed(problem.ours), timed(by_cvxpy)
    assert result.converged, result.message
    if cvxpy < 1:  # its default tolerance is absolute
        optimum = by_cvxpy(tol_gap_abs=1e-12, tol_gap_rel=1e-10)
    slsqp = None
    for ftol in 10.0 ** -np.arange(6, 15) if problem.slsqp else ():
        settings = problem.slsqp | {"jac": True, "method": "SLSQP", "options": {"ftol": ftol, "maxiter": 10_000}}
        found, slsqp = timed(lambda settings=settings: optimize.minimize(**settings))
        if error(found.x) <= 1e-7:
            break
    times = ["" if seconds is None else f"{1e3 * seconds:,.1f}" for seconds in (ours, slsqp, cvxpy)]
    return [name, problem.size, *times, f"**{ours / min(cvxpy, slsqp or cvxpy):.2g}**", f"{error(point):.0e}"]


if __name__ == "__main__":
    torch.set_num_threads(1)
    threadpoolctl.threadpool_limits(1)
    header = ["Problem", "Unknowns", "`solve`, ms", "SLSQP", "CVXPY", "Ours over the faster", "Our error"]
    publish("convex-textbook", table(header, [row(name, build()) for name, build in PROBLEMS.items()]))
