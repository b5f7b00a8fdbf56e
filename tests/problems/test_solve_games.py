"""solve() on games given as a GameModule."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import curves, linear_model, logistic_loss, two_class_data
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_vrhalpern as vh
from torch_vrhalpern.problems import _monitor, _sampling_plan
from torch_vrhalpern.problems._game import by_newton, stalls


class Minimise(vh.GameModule):
    def __init__(self, model, loss, ridge=0.0):
        super().__init__()
        self.model, self.loss, self.ridge = model, loss, ridge

    def players(self):
        return {"model": self.model}

    def resolvents(self):
        return {"model": vh.prox.SquaredL2(self.ridge)}

    def losses(self, batch):
        return {"model": self.loss(self.model(batch[0]), batch[1])}


def weights(game):
    return game.model.weight.detach()[0].double().numpy()


def breast_cancer(standardise, dtype):
    x, y = map(torch.tensor, load_breast_cancer(return_X_y=True))
    groups = 2 * y + (x[:, 1] > x[:, 1].median())
    x = (x - x.mean(0)) / x.std(0) if standardise else x
    return nn.functional.pad(x, (0, 1), value=1.0).to(dtype), y.to(dtype), groups


@pytest.mark.parametrize(
    ("standardise", "dtype"), [(True, torch.float64), (False, torch.float64), (True, torch.float32)]
)
def test_any_units_reach_cvxpys_objective(standardise, dtype, method):
    x, y, groups = breast_cancer(standardise, dtype)
    game, data = vh.WorstGroupGame(linear_model(x), logistic_loss, groups, ridge=1e-3), TensorDataset(x, y, groups)
    result, w = vh.solve(game, data), cp.Variable(31)
    margins = ((2 * y - 1)[:, None] * x).numpy()
    losses = [cp.mean(cp.logistic(-margins[groups == g] @ w)) for g in range(4)]
    optimum = cp.Problem(cp.Minimize(cp.maximum(*losses) + 5e-4 * cp.sum_squares(w)))
    optimum.solve(cp.CLARABEL)
    expected, w.value = optimum.value, weights(game)
    assert result.converged and result.epochs < 3000
    assert optimum.objective.value == pytest.approx(expected, abs=2e-6)


def test_pairs_and_rare_features_reach_scikit_learns_solution(monkeypatch):
    monkeypatch.setattr(_sampling_plan, "_BATCH_ELEMENTS", 2**12)
    monkeypatch.setattr(by_newton, "_MOST_NUMBERS", 2**16)
    x, y, _ = two_class_data(20_000)
    x = torch.cat([x, 100.0 * nn.functional.one_hot(torch.arange(len(x)).clamp(max=20) // 4)[:, :5]], 1)
    game = Minimise(linear_model(x), logistic_loss, 1e-3)
    result = vh.solve(game, TensorDataset(x, y), tol=1e-9)
    peer = LogisticRegression(C=1 / (1e-3 * len(x)), fit_intercept=False, solver="newton-cholesky", tol=1e-12).fit(x, y)
    assert result.converged and "by leverage" in result.method
    np.testing.assert_allclose(weights(game), peer.coef_[0], atol=1e-5)


def test_a_large_player_is_solved_in_a_metric_of_low_rank():
    x = torch.randn(200, 1100, dtype=torch.float64) * torch.logspace(-1, 1, 1100)
    y = torch.randn(200, dtype=torch.float64)
    game = Minimise(linear_model(x), lambda scores, y: (scores[:, 0] - y) ** 2 / 2, 1.0)
    assert vh.solve(game, TensorDataset(x, y)).converged
    np.testing.assert_allclose(
        weights(game), torch.linalg.solve(x.T @ x / 200 + torch.eye(1100), y @ x / 200), atol=1e-6
    )


@pytest.fixture(params=["Newton's method", "VRHalpernCurvature"])
def method(request, monkeypatch):
    if request.param == "VRHalpernCurvature":
        monkeypatch.setattr(by_newton, "_MOST_ENTRIES_WITH_KINKS", 0)
    return request.param


def test_three_players(method):
    rng = np.random.default_rng(0)
    skew = rng.normal(size=(6, 6))
    M, c = torch.tensor(skew - skew.T) * (1 - torch.block_diag(*[torch.ones(2, 2)] * 3)), torch.randn(30, 6).double()

    class Three(vh.GameModule):
        def __init__(self):
            super().__init__()
            self.moves = nn.ParameterList(torch.zeros(2).double() for _ in range(3))

        def players(self):
            return dict(zip("abc", self.moves))

        def losses(self, batch):
            forces = (M @ torch.cat(list(self.moves)) + batch[0]).split(2, 1)
            return {name: force @ own + 0.05 * own @ own for name, force, own in zip("abc", forces, self.moves)}

    result = vh.solve(Three(), TensorDataset(c), tol=1e-9)
    assert result.converged and result.epochs < 5000 and method in result.method
    expected = torch.linalg.solve(M + 0.1 * torch.eye(6).double(), -c.mean(0))
    torch.testing.assert_close(torch.cat(list(result.solution.values())), expected)


class OnceDifferentiable(torch.autograd.Function):
    @staticmethod
    def forward(context, errors):
        context.save_for_backward(errors)
        return nn.functional.huber_loss(errors, 0 * errors, reduction="none")

    @staticmethod
    def backward(context, gradient):
        return gradient * torch.from_numpy(context.saved_tensors[0].detach().numpy().clip(-1, 1))


@pytest.mark.parametrize(
    ("loss", "peer"),
    [
        (
            lambda errors: nn.functional.huber_loss(errors, 0 * errors, reduction="none"),
            lambda e: cp.huber(e) / 2,
        ),
        (OnceDifferentiable.apply, lambda e: cp.huber(e) / 2),
        (lambda errors: errors.relu() ** 2, lambda e: cp.pos(e) ** 2),
        (torch.abs, cp.abs),
    ],
    ids=["Huber", "a custom function", "squared hinge", "absolute"],
)
def test_losses_without_a_second_derivative(loss, peer):
    x, y, _ = two_class_data(100)
    game, w = Minimise(linear_model(x), lambda scores, y: loss(20 * y - scores[:, 0]), 0.01), cp.Variable(5)
    result = vh.solve(game, TensorDataset(x, y))
    cp.Problem(cp.Minimize(cp.mean(peer(20 * y.numpy() - x.numpy() @ w)) + 0.005 * cp.sum_squares(w))).solve(
        cp.CLARABEL
    )
    np.testing.assert_allclose(weights(game), w.value, atol=1e-3)
    assert result.converged


def test_the_worst_groups_hinge_loss():
    (x, y, groups), w = two_class_data(100), cp.Variable(5)
    game = vh.WorstGroupGame(linear_model(x), lambda s, y: (1 - (2 * y - 1) * s[:, 0]).relu(), groups, ridge=0.1)
    vh.solve(game, TensorDataset(x, y, groups))
    losses = [cp.mean(cp.pos(1 - ((2 * y - 1)[:, None] * x)[groups == g].numpy() @ w)) for g in range(3)]
    cp.Problem(cp.Minimize(cp.maximum(*losses) + 0.05 * cp.sum_squares(w))).solve(cp.CLARABEL)
    np.testing.assert_allclose(weights(game), w.value, atol=1e-4)


@pytest.mark.parametrize(("ridge", "most_entries", "epochs"), [(0, 1024, 300), (0.01, 1024, 300), (0, 0, 3000)])
def test_infeasible_constraints_end_soon(ridge, most_entries, epochs, monkeypatch):
    monkeypatch.setattr(by_newton, "_MOST_ENTRIES_WITH_KINKS", most_entries)
    x, y, _ = two_class_data()
    bounds = {"high": lambda scores, _: 1 - scores[:, 0], "low": lambda scores, _: scores[:, 0]}
    game = vh.ConstrainedGame(linear_model(x), logistic_loss, inequalities=bounds, ridge=ridge)
    result = vh.solve(game, TensorDataset(x, y))
    assert not result.converged and result.epochs < epochs and not result.constraints_hold
    assert "ran off" in result.message and "infeasible" in result.message
    assert ("no solution" in result.message) == bool(most_entries)  # which only Newton's method can show


def test_a_concave_loss_ends_soon():
    x, y, _ = two_class_data()
    result = vh.solve(Minimise(linear_model(x), lambda scores, y: -((scores[:, 0] - y) ** 2)), TensorDataset(x, y))
    assert not result.converged and result.epochs < 3000 and "not monotone" in result.message


def test_two_convex_players_that_are_not_monotone_together_keep_their_start():
    class Factors(vh.GameModule):
        def __init__(self):
            super().__init__()
            self.left, self.right = (nn.Parameter(torch.tensor(1.0)) for _ in range(2))

        def players(self):
            return {"left": self.left, "right": self.right}

        def losses(self, batch):
            return dict.fromkeys(self.players(), (self.left * self.right - 4) ** 2)

    game = Factors()
    result = vh.solve(game, max_epochs=300)
    assert (game.left * game.right).item() == pytest.approx(4) and "not monotone" in result.message


def test_a_custom_function_is_kept_from_newtons_method_also_after_a_stall(monkeypatch):
    monkeypatch.setattr(by_newton, "_MOST_ENTRIES", 0)
    monkeypatch.setattr(stalls.StallWatch, "has_stalled", lambda *_: True)
    x, y, _ = two_class_data(100)
    game = Minimise(linear_model(x), lambda scores, y: OnceDifferentiable.apply(20 * y - scores[:, 0]))
    result = vh.solve(game, (x, y))
    assert "Newton" not in result.method and "no solution" not in result.message


def test_a_solution_that_overflows_the_parameters_dtype_has_not_converged(method):
    game = Minimise(nn.Linear(1, 1, bias=False), lambda scores, y: (scores[:, 0] - y) ** 2)
    result = vh.solve(game, (torch.full((4, 1), 1e-25), torch.full((4,), 1e25)))
    assert not result.converged and "Use float64" in result.message


def test_a_lazy_model():
    x, y, _ = two_class_data()
    game = Minimise(nn.LazyLinear(1, bias=False), lambda scores, y: (scores[:, 0] - y) ** 2)
    assert vh.solve(game, (x.float(), y.float())).converged
    np.testing.assert_allclose(weights(game), np.linalg.lstsq(x.numpy(), y.numpy(), rcond=None)[0], atol=1e-6)


def test_noise_is_not_taken_for_a_kink():
    x, y, _ = two_class_data()
    game = Minimise(nn.Sequential(nn.Dropout(0.1), linear_model(x)), logistic_loss)
    result = vh.solve(game, DataLoader(TensorDataset(x, y), 300), max_epochs=1500)
    assert not result.converged and "Newton" not in result.method


@pytest.mark.parametrize("kind", ["game", "quadratic", "matrix"])
def test_curves_and_a_progress_bar(kind, monkeypatch, capsys):
    monkeypatch.setattr(_monitor, "_DELAY", 0)
    x, y, _ = two_class_data()
    arguments = {
        "game": (Minimise(linear_model(x), logistic_loss), TensorDataset(x, y)),
        "quadratic": (vh.problems.ouyang_xu(10),),
        "matrix": (vh.MatrixGame(x),),
    }[kind]
    vh.solve(*arguments, log_dir="curves")
    values = [value for _, value in curves("curves")["residual/exact"]]
    assert values[0] > 0.01 and values[-1] <= 1e-6 and "100% of the digits" in capsys.readouterr().err
    with pytest.raises(FileExistsError, match="already holds curves"):
        vh.solve(*arguments, log_dir="curves")
