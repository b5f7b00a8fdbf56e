"""Each method against a plain NumPy transcript of the printed algorithm, on the same coins and batches."""

import math

import numpy as np
import pytest
import torch
from helpers import AffineSum

import torch_vrhalpern as vh
from torch_vrhalpern._runtime.coin import uniform

SEED = 7


def coin(step, probability):
    return uniform(SEED, step) < probability


def soft(u, step):
    return np.sign(u) * np.maximum(np.abs(u) - 0.1 * step, 0)


def start(size=4):
    u0 = np.linspace(-1, 2, size)
    return u0, torch.tensor(u0, requires_grad=True)


def draws(problem, b, importance, steps):
    rng = np.random.default_rng(0)
    q = rng.dirichlet(np.full(problem.n, 5.0)) if importance else np.full(problem.n, 1 / problem.n)
    return [(rows, 1 / (problem.n * q[rows])) for rows in rng.choice(problem.n, (steps, b), p=q)]


def assert_at(u, expected):
    np.testing.assert_allclose(u.detach().numpy(), expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("n", [1, 10, 49])
def test_algorithm_1(n):
    problem, L, b = AffineSum.random(n, 4, symmetric=1, identity=0.01), 9.0, math.ceil(math.sqrt(n))
    F, eta, rng = problem.F, 1 / (4 * L), np.random.default_rng(0)
    u0, u = start()
    optimizer = vh.VRHalpern([u], num_samples=n, lipschitz=L, prox=vh.prox.L1(0.1), seed=SEED)
    batches = [rng.choice(n, b, replace=False) for _ in range(82)]

    first = eta / (2 * (2 / 5))
    uk = soft(u0 - first * F(u0), first)
    estimate, g = F(uk), (u0 - first * F(u0) - uk) / first
    optimizer.step(problem.closure(u, batches[0]), problem.closure(u))
    for k in range(1, 80):
        assert_at(u, uk)
        optimizer.step(problem.closure(u, batches[k]), problem.closure(u))
        assert optimizer.residual == pytest.approx(np.linalg.norm(estimate + g), abs=1e-10)
        weight, p = 2 / (k + 4), 4 / (k + 5) if k <= math.sqrt(n) else 4 / (math.sqrt(n) + 5)
        moved = weight * u0 + (1 - weight) * uk - eta * estimate
        after, S = soft(moved, eta), batches[k + 1]
        estimate = F(after) if coin(k + 1, p) else estimate + F(after, S) - F(uk, S)
        uk, g = after, (moved - after) / eta
    assert 2 < optimizer.full_evaluations < 80


def vr_forb(u, A, sampled, resolvent, p, tau, batches, first_step):
    """Yields v_1, v_2, ... `sampled` is (n q_i)^-1 A_i."""
    v = w = w_before = u
    for k, batch in enumerate(batches):
        v_hat = (1 - p) * v + p * w
        v = resolvent(v_hat - tau * (A(w) - sampled(w_before, *batch) + sampled(v, *batch)), tau)
        w_before, w = w, v if coin(first_step + k + 1, p) else w
        yield v


SAMPLING = pytest.mark.parametrize(
    ("n", "b", "importance"), [(8, 1, False), (8, 1, True), (8, 3, True), (8, 8, False), (1, 1, False)]
)


@SAMPLING
def test_algorithm_3(n, b, importance):
    problem = AffineSum.random(n, 4, skew=1, identity=0.5)
    L, p, batches = problem.lipschitz, min(b / n, 0.5), draws(problem, b, importance, 100)
    u0, u = start()
    optimizer = vh.VRFoRB([u], num_samples=n, lipschitz=L, batch_size=b, prox=vh.prox.L1(0.1), seed=SEED)
    tau = math.sqrt(p * (1 - p)) / (2 * L)
    for batch, v in zip(batches, vr_forb(u0, problem.F, problem.F, soft, p, tau, batches, 0)):
        optimizer.step(problem.closure(u, *batch), problem.closure(u))
        assert_at(u, v)


@SAMPLING
def test_algorithm_2_and_its_output_step(n, b, importance):
    problem = AffineSum.random(n, 4, skew=1)
    L, p, F = problem.lipschitz, min(b / n, 0.5), problem.F
    eta = math.sqrt(1 / p) / L
    tau = math.sqrt(p * (1 - p)) / (2 * (eta * L + 1))
    u0, u = start()
    options = {"batch_size": b, "inner_steps": "proved", "prox": vh.prox.L1(0.1), "seed": SEED}
    optimizer = vh.InexactHalpern([u], num_samples=n, lipschitz=L, **options)

    def resolve(center, batches):
        def A(v, *batch):
            return eta * F(v, *batch) + v - center

        return list(vr_forb(center, A, A, lambda v, s: soft(v, s * eta), p, tau, batches, optimizer.steps))[-1]

    uk = u0
    for k in range(2):
        M = math.ceil(56 * max(1 / p, math.sqrt(1 / p) * (eta * L + 1)) * math.log(1.252 * (k + 2)))
        batches = draws(problem, b, importance, M)
        uk = u0 / (k + 2) + (1 - 1 / (k + 2)) * resolve(uk, batches)
        for batch in batches:
            optimizer.step(problem.closure(u, *batch), problem.closure(u))
        assert (optimizer.outer_step, optimizer.inner_step) == (k + 1, 0)
        assert_at(u, uk)

    if b == 1:
        batches = draws(problem, b, importance, math.ceil(42 * (1 / p + math.sqrt(1 / p)) * math.log(19 / p)))
        expected, before = resolve(uk, batches), optimizer.steps
        residual = optimizer.output_step((problem.closure(u, *batch) for batch in batches), problem.closure(u))
        assert_at(u, expected)
        assert optimizer.steps - before == len(batches)
        assert residual == pytest.approx(np.linalg.norm(uk - expected) / eta, rel=1e-4)  # the paper's proposition


def test_algorithm_2_in_the_middle_of_short_inner_loops():
    problem, p, eta, tau = AffineSum.random(4, 4, skew=1), 0.25, 0.3, 0.1
    u0, u = start()
    optimizer = vh.InexactHalpern([u], eta, num_samples=4, inner_steps=7, inner_lr=tau, seed=SEED)
    uk = u0
    for k in range(8):

        def A(v, *batch, center=uk):
            return eta * problem.F(v, *batch) + v - center

        batches = draws(problem, 1, True, 7)
        path = list(vr_forb(uk, A, A, lambda v, _: v, p, tau, batches, 7 * k))
        path[-1] = uk = u0 / (k + 2) + (1 - 1 / (k + 2)) * path[-1]
        for batch, v in zip(batches, path):
            optimizer.step(problem.closure(u, *batch), problem.closure(u))
            assert_at(u, v)


@pytest.mark.parametrize("kind", [vh.Extragradient, vh.ExtraAnchoredGradient])
def test_extragradient(kind):
    problem, eta = AffineSum.random(3, 4, skew=1), 0.03
    u0, u = start()
    optimizer, uk = kind([u], eta, prox=vh.prox.L1(0.1)), u0
    for k in range(30):
        base = uk + (u0 - uk) / (k + 2) if kind is vh.ExtraAnchoredGradient else uk
        uk = soft(base - eta * problem.F(soft(base - eta * problem.F(uk), eta)), eta)
        optimizer.step(full_closure=problem.closure(u))
        assert_at(u, uk)


def test_vr_extragradient():
    problem, p = AffineSum.random(5, 4, skew=1), 0.2
    F, tau = problem.F, 0.99 * math.sqrt(p) / problem.lipschitz
    z, u = start()
    optimizer, w = (
        vh.VRExtragradient([u], num_samples=5, lipschitz=problem.lipschitz, prox=vh.prox.L1(0.1), seed=SEED),
        z,
    )
    for k, batch in enumerate(draws(problem, 1, True, 60)):
        base = (1 - p) * z + p * w
        half = soft(base - tau * F(w), tau)
        z = soft(base - tau * (F(w) + F(half, *batch) - F(w, *batch)), tau)
        w = z if coin(k + 1, p) else w
        optimizer.step(problem.closure(u, *batch), problem.closure(u))
        assert_at(u, z)


@pytest.mark.parametrize(("every", "average"), [(1, False), (5, False), (5, True)])
def test_vr_halpern_adam(every, average):
    problem, lr = AffineSum.random(8, 4, skew=1, identity=1), 0.05
    uk, u = start()
    optimizer = vh.VRHalpernAdam([u], lr, variance_reduction=True, correction_every=every, average=average)
    anchor, previous, d, v, memory = uk, uk, 0, 0, 0.5
    for k, batch in enumerate(draws(problem, 2, False, 60), 1):
        g, beta = problem.F(uk, *batch), memory if k > 1 else 0
        if 0 < beta <= 0.5 and (k <= every or (k - 1) % every == 0):
            d = g = g + beta * (d - problem.F(previous, *batch))
        else:
            if k % 8 == 0:
                memory = np.clip(memory + 0.1 * (-g @ d / np.linalg.norm(g) / np.linalg.norm(d) - 0.2), 0, 0.9)
            d = (1 - beta) * g + beta * d
        v = 0.99 * v + 0.01 * g**2
        previous, uk = uk, uk + 15 / (k + 80) * (anchor - uk) - lr * d / (np.sqrt(v / (1 - 0.99**k)) + 1e-8)
        anchor = anchor + 21 / (k + 20) * (uk - anchor)
        optimizer.step(problem.closure(u, *batch))
        assert_at(u, anchor if average else uk)
        with optimizer.averaged():
            assert_at(u, anchor)
    assert optimizer.anchor_distance() == pytest.approx(np.linalg.norm(uk - anchor))


@pytest.mark.parametrize("kind", [vh.OptimisticAdam, vh.ExtraAdam])
def test_adam_baselines_against_torchs_own_steps(kind):
    problem = AffineSum.random(8, 4, skew=1, identity=1)
    uk, u = start()
    optimizer, probe = kind([u], 0.05, betas=(0.6, 0.9)), torch.zeros(4, dtype=torch.float64)
    adam, last = torch.optim.Adam([probe], 0.05, betas=(0.6, 0.9)), 0

    def adam_step(gradient):
        probe.zero_().grad = torch.from_numpy(gradient)
        adam.step()
        return probe.numpy().copy()

    for batch in draws(problem, 2, False, 20):
        step = adam_step(problem.F(uk, *batch))
        if kind is vh.ExtraAdam:
            uk = uk + adam_step(problem.F(uk + step, *batch))
        else:
            uk, last = uk + 2 * step - last, step
        optimizer.step(problem.closure(u, *batch))
        assert_at(u, uk)


def test_the_coin_is_uniform_and_differs_between_seeds():
    from scipy.stats import kstest

    first, second = (uniform(seed, np.arange(20_000, dtype=np.uint64)) for seed in (0, 1))
    assert kstest(first, "uniform").pvalue > 0.01
    assert abs(np.corrcoef([first[1:], first[:-1], second[1:]]) - np.eye(3)).max() < 0.03
    assert first[123] == uniform(0, 123)
