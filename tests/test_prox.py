import cvxpy as cp
import numpy as np
import pytest
import torch

from torch_vrhalpern import prox

# Each resolvent with its function: a penalty and constraints, in CVXPY's terms.
CASES = [
    (prox.Simplex(), lambda z: (0, [z >= 0, cp.sum(z) == 1])),
    (prox.Box(-0.5, 1.0), lambda z: (0, [z >= -0.5, z <= 1])),
    (prox.NonNegative(), lambda z: (0, [z >= 0])),
    (prox.L2Ball(1.5), lambda z: (0, [cp.norm2(z) <= 1.5])),
    (prox.L1Ball(1.5), lambda z: (0, [cp.norm1(z) <= 1.5])),
    (prox.L1(0.7), lambda z: (0.7 * cp.norm1(z), [])),
    (prox.SquaredL2(0.7), lambda z: (0.35 * cp.sum_squares(z), [])),
]
each_resolvent = pytest.mark.parametrize(("resolvent", "function"), CASES, ids=[repr(case[0]) for case in CASES])


@each_resolvent
def test_is_firmly_nonexpansive(resolvent, function):
    for scale in np.geomspace(0.01, 100, 200):
        u, v = scale * torch.randn(2, 2, 3, dtype=torch.float64)
        moved = resolvent(u, 0.8) - resolvent(v, 0.8)
        assert moved.square().sum() <= (moved * (u - v)).sum() + 1e-12 * max(1, scale**2)


@each_resolvent
@pytest.mark.parametrize("scale", [0.1, 3.0])
def test_solves_its_own_minimisation(resolvent, function, scale):
    u, z = scale * torch.randn(2, 3, dtype=torch.float64), cp.Variable(6)
    before, (penalty, constraints) = u.clone(), function(z)
    problem = cp.Problem(cp.Minimize(0.8 * penalty + cp.sum_squares(z - u.flatten().numpy()) / 2), constraints)
    problem.solve(solver=cp.CLARABEL)
    z.value = resolvent(u, 0.8).flatten().numpy()
    assert problem.objective.value <= problem.solution.opt_val + 1e-7
    assert all(np.max(constraint.violation()) < 1e-12 for constraint in constraints)
    assert torch.equal(u, before)


@each_resolvent
@pytest.mark.parametrize("shape", [(), (0,), (1,)])
def test_keeps_odd_shapes_and_dtypes(resolvent, function, shape):
    result = resolvent(torch.zeros(shape, dtype=torch.bfloat16), 1.0)
    assert (result.shape, result.dtype) == (shape, torch.bfloat16)
    assert result.isfinite().all()


def test_the_simplex_survives_a_huge_offset():
    assert prox.Simplex()(torch.tensor([1e20, 1e20, 0.0]), 1.0).tolist() == [0.5, 0.5, 0.0]


@pytest.mark.parametrize("build", [lambda: prox.Box(1, 0), lambda: prox.L2Ball(0), lambda: prox.L1(-1)])
def test_bad_settings_are_refused(build):
    with pytest.raises(ValueError, match=r"low <= high|must be"):
        build()
