"""The answer and the verdict of solve() do not depend on units, and a verdict of success is never wrong."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from known import FORMS, LOSSES, RESOLVENTS, Known, Units
from scipy.optimize import linprog

import torch_vrhalpern as vh
from torch_vrhalpern import prox
from torch_vrhalpern.problems._game import by_newton, stalls
from torch_vrhalpern.problems._judge import Goal, Status
from torch_vrhalpern.problems._monitor import Monitor
from torch_vrhalpern.problems._search import Search

# CVXPY doubts its last digits on a few of the logistic problems. Four are compared.
pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
UNIT = st.integers(-12, 12).map(lambda power: 10.0**power)
UNITS = st.builds(Units, UNIT, UNIT, UNIT, UNIT)
DTYPES = st.sampled_from([torch.float32, torch.float64])
SEEDS = st.integers(0, 10**6)


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None)


@pytest.mark.parametrize("loss", LOSSES)
@seeded(8)
@given(SEEDS, st.sampled_from(list(RESOLVENTS)), st.sampled_from(FORMS), UNITS, DTYPES)
def test_a_game_reaches_cvxpys_optimum_and_says_so(loss, seed, resolvent, form, units, dtype):
    torch.manual_seed(seed)
    known = Known(seed, loss, resolvent, form)
    game, data = known.game_and_data(units, dtype)
    result = vh.solve(game, data)
    assert result.converged and result.relative_gap <= 1e-8, result.message
    assert known.error(game) < 1e-4 and game.weights.dtype == result.solution["weights"].dtype == dtype


@pytest.mark.parametrize("form", ["one player", "worst group", "constrained"])
@seeded(3)
@given(SEEDS, st.sampled_from(["square", "logistic"]), st.sampled_from(list(RESOLVENTS)), UNITS, DTYPES)
def test_so_does_the_method_for_large_games(form, seed, loss, resolvent, units, dtype):
    torch.manual_seed(seed)
    known = Known(seed, loss, resolvent, form)
    game, data = known.game_and_data(units, dtype)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(by_newton, "_MOST_ENTRIES_WITH_KINKS", 0)
        result = vh.solve(game, data)
    assert result.converged and "Curvature" in result.method and known.error(game) < 1e-4


@pytest.mark.parametrize("units", [Units(1e10, 1e-5, 1e10, 1e4), Units(1e-8, 1e6, 1e-9, 1e-7)])
def test_it_needs_no_free_player_in_any_units(units, monkeypatch):
    monkeypatch.setattr(by_newton, "_MOST_ENTRIES_WITH_KINKS", 0)
    known = Known(16, "square", "box", "worst group")
    game, data = known.game_and_data(units)
    assert vh.solve(game, data, max_epochs=1000).converged and known.error(game) < 1e-6


@pytest.mark.parametrize("newton_up_to", [0, 4096])
def test_losses_on_unequal_scales_are_solved_or_named(newton_up_to, monkeypatch):
    monkeypatch.setattr(by_newton, "_MOST_ENTRIES", 0)
    monkeypatch.setattr(by_newton, "_MOST_ENTRIES_WITH_KINKS", newton_up_to)
    known = Known(7, "logistic", "none", "two players")
    game, data = known.game_and_data(Units(opponent=1e4))
    result = vh.solve(game, data)
    assert known.error(game) < 1e-6 if newton_up_to else "very different scales" in result.message
    assert result.converged == bool(newton_up_to)


def test_a_large_game_whose_players_are_all_constrained_goes_to_newtons_method(monkeypatch):
    monkeypatch.setattr(by_newton, "_MOST_ENTRIES", 0)
    known = Known(8, "square", "l1", "constrained")
    game, data = known.game_and_data(Units(1e5, 1e-4, 1e-7, 1e12))
    result = vh.solve(game, data, max_epochs=1500)
    assert result.converged and "Newton" in result.method and known.error(game) < 1e-4


def test_newtons_method_takes_over_a_large_game_that_has_stalled(monkeypatch):
    monkeypatch.setattr(by_newton, "_MOST_ENTRIES", 0)
    monkeypatch.setattr(stalls.StallWatch, "has_stalled", lambda *_: True)
    known = Known(0, "logistic", "ridge", "one player")
    game, data = known.game_and_data(Units())
    result = vh.solve(game, data)
    assert result.converged and "Newton" in result.method and known.error(game) < 1e-4


@pytest.mark.parametrize("tol", [None, 1e-6])
@pytest.mark.parametrize("method", ["Newton's method", "VRHalpernCurvature"])
@seeded(4)
@given(SEEDS, st.sampled_from([1e-9, 1e-7, 1e-4, 1.0]), UNIT, st.booleans())
def test_nearly_equal_features_give_the_optimum_of_lstsq_or_no_success(method, tol, seed, difference, unit, is_centred):
    rng = np.random.default_rng(seed)
    z = np.c_[rng.normal(size=(60, 5)), np.ones(60)]
    x, y = z.copy(), z @ rng.normal(size=6) + rng.normal(size=60)
    x[:, 0] += 0 if is_centred else 5
    x[:, 1] = x[:, 0] + difference * z[:, 1]
    game = vh.WorstGroupGame(
        torch.nn.Linear(6, 1, bias=False).double(), lambda s, y: (s[:, 0] - y) ** 2, torch.zeros(60).long()
    )
    data = torch.tensor(unit * x), torch.tensor(y), torch.zeros(60).long()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(by_newton, "_MOST_ENTRIES_WITH_KINKS", 4096 * (method == "Newton's method"))
        result = vh.solve(game, data, max_epochs=600, tol=tol)
    best = np.mean((x @ np.linalg.lstsq(x, y, rcond=None)[0] - y) ** 2)
    loss = float(((game.model(data[0])[:, 0] - data[1]) ** 2).mean().detach())
    assert "no solution" not in result.message and (result.converged or difference < 1e-5 or tol)
    assert not result.converged or loss == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("tol", [None, 1e-5])
@pytest.mark.parametrize("resolvent", [None, lambda x, _: x.clamp(-1e12, 1e12)], ids=["free", "a user's wide box"])
def test_a_slight_curvature_in_a_large_quadratic_gives_no_false_success(resolvent, tol):
    rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(450, 450)))[0]
    curvatures, slopes = np.r_[1e-13, np.ones(449)], np.r_[1e-6, np.full(449, 0.1)]
    terms = {"P": rotation * curvatures @ rotation.T, "p": rotation @ slopes, "prox_x": resolvent}
    result = vh.solve(vh.QuadraticSaddle(np.zeros((1, 450)), Q=[[1.0]], **terms), tol=tol, max_epochs=4000)
    reached = rotation.T @ result.solution["x"].numpy()
    loss, best = curvatures @ reached**2 / 2 + slopes @ reached, -(slopes**2 / curvatures).sum() / 2
    assert not result.converged or loss == pytest.approx(best, rel=1e-3)


@seeded(12)
@given(SEEDS, UNITS, st.integers(2, 150), st.sampled_from([None, 1e-6]))
def test_a_short_budget_gives_no_false_verdict(seed, units, budget, tol):
    torch.manual_seed(seed)
    known = Known(seed, "logistic", "l1", "one player")
    game, data = known.game_and_data(units)
    result = vh.solve(game, data, max_epochs=budget, tol=tol)
    assert known.error(game) < 1e-4 or not result.converged


@seeded(60)
@given(SEEDS, UNIT, UNIT, UNIT, st.booleans())
def test_a_linear_program_is_solved_or_named_as_highs_has_it(seed, of_x, of_y, of_loss, has_equalities):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(1, 12, 2)
    A, p, q = (np.round(2 * rng.normal(0.3, size=shape)) for shape in ((rows, columns), columns, rows))
    peer = linprog(p, **({"A_eq": A, "b_eq": q} if has_equalities else {"A_ub": A, "b_ub": q}))
    terms = {"p": of_loss * p / of_x, "q": of_loss * q / of_y, "prox_y": None if has_equalities else prox.NonNegative()}
    result = vh.solve(vh.QuadraticSaddle(of_loss * A / of_x / of_y, prox_x=prox.NonNegative(), **terms))
    assert result.converged == peer.success and result.epochs < 1000
    if peer.success:
        assert p @ result.solution["x"].numpy() / of_x == pytest.approx(peer.fun, abs=1e-7)
    else:
        assert "no solution" in result.message and (peer.status == 2 or "unbounded" in result.message)


@pytest.mark.parametrize("resolvent", [prox.NonNegative(), lambda y, _: y.clamp(min=0)], ids=["ours", "a user's"])
@seeded(15)
@given(UNIT, UNIT, UNIT)
def test_the_nearest_point_of_a_half_plane(resolvent, of_x, of_y, of_loss):
    terms = {"P": of_loss / of_x**2 * np.eye(2), "p": -of_loss / of_x * np.ones(2), "q": [of_loss / of_y]}
    result = vh.solve(vh.QuadraticSaddle(of_loss / of_x / of_y * np.ones((1, 2)), prox_y=resolvent, **terms))
    assert result.converged
    np.testing.assert_allclose(result.solution["x"] / of_x, 0.5, atol=1e-5)
    np.testing.assert_allclose(result.solution["y"] / of_y, 0.5, atol=1e-5)


@seeded(5)
@given(UNIT, UNIT, UNIT)
def test_a_bilinear_game_on_a_users_own_sets(of_x, of_y, of_loss):
    sets = {"prox_x": lambda x, _: x.clamp(of_x, 3 * of_x), "prox_y": lambda y, _: y.clamp(-of_y, of_y)}
    result = vh.solve(vh.QuadraticSaddle([[of_loss / of_x / of_y]], q=[2 * of_loss / of_y], **sets), max_epochs=3000)
    assert result.converged
    assert (result.solution["x"].item() / of_x, result.solution["y"].item() / of_y) == pytest.approx((2, 0), abs=1e-5)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_a_payoff_that_nobody_plays_does_not_set_the_scale(unit):
    result = vh.solve(vh.MatrixGame(unit * np.array([[3, 0, 1e7], [0, 1, 1e7]])))
    assert result.converged and result.value == pytest.approx(0.75 * unit, rel=1e-6)
    np.testing.assert_allclose(result.solution["x"], [0.25, 0.75, 0], atol=1e-6)


def test_a_point_within_tol_is_kept_over_an_earlier_one_with_a_smaller_gap():
    goal = Goal(tol=1e-6, max_epochs=100)
    search = Search(goal, Monitor(goal, None, False))
    search.offer({"x": torch.zeros(1)}, residual=1.1e-6, gap=2e-10)
    search.offer({"x": torch.ones(1)}, residual=0.9e-6, gap=5e-10)
    assert search.point["x"] == 1 and search.ending() is Status.CONVERGED


@pytest.mark.parametrize(("unit", "reached"), [(1e-12, True), (1.0, True), (1e12, False)])
def test_a_given_tol_bounds_the_residual_in_the_problems_units_and_cannot_pass_the_start(unit, reached):
    known = Known(0, "square", "none", "one player")
    game, data = known.game_and_data(Units(loss=unit))
    result = vh.solve(game, data, tol=1e-6)
    assert result.converged == reached == (result.residual <= 1e-6) and known.error(game) < 1e-8
    assert "against tol=1e-06" in result.message and (reached or "rounding" in result.message)
    if reached:
        assert torch.cat([each.flatten() for each in game.operator(data).values()]).norm() <= 1e-6
