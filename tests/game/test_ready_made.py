"""WorstGroupGame and ConstrainedGame."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from helpers import linear_model, logistic_loss, two_class_data
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_vrhalpern as vh


def cvxpy_losses(x, y, w):
    return cp.logistic(-cp.multiply(2 * y.numpy() - 1, x.numpy() @ w))


def test_the_worst_group_and_its_mixture_agree_with_cvxpy():
    x, y, groups = two_class_data()
    game, data = vh.WorstGroupGame(linear_model(x), logistic_loss, groups, ridge=0.01), TensorDataset(x, y, groups)
    assert vh.solve(game, data, tol=1e-8).converged
    w, worst = cp.Variable(x.shape[1]), cp.Variable()
    limits = [cp.mean(cvxpy_losses(x[groups == g], y[groups == g], w)) <= worst for g in range(3)]
    cp.Problem(cp.Minimize(worst + 0.005 * cp.sum_squares(w)), limits).solve(solver=cp.CLARABEL)
    np.testing.assert_allclose(game.model.weight.detach()[0], w.value, atol=1e-4)
    np.testing.assert_allclose(game.mixture.detach(), [float(limit.dual_value) for limit in limits], atol=1e-4)
    np.testing.assert_allclose(game.group_losses(data), [limit.args[0].value for limit in limits], atol=1e-4)


def constrained(model, **options):
    return vh.ConstrainedGame(
        model,
        logistic_loss,
        equalities={"centred": lambda scores, _, group: scores[:, 0] + 0.5},
        inequalities={
            "binding": lambda scores, _, group: (group == 1) * (scores[:, 0] + 1),
            "slack": lambda scores, _, group: scores[:, 0] - 5,
        },
        **options,
    )


def test_constraints_and_their_multipliers_agree_with_cvxpy():
    x, y, groups = two_class_data()
    game, data = constrained(linear_model(x), ridge=0.01), TensorDataset(x, y, groups)
    assert game.report(data)["centred"] == (0.5, 0.5, 0) and game.report(data)["slack"] == (-5, 0, 0)
    assert vh.solve(game, data, tol=1e-8).converged
    w = cp.Variable(x.shape[1])
    scores = x.numpy() @ w
    limits = [cp.mean(scores) == -0.5, cp.mean(cp.multiply((groups == 1).numpy(), scores + 1)) <= 0]
    cp.Problem(cp.Minimize(cp.mean(cvxpy_losses(x, y, w)) + 0.005 * cp.sum_squares(w)), limits).solve(cp.CLARABEL)
    report = game.report(data)
    np.testing.assert_allclose(game.model.weight.detach()[0], w.value, atol=1e-4)
    expected = [float(limit.dual_value) for limit in limits]
    assert [each.multiplier for each in report.values()] == pytest.approx([*expected, 0], abs=1e-4)
    assert expected[1] > 0.01 and max(each.violation for each in report.values()) < 1e-8


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(5, 8), nn.Tanh(), nn.Linear(8, 1)).double()


BUILDERS = {
    "VRHalpernAdam": lambda game: vh.VRHalpernAdam(game.param_groups(), lr=1e-2),
    "VRHalpernSOAP": lambda game: vh.VRHalpernSOAP(game.param_groups(model={"role": "model"}), 1e-2, total_steps=360),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_networks_train_through_fit(name):
    x, y, groups = two_class_data()
    loader = DataLoader(TensorDataset(x, y, groups), 100, shuffle=True)
    worst, bound, plain = vh.WorstGroupGame(network(), logistic_loss, groups), constrained(network()), network()
    for game in worst, bound:
        vh.fit(game, BUILDERS[name](game), loader, 120, progress=False)
    adam = torch.optim.Adam(plain.parameters(), 1e-2)
    for _ in range(120):
        for inputs, labels, _ in loader:
            adam.zero_grad()
            logistic_loss(plain(inputs), labels).mean().backward()
            adam.step()
    unweighted = vh.WorstGroupGame(plain, logistic_loss, groups).group_losses(loader)
    assert worst.group_losses(loader).max() < 0.9 * unweighted.max()
    assert max(each.violation for each in constrained(plain).report(loader).values()) > 0.3
    assert max(each.violation for each in bound.report(loader).values()) < 0.1


def test_the_papers_methods_can_estimate_their_step():
    x, y, groups = two_class_data()
    loader = DataLoader(TensorDataset(x, y, groups), 50)
    for game in vh.WorstGroupGame(linear_model(x), logistic_loss, groups), constrained(linear_model(x)):
        assert vh.estimate_lipschitz(game, loader) > 0


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda m, x, y, g: vh.WorstGroupGame(m, logistic_loss, g + 1), "Group 0 has no samples"),
        (lambda m, x, y, g: vh.WorstGroupGame(m, logistic_loss, ["a", "b"]), "not numbers"),
        (lambda m, x, y, g: vh.WorstGroupGame(m, logistic_loss, g / 2), "not group numbers"),
        (lambda m, x, y, g: vh.WorstGroupGame(m, logistic_loss, g).operator((x, y)), "Add each sample's group"),
        (lambda m, x, y, g: vh.WorstGroupGame(m, logistic_loss, g).operator((x, y, g - 1)), "groups from -1 to 1"),
        (lambda m, x, y, g: vh.WorstGroupGame(m, lambda s, t: s.mean(), g).operator((x, y, g)), "reduction='none'"),
        (lambda m, x, y, g: vh.WorstGroupGame(m, lambda s, t: s - t, g).operator((x, y, g)), "the same shape"),
        (lambda m, x, y, g: vh.ConstrainedGame(m, logistic_loss), "no constraint"),
        (lambda m, x, y, g: vh.ConstrainedGame(m, logistic_loss, equalities=[abs]), "given by name"),
    ],
)
def test_bad_input(use, message):
    x, y, groups = two_class_data()
    with pytest.raises((ValueError, TypeError), match=message):
        use(linear_model(x), x, y, groups)


@pytest.mark.parametrize(("bound", "holds"), [(-5.0, False), (5.0, True)])
def test_fit_says_whether_the_constraints_hold(bound, holds, caplog):
    x, y, _ = two_class_data()
    model = torch.nn.Sequential(torch.nn.Dropout(0.5), linear_model(x))
    game = vh.ConstrainedGame(model, logistic_loss, inequalities={"low": lambda s, _: s[:, 0] - bound})
    result = vh.fit(game, vh.VRHalpernAdam(game.param_groups()), DataLoader(TensorDataset(x, y), 50), 2, progress=False)
    assert model.training
    mean = model.eval()(x).mean().item() - bound
    assert result.constraints_hold is holds and result.constraints["low"].mean == pytest.approx(mean)
    assert (f"'low' does not hold: its mean is {mean:.3g}" in caplog.text) is not holds


@pytest.mark.parametrize(("rate", "advised"), [(0.03, "0.3"), (0.1, "1")])
def test_the_advice_for_a_violated_constraint_is_a_multiple_of_its_rate(rate, advised, caplog):
    x, y, _ = two_class_data()
    game = vh.ConstrainedGame(linear_model(x), logistic_loss, inequalities={"low": lambda s, _: s[:, 0] + 50})
    optimizer = vh.VRHalpernSOAP(game.param_groups(multipliers={"lr": rate}), role="model")
    vh.fit(game, optimizer, DataLoader(TensorDataset(x, y), 50), 1, progress=False)
    assert f"from {rate} with param_groups(multipliers={{'lr': {advised}}})" in caplog.text


class Lasso(vh.GameModule):
    def __init__(self, key):
        super().__init__()
        self.model, self.key = nn.Linear(2, 1).double(), key

    def players(self):
        return {"model": self.model}

    def resolvents(self):
        return {self.key(self): vh.prox.L1(10.0)}

    def losses(self, batch):
        return {"model": (self.model(batch[0])[:, 0] - batch[1]) ** 2}


@pytest.mark.parametrize("key", [lambda game: "model.weight", lambda game: game.model.weight], ids=["name", "tensor"])
@pytest.mark.parametrize("name", BUILDERS)
def test_a_resolvent_may_cover_one_parameter_of_a_player(key, name):
    game, x = Lasso(key), torch.randn(300, 2).double()
    loader = DataLoader(TensorDataset(x, torch.ones(300).double()), 50)
    assert [(group["player"], "prox" in group) for group in game.param_groups()] == [("model", True), ("model", False)]
    vh.fit(game, BUILDERS[name](game), loader, 60, "run", progress=False)
    assert game.model.weight.abs().max() < 1e-3 and game.model.bias.item() > 0.5


@pytest.mark.parametrize(
    ("key", "message"), [(lambda game: "model.wieght", "model.weight"), (lambda game: game.model.weight.T, "no player")]
)
def test_a_resolvent_of_nothing_is_refused(key, message):
    with pytest.raises(ValueError, match=message):
        Lasso(key).param_groups()
