"""VRHalpern with neither lr nor lipschitz, against other libraries' solutions."""

import numpy as np
import pytest
import scipy.optimize
import torch
from game_helpers import Regression, Saddle, batches, least_squares, rows, solved
from helpers import AffineSum, Loop, assert_same, flat
from sklearn.linear_model import Lasso, PoissonRegressor
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_vrhalpern as vh
from torch_vrhalpern import prox
from torch_vrhalpern.optim._parts import mixing


def assert_near(param, expected, tolerance=1e-6):
    torch.testing.assert_close(param.detach().double(), torch.as_tensor(expected), rtol=0, atol=tolerance)


@pytest.mark.parametrize("batch_size", [8, 32, 100, 512])
@pytest.mark.parametrize("build", [Regression, Saddle, lambda: Saddle(curvature=0.0)], ids=["loss", "game", "bilinear"])
def test_it_finds_the_least_squares_solution(build, batch_size):
    game = build()
    result, optimizer = solved(game, batches(batch_size=batch_size))
    assert result.converged and not optimizer.found_non_monotone
    assert_near(game.w, least_squares(*rows()))


def test_penalties_and_constraints():
    x, y = rows()
    lasso, held = Regression(resolvent=prox.L1(0.5)), Regression(resolvent=prox.NonNegative())
    assert solved(lasso, batches())[0].converged and solved(held, batches())[0].converged
    expected = Lasso(0.5, fit_intercept=False, tol=1e-14, max_iter=10**5).fit(x, y).coef_
    assert_near(lasso.w, expected)
    assert (lasso.w == 0).tolist() == (expected == 0).tolist() and (expected == 0).any()
    assert_near(held.w, scipy.optimize.nnls(x, y)[0])


def test_a_matrix_game_on_simplices():
    class Matrix(Saddle):
        def payoff(self, batch):
            return (batch[0] @ self.w) * (batch[1] @ self.v)

        def resolvents(self):
            return dict.fromkeys("wv", prox.Simplex())

    a, game = rows()[0], Matrix()
    b = a.roll(1, 1) - a.roll(-1, 1)
    assert solved(game, batches(a, b))[0].converged
    assert vh.MatrixGame(b.T @ a / len(a)).gap(game.w.detach(), game.v.detach()) < 1e-8


def test_a_loss_that_overflows_beyond_a_long_step():
    x = rows()[0]
    counts = torch.poisson((x @ torch.linspace(-0.5, 0.8, 6).double()).exp())
    game = Regression(lambda scores, y: scores.exp() - y * scores)
    assert solved(game, batches(1000 * x, counts), tol=1e-6)[0].converged
    peer = PoissonRegressor(alpha=0, fit_intercept=False, solver="newton-cholesky", tol=1e-12).fit(x, counts)
    assert_near(1000 * game.w, peer.coef_)


def test_nan_in_the_data_is_an_error_that_changes_nothing():
    game, (x, y) = Regression(), rows()
    optimizer, full = vh.VRHalpern(game.param_groups()), game.full_closure(batches())
    optimizer.step(game.closure((x[:32], y[:32])), full)
    before = flat(game), optimizer.steps
    with pytest.raises(vh.NonFiniteError, match="Check the data for NaN"):
        optimizer.step(game.closure((x[:32], y[:32] * torch.nan)), full)
    assert_same((flat(game), optimizer.steps), before)


@pytest.mark.parametrize("scale", [2.0**-40, 2.0**40])
def test_the_scale_of_the_loss_changes_nothing(scale):
    def run(factor):
        torch.manual_seed(0)
        game = Regression(lambda scores, y: factor * (scores - y) ** 2)
        return solved(game, batches(), tol=1e-6 * factor)[0].passes, flat(game)

    torch.testing.assert_close(run(scale), run(1.0), rtol=0, atol=1e-10)


def test_float32_sorted_rows_and_importance_sampling():
    x, y = rows()
    sampler = vh.ImportanceSampler(x.square().sum(1), 16)
    for game, loader, tol in [
        (Saddle(dtype=torch.float32), batches(x.float(), y.float()), 1e-5),
        (Saddle(), batches(x[y.argsort()], y.sort().values, shuffle=False), 1e-9),
        (Saddle(), DataLoader(TensorDataset(x, y), batch_sampler=sampler), 1e-9),
    ]:
        assert solved(game, loader, tol)[0].converged
        assert_near(game.w, least_squares(x, y), 1000 * tol)


def test_plain_closures_on_one_tensor_that_circles():
    problem, rng = AffineSum.random(200, 8, skew=1.0, identity=0.01), np.random.default_rng(0)
    u = torch.zeros(8, dtype=torch.float64)
    with pytest.raises(TypeError, match="Build it with num_samples="):
        vh.VRHalpern([u]).step(problem.closure(u), problem.closure(u))
    optimizer = vh.VRHalpern([u], num_samples=200)
    while not optimizer.converged and optimizer.passes < 500:
        optimizer.step(problem.closure(u, rng.integers(200, size=15)), problem.closure(u), tol=1e-9)
    assert_near(u, problem.solution)
    assert optimizer.residual == pytest.approx(np.linalg.norm(problem.F(u.numpy())))


def test_maximize_is_the_same_as_the_negated_loss():
    def run(sign):
        torch.manual_seed(0)
        game = Regression(lambda scores, y: sign * (scores - y) ** 2, prox.L1(0.3))
        vh.fit(game, vh.VRHalpern(game.param_groups(), maximize=sign < 0), batches(), 3, progress=False)
        return flat(game)

    assert_same(run(-1), run(1))


def test_a_resumed_fit_is_exact_although_it_begins_on_a_short_batch():
    def run(folder, **limit):
        torch.manual_seed(0)
        game = Saddle()
        optimizer = vh.VRHalpern(game.param_groups())
        result = vh.fit(game, optimizer, batches(batch_size=50), None, folder, resume=True, progress=False, **limit)
        return result, flat(game)

    stopped, _ = run("parts", max_evaluations=lambda steps, _: 1 if steps == 21 else 10**9)
    assert stopped.steps % 11 == 10
    (parts, ending), (whole, expected) = run("parts", passes=30), run("whole", passes=30)
    assert_same(ending, expected)
    assert {point._replace(seconds=0) for point in whole.history} <= {p._replace(seconds=0) for p in parts.history}


@pytest.mark.parametrize(
    ("game", "columns", "cause", "words"),
    [
        (lambda: Saddle(dtype=torch.float32), rows(dtype=torch.float32), "rounding", "float64"),
        (
            lambda: Regression(lambda scores, y: (scores - y + torch.randn(len(y))) ** 2),
            rows(),
            "not monotone",
            "Check the signs",
        ),
        (lambda: Regression(size=60), (rows(size=60)[0] * torch.logspace(-4, 4, 60), rows()[1]), "ill-cond", "solve()"),
        (lambda: Regression(lambda scores, y: (scores - y).abs()), rows(), "ill-cond", "kink"),
    ],
)
def test_a_stall_ends_a_run_without_a_limit_and_names_its_cause(game, columns, cause, words, caplog):
    result, optimizer = solved(game(), batches(*columns), tol=1e-12, passes=None, epochs=None, log_dir="run")
    assert not result.converged and optimizer.stall.cause.startswith(cause)
    assert caplog.text.count(words) == 1 and result.logger.diagnose().message == optimizer.stall.message


def test_a_stationary_point_of_a_game_with_a_wrong_sign_is_pointed_out(caplog):
    result, optimizer = solved(Saddle(curvature=-1.0), batches(), log_dir="run")
    assert result.converged and optimizer.found_non_monotone and result.logger.diagnose().fault == "not monotone"
    assert caplog.text.count("need not be an equilibrium") == 1


def test_without_tol_rounding_is_no_fault(caplog):
    result, _ = solved(Saddle(dtype=torch.float32), batches(*rows(dtype=torch.float32)), None, 200, log_dir="run")
    assert "has converged" in result.logger.diagnose().message and not caplog.text and result.residual < 1e-5


@pytest.mark.parametrize(("size", "points"), [(10, 30), (2000, 8), (10**5, 2)])
def test_the_mixture_shrinks_for_large_models(size, points, monkeypatch):
    monkeypatch.setattr(mixing, "_MOST_BYTES", 2**17)
    param = nn.Parameter(torch.ones(size))
    optimizer = vh.VRHalpern([param], num_samples=1)
    for _ in range(70):
        optimizer.step(*2 * [lambda: (param - 3).square().sum().backward()])
    assert sum(each.numel() for each in optimizer.state[param].values()) == (5 + 2 * points) * size
    assert_near(param, torch.full((size,), 3.0).double(), 1e-4)


def test_lr_multiplies_the_step_and_0_leaves_a_group_out():
    game = Saddle()
    optimizer = vh.VRHalpern(game.param_groups())
    optimizer.param_groups[0]["lr"] = 0.0
    assert vh.fit(game, optimizer, batches(), tol=1e-9, passes=200, progress=False).converged
    assert not game.w.any()
    assert_near(game.v, -least_squares(*rows()))


def test_any_lr_makes_it_algorithm_1():
    game = Saddle()
    assert vh.VRHalpern(game.param_groups(w={"lr": 0.1}, v={"lr": 0.2})).step_size == 0.1
    with pytest.raises(ValueError, match="belong to Algorithm 1"):
        vh.VRHalpern(game.param_groups(), restart="adaptive")
    with pytest.raises(ValueError, match="was built with lr or lipschitz"):
        Loop("VRHalpern-tuned").optimizer.load_state_dict(Loop("VRHalpern").optimizer.state_dict())


def test_a_flat_direction_is_found_although_some_mixtures_lie_uphill():
    """The features' condition number is over 1e4. Forgetting the points at each such mixture stalls near 1e-5."""

    class Logistic(vh.GameModule):
        def __init__(self):
            super().__init__()
            self.model = torch.nn.Linear(50, 1).double()

        def players(self):
            return {"model": self.model}

        def losses(self, batch):
            return {"model": torch.nn.functional.softplus(-batch[1] * self.model(batch[0])[:, 0])}

    torch.manual_seed(4)
    mixing = torch.randn(50, 50).double() / 7
    x = torch.randn(30_000, 50).double() @ mixing
    loader, game = DataLoader(TensorDataset(x, (x.sum(1) + torch.randn(len(x))).sign()), 256, shuffle=True), Logistic()
    assert vh.fit(game, vh.VRHalpern(game.param_groups()), loader, tol=1e-6, passes=450, progress=False).converged
