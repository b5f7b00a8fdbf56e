"""The theorems' bounds over seeds, the expected costs, and convergence where simpler methods fail."""

import math

import numpy as np
import pytest
import torch
from helpers import AffineSum

import torch_vrhalpern as vh


def path(problem, kind, seed, steps, batch_size=1, keep=lambda _: True, **options):
    u, rng, points = torch.zeros(len(problem.solution), dtype=torch.float64), np.random.default_rng(seed), []
    optimizer = kind([u], num_samples=problem.n, batch_size=batch_size, seed=seed, **options)
    while len(points) < steps:
        optimizer.step(problem.closure(u, rng.choice(problem.n, batch_size, replace=False)), problem.closure(u))
        if keep(optimizer):
            points.append(u.numpy().copy())
    return np.array(points), optimizer


def rms(vectors):
    """Over seeds, which come first."""
    return np.sqrt(np.square(vectors).sum(-1).mean(0))


def test_algorithm_1_meets_its_bound_at_its_expected_cost():
    problem, K = AffineSum.random(36, 6, symmetric=1), 300
    L = max(np.linalg.norm(M, 2) for M in problem.M)
    runs = [path(problem, vh.VRHalpern, seed, K, 6, lipschitz=L) for seed in range(12)]
    residuals = rms([[problem.F(u) for u in points] for points, _ in runs])
    bound = 16 * L * np.linalg.norm(problem.solution) / (np.arange(1, K + 1) + 4)
    assert (residuals <= bound).all()
    assert bound[-1] < residuals[0]  # so standing still would fail

    p = np.array([4 / (min(k, 6) + 5) for k in range(1, K - 1)])
    expected, deviation = 2 * 36 + (36 * p + 12 * (1 - p)).sum(), 24 * np.sqrt((p * (1 - p)).sum() / len(runs))
    assert abs(np.mean([optimizer.sample_evaluations for _, optimizer in runs]) - expected) < 3 * deviation


def test_vr_forb_converges_at_the_proved_linear_rate_for_three_evaluations_a_step():
    n, mu, K = 6, 1.0, 600
    problem = AffineSum.random(n, 4, skew=0.2, identity=mu)
    runs = [path(problem, vh.VRFoRB, seed, K, lipschitz=problem.lipschitz) for seed in range(8)]
    distances = rms([points - problem.solution for points, _ in runs])
    rate = 14 * max(n, math.sqrt(n) * problem.lipschitz / mu)
    bound = math.sqrt(6) * np.linalg.norm(problem.solution) * np.exp(-np.arange(1, K + 1) / rate)
    assert (distances <= bound).all()
    assert bound[-1] < 0.01 * distances[0]
    assert np.mean([optimizer.sample_evaluations for _, optimizer in runs]) / K == pytest.approx(3, rel=0.04)


def test_algorithm_2_meets_its_bound_with_the_proved_inner_count():
    problem, K = AffineSum.random(2, 2, skew=1), 14
    eta = math.sqrt(2) / problem.lipschitz
    options = {"keep": lambda o: o.inner_step == 0, "lipschitz": problem.lipschitz, "inner_steps": "proved"}
    points = np.array([path(problem, vh.InexactHalpern, seed, K, **options)[0] for seed in range(3)])
    inverse = np.linalg.inv(np.eye(2) + eta * problem.M.mean(0))
    P = rms(points - (points - eta * problem.c.mean(0)) @ inverse.T)
    bound = 7 * np.linalg.norm(problem.solution) / np.arange(1, K + 1)
    assert (bound >= P).all()
    assert bound[-1] < np.linalg.norm(inverse @ (eta * problem.c.mean(0)))  # so standing still would fail


def descent_ascent(problem, lr, steps=3000):
    u = np.zeros(len(problem.solution))
    for _ in range(steps):
        u = u - lr * problem.F(u)
    return np.linalg.norm(problem.F(u))


@pytest.mark.parametrize(("restart", "gain"), [(None, 0.1), ("adaptive", 1e-4)])
def test_algorithm_2_solves_a_bilinear_game_on_which_descent_ascent_diverges(restart, gain):
    rng = np.random.default_rng(0)
    B = np.eye(2) + 0.3 * rng.normal(size=(10, 2, 2))
    problem = AffineSum(np.block([[0 * B, B], [-B.transpose(0, 2, 1), 0 * B]]), rng.normal(size=(10, 4)))
    at_start = np.linalg.norm(problem.c.mean(0))
    assert descent_ascent(problem, 0.1) > 1e3 * at_start
    options = {"keep": lambda o: o.inner_step == 0, "lipschitz": problem.lipschitz, "restart": restart}
    points, optimizer = path(problem, vh.InexactHalpern, 0, 40, **options)
    assert np.linalg.norm(problem.F(points[-1])) < gain * at_start
    assert (optimizer.restarts > 0) == (restart is not None)


def cohypomonotone(rho=0.15):
    """<M u, u> = -rho |M u|^2, since M is a rotation by more than a right angle."""
    M = np.array([[-rho, math.sqrt(1 - rho**2)], [-math.sqrt(1 - rho**2), -rho]])
    return AffineSum(np.array([0.9 * M, 1.1 * M] * 2), np.random.default_rng(0).normal(size=(4, 2)) + 1)


def test_algorithm_2_solves_a_cohypomonotone_problem():
    problem = cohypomonotone()
    options = {"lipschitz": problem.lipschitz, "cohypomonotonicity": 0.15, "full_lipschitz": 1.0}
    points, _ = path(problem, vh.InexactHalpern, 0, 50, keep=lambda o: o.inner_step == 0, **options)
    assert np.linalg.norm(problem.F(points[-1])) < 0.05 * np.linalg.norm(problem.c.mean(0))
    assert descent_ascent(problem, 0.01) > 10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lr": 0.29}, "between 0.3 and 6.66"),
        ({"lr": 6.7}, "between 0.3 and 6.66"),
        ({"cohypomonotonicity": 0.71}, "No lr suits"),
        ({"prox": vh.prox.NonNegative()}, "G = 0"),
        ({"lipschitz": None, "lr": 1.0}, "Pass lipschitz"),
    ],
)
def test_the_condition_on_eta_is_checked(options, message):
    with pytest.raises(ValueError, match=message):
        vh.InexactHalpern(
            [torch.zeros(2)], **{"num_samples": 4, "lipschitz": 1.0, "cohypomonotonicity": 0.15} | options
        )


def test_the_default_eta_meets_the_condition_where_the_papers_would_not():
    optimizer = vh.InexactHalpern([torch.zeros(2)], num_samples=10_000, lipschitz=1.0, cohypomonotonicity=0.15)
    assert 0.3 < optimizer.param_groups[0]["lr"] < 1 / 0.15


def test_restarts_make_algorithm_1_linear_at_no_further_cost():
    problem = AffineSum.random(36, 6, symmetric=1)
    (plain, first), (restarted, second) = (
        path(problem, vh.VRHalpern, 0, 600, 6, lr=0.1, restart=restart) for restart in (None, "adaptive")
    )
    assert np.linalg.norm(problem.F(restarted[-1])) < 1e-2 * np.linalg.norm(problem.F(plain[-1]))
    assert first.sample_evaluations == second.sample_evaluations


@pytest.mark.parametrize("kind", [vh.VRHalpernAdam, vh.OptimisticAdam, vh.ExtraAdam])
@pytest.mark.parametrize(("prox", "expected"), [(vh.prox.Simplex(), [0.5, 0.5]), (vh.prox.L1(1.0), [0.5, 0.0])])
def test_a_preconditioner_does_not_move_the_constrained_solution(kind, prox, expected):
    # The gradient is far from zero at both solutions, and of unequal size in the two coordinates.
    u, curvature = torch.tensor([0.9, 0.1], dtype=torch.float64), torch.tensor([10.0, 1.0], dtype=torch.float64)
    target = torch.tensor([0.6, 1.5] if isinstance(prox, vh.prox.Simplex) else [0.6, 0.2], dtype=torch.float64)
    optimizer = kind([u], 0.01, prox=prox)

    def closure():
        u.grad = curvature * (u - target)

    for _ in range(600):
        optimizer.step(closure)
    np.testing.assert_allclose(u, expected, atol=1e-3)
    assert optimizer.residual < 0.02
