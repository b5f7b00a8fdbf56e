"""VRHalpernCurvature in a user's own loop, against its printed formula, Newton's method and CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import AffineSum, Loop, assert_same, flat
from torch import nn

import torch_vrhalpern as vh


def metric_of(optimizer, param):
    """M, from the stored state."""
    scale, basis, values = (optimizer.state[param][name].numpy() for name in ("scale", "basis", "eigenvalues"))
    inner = (basis * (values - values[-1])) @ basis.T + values[-1] * np.eye(len(basis))
    return scale[:, None] * inner * scale


def run(optimizer, closure, full, tol=1e-8, most=3000):
    while not optimizer.converged:
        optimizer.step(closure and closure(), full, tol=tol)
        assert optimizer.steps < most


def quadratic(size, decades, seed=0):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(2 * size, size)) * np.logspace(0, decades, size)
    return torch.tensor(root.T @ root / size), torch.tensor(root.T @ rng.normal(size=2 * size))


def test_one_player_takes_newtons_step():
    (H, b), u = quadratic(8, 4), nn.Parameter(torch.zeros(8).double())
    optimizer = vh.VRHalpernCurvature([u], num_samples=1)
    optimizer.step(None, lambda: (u @ H @ u / 2 - b @ u).backward())
    np.testing.assert_allclose(metric_of(optimizer, u) / H.numpy(), 1, rtol=0.02)
    torch.testing.assert_close(u.detach(), torch.linalg.solve(H, b), rtol=0.02, atol=0)


def test_each_step_follows_the_printed_formula():
    """The step sizes, refreshes and restarts are the optimizer's own. The estimate and the update are recomputed."""
    problem, rng = AffineSum.random(400, 8, symmetric=0.01, skew=1.0), np.random.default_rng(0)
    x, y = (torch.zeros(4).double() for _ in range(2))
    groups = [{"params": [x], "player": "x"}, {"params": [y], "player": "y"}]
    problem.M[:, :4, :4] *= 0.01
    optimizer = vh.VRHalpernCurvature(groups, num_samples=400, batch_size=100, dense_up_to=0, rank=1)

    def closure(rows):
        def evaluate():
            x.grad, y.grad = torch.from_numpy(problem.F(np.r_[x, y], rows)).split(4)

        return evaluate

    def stored(name):
        return np.r_[optimizer.state[x][name], optimizer.state[y][name]]

    def controls():
        return optimizer.param_groups[0]["controls"]

    optimizer.step(closure(slice(100)), closure(slice(None)))
    seen = set()
    for _ in range(250):
        rows, u, earlier, d = rng.choice(400, 100), np.r_[x, y], stored("previous"), stored("estimate")
        before, last_step = controls(), optimizer.step_size
        optimizer.step(closure(rows), closure(slice(None)))
        if not np.array_equal(stored("previous"), u) or controls()["rebuilds"]["count"] > before["rebuilds"]["count"]:
            continue  # a move that was taken back, or a new metric
        change, k = problem.F(u, rows) - problem.F(earlier, rows), optimizer.param_groups[0]["progress"]["k"] - 1
        if k == 0:
            continue  # a restart
        if optimizer.residual_is_exact and not before["refreshes"]["pairs"]:
            change = problem.F(u) - d
        d = problem.F(u) if optimizer.residual_is_exact else d + change
        pull = 1 / (k + 2) if controls()["restarts"]["pulling"] else 0
        force = optimizer.step_size * d + (1 - pull) * last_step * change
        move = np.r_[
            np.linalg.solve(metric_of(optimizer, x), force[:4]), np.linalg.solve(metric_of(optimizer, y), force[4:])
        ]
        np.testing.assert_allclose(np.r_[x, y], pull * stored("anchor") + (1 - pull) * u - move, rtol=0, atol=1e-9)
        seen |= {"refresh" if optimizer.residual_is_exact else "pair", "pull" if pull else "no pull"}
    assert seen == {"refresh", "pair", "pull", "no pull"}


def project_by_hand(tensor, _):
    return torch.from_numpy(np.clip(tensor.detach().numpy(), -0.05, 0.1))


@pytest.mark.parametrize("options", [{}, {"dense_up_to": 0, "rank": 4}], ids=["dense", "low rank"])
@pytest.mark.parametrize(
    ("prox", "penalty", "limits"),
    [
        (vh.prox.NonNegative(), lambda z: 0, lambda z: [z >= 0]),
        (vh.prox.Simplex(), lambda z: 0, lambda z: [z >= 0, cp.sum(z) == 1]),
        (vh.prox.L1(3.0), lambda z: 3 * cp.norm1(z), lambda z: []),
        (vh.prox.SquaredL2(3.0), lambda z: 1.5 * cp.sum_squares(z), lambda z: []),
        (vh.prox.L1Ball(0.5), lambda z: 0, lambda z: [cp.norm1(z) <= 0.5]),
        (vh.prox.L2Ball(0.2), lambda z: 0, lambda z: [cp.norm(z) <= 0.2]),
        (project_by_hand, lambda z: 0, lambda z: [z >= -0.05, z <= 0.1]),
    ],
)
def test_resolvents_in_the_metric_reach_the_constrained_optimum(prox, penalty, limits, options):
    (H, b), u, z = quadratic(10, 1), nn.Parameter(torch.zeros(10).double()), cp.Variable(10)
    run(
        vh.VRHalpernCurvature([u], num_samples=1, prox=prox, **options),
        None,
        lambda: (u @ H @ u / 2 - b @ u).backward(),
    )
    objective = cp.quad_form(z, H.numpy()) / 2 - b.numpy() @ z + penalty(z)
    cp.Problem(cp.Minimize(objective), limits(z)).solve(solver=cp.CLARABEL)
    np.testing.assert_allclose(u.detach(), z.value, atol=2e-5)


def test_a_badly_scaled_bilinear_game_needs_no_step_size():
    rng = np.random.default_rng(0)
    A = torch.tensor(rng.normal(size=(6, 6)) * np.logspace(-2, 2, 6) * np.logspace(-1, 1, 6)[:, None])
    x, y = (nn.Parameter(torch.zeros(6).double()) for _ in range(2))
    optimizer = vh.VRHalpernCurvature([{"params": [x]}, {"params": [y], "maximize": True}], num_samples=1)
    run(optimizer, None, lambda: ((y - 2) @ A @ (x - 1)).backward())
    np.testing.assert_allclose(np.r_[x.detach(), y.detach() / 2], 1, atol=1e-4)
    assert not optimizer.found_non_monotone


def test_a_move_into_infinite_losses_is_taken_back():
    u, infinite = nn.Parameter(torch.tensor([-12.0], dtype=torch.float64)), []

    def full():
        loss = (u.exp() - 3 * u).sum()
        infinite.append(loss.isinf())
        loss.backward()

    run(vh.VRHalpernCurvature([u], num_samples=1), None, full)
    assert any(infinite) and u.item() == pytest.approx(np.log(3))


@pytest.mark.parametrize("steps", [0, 5])
def test_bad_data_changes_nothing(steps):
    loop = Loop("VRHalpernCurvature").run(steps)
    before, loop.x[7] = loop.snapshot(), float("nan")
    with pytest.raises(vh.NonFiniteError, match="nothing was changed"):
        loop.optimizer.step(None, lambda: loop.backward(slice(None)))
    assert_same(loop.snapshot(), before)


def test_after_an_edit_it_starts_again_from_there():
    edited, fresh = Loop("VRHalpernCurvature").run(9), Loop("VRHalpernCurvature")
    edited.model.load_state_dict(fresh.model.state_dict())
    torch.testing.assert_close(flat(edited.run(1).model), flat(fresh.run(1).model))


def test_memory_is_linear_in_the_parameters_past_the_dense_size():
    u, scales = nn.Parameter(torch.zeros(5000).double()), torch.logspace(-2, 2, 5000).double()
    optimizer = vh.VRHalpernCurvature([u], num_samples=1, rank=5)
    run(optimizer, None, lambda: ((scales * u - 1).square().sum() + u.mean() ** 2).backward(), tol=1e-6, most=300)
    assert sum(value.numel() for value in optimizer.state[u].values()) <= (5 + 8) * 5000
