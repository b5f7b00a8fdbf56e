"""Twelve convex losses and monotone games as GameModules. Each is a function that returns a new game and its data."""

import functools
import os
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from scipy.spatial.distance import cdist
from sklearn import datasets
from torch import nn
from torch.nn.functional import cross_entropy, softplus

from torch_vrhalpern import GameModule, prox


class Vectors(GameModule):
    """Each player is one vector. `function` takes them, and then the batch's columns."""

    def __init__(self, function, resolvents=None, **starts):
        super().__init__()
        self.function, self.given = function, resolvents or {}
        self.vectors = nn.ParameterDict([(name, torch.tensor(start)) for name, start in starts.items()])

    def players(self):
        return dict(self.vectors.items())

    def resolvents(self):
        return self.given


class ZeroSum(Vectors):
    def payoff(self, batch):
        return self.function(*self.vectors.values(), *batch)


class Losses(Vectors):
    def losses(self, batch):
        values = self.function(*self.vectors.values(), *batch)
        return dict(zip(self.vectors, values if isinstance(values, list) else [values]))


def _standard(columns):
    return (columns - columns.mean(0)) / columns.std(0)


def _with_ones(columns):
    return np.column_stack([columns, np.ones(len(columns))])


@functools.cache
def _table(name):
    frame = pd.read_csv(Path(os.environ["TABLES"], f"{name}.csv")).dropna()
    return pd.get_dummies(frame, drop_first=True).astype(float)


def _ridge(weights, size):
    return size / 2 * weights.square().sum()


def auc():
    """Ying, Wen and Lyu's saddle form of the square loss for the AUC, for the eights among the digits."""
    pixels, digits = datasets.load_digits(return_X_y=True)
    share = float(np.mean(digits == 8))

    def payoff(model, dual, x, positive):
        weights, centres = model[:-2], model[-2:]
        scores, negative = x @ weights, 1 - positive
        spread = (1 - share) * positive * (scores - centres[0]) ** 2 + share * negative * (scores - centres[1]) ** 2
        margin = 2 * (1 + dual) * scores * (share * negative - (1 - share) * positive)
        return spread + margin - share * (1 - share) * dual**2 + _ridge(weights, 0.01)

    return ZeroSum(payoff, model=np.zeros(66), dual=np.zeros(1)), (pixels / 16, (digits == 8) * 1.0)


def _moments(regressors, instruments, targets):
    def payoff(model, dual, x, z, y):
        test = z @ dual
        return (y - x @ model) * test - test**2 / 2 + _ridge(model, 0.01)

    starts = {"model": np.zeros(regressors.shape[1]), "dual": np.zeros(instruments.shape[1])}
    return ZeroSum(payoff, **starts), (regressors, instruments, targets)


def policy_evaluation():
    """The projected Bellman error of a random walk between neighbouring rows of the diabetes data."""
    features, rewards = map(_standard, datasets.load_diabetes(return_X_y=True))
    neighbours, rng = cdist(features, features).argsort()[:, 1:11], np.random.default_rng(0)
    states = rng.integers(len(features), size=2000)
    following, features = neighbours[states, rng.integers(10, size=2000)], _with_ones(features)
    return _moments(features[states] - 0.9 * features[following], features[states], rewards[states])


def instruments():
    """Instrumental regression of default on six payments."""
    columns = _standard(_table("default").to_numpy())
    return _moments(columns[:, 17:23], columns[:, :17], columns[:, -1])


def _telescope():
    columns = _table("magic").to_numpy()
    return _with_ones(_standard(columns[:, :-1])), 2 * columns[:, -1] - 1


def _logistic(features, signs, ridge):
    def loss(model, x, sign):
        return softplus(-sign * (x @ model)) + _ridge(model, ridge)

    return Losses(loss, model=np.zeros(features.shape[1])), (features, signs)


def logistic():
    return _logistic(*_telescope(), ridge=1e-4)


def wide_logistic():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(10_000, 400)) / np.arange(1, 401) ** 0.7
    return _logistic(features, np.sign(features @ rng.normal(size=400) + rng.normal(size=10_000)), ridge=1e-5)


def non_negative():
    """Least squares for house prices, with non-negative weights."""
    houses = _table("king")
    features, prices = _standard(houses.drop(columns="price").to_numpy()), _standard(houses.price.to_numpy())

    def loss(model, x, y):
        return (x @ model - y) ** 2 / 2 + _ridge(model, 1e-3)

    return Losses(loss, {"model": prox.NonNegative()}, model=np.zeros(features.shape[1])), (features, prices)


def worst_group():
    features, signs = _telescope()
    members = np.eye(4)[2 * (signs > 0) + (features[:, 2] > 0)]

    def payoff(model, mixture, x, sign, member):
        return (member @ mixture) * softplus(-sign * (x @ model)) + _ridge(model, 1e-3)

    game = ZeroSum(payoff, {"mixture": prox.Simplex()}, model=np.zeros(11), mixture=np.full(4, 0.25))
    return game, (features, signs, members / members.mean(0))


def bilinear(resolvent=None):
    rng = np.random.default_rng(0)
    left = rng.normal(size=(20_000, 30))
    right = left @ rng.normal(size=(30, 30)) / 30**0.5 + 0.3 * rng.normal(size=left.shape)
    resolvents, start = dict.fromkeys("xy", resolvent) if resolvent else None, np.full(30, 1 / 30)
    return ZeroSum(lambda x, y, a, b: (a @ x) * (b @ y), resolvents, x=start, y=start), (left, right)


def neyman_pearson():
    """The least logistic loss on Adult's high incomes, with at most 0.4 on the others."""
    columns = _table("adult").to_numpy()
    features, high = _with_ones(_standard(columns[:, :-1])), columns[:, -1]

    def payoff(model, multiplier, x, is_high, is_low):
        scores = x @ model
        return is_high * softplus(-scores) + multiplier * (is_low * softplus(scores) - 0.4) + _ridge(model, 1e-3)

    game = ZeroSum(
        payoff, {"multiplier": prox.NonNegative()}, model=np.zeros(features.shape[1]), multiplier=np.zeros(1)
    )
    return game, (features, high / high.mean(), (1 - high) / (1 - high).mean())


def cournot():
    """Three firms with limited capacity supply 20 markets, in 5,000 scenarios of demand. It is not zero-sum."""
    rng = np.random.default_rng(0)
    slopes, prices = np.geomspace(0.1, 10, 20) * rng.lognormal(0, 0.5, (5000, 20)), rng.normal(10, 3, (5000, 20))
    costs = rng.uniform(1, 8, (3, 20)) + rng.normal(size=(5000, 3, 20))

    def losses(*arguments):
        *supplies, slope, price, cost = arguments
        paid = price - slope * sum(supplies)
        return [(cost[:, firm] - paid) @ supply for firm, supply in enumerate(supplies)]

    starts = dict.fromkeys(("first", "second", "third"), np.zeros(20))
    return Losses(losses, dict.fromkeys(starts, prox.Box(0, 8)), **starts), (slopes, prices, costs)


def elastic_net():
    """Ten classes of digits, with the L1 penalty as a resolvent."""
    pixels, digits = datasets.load_digits(return_X_y=True)

    def loss(model, x, label):
        return cross_entropy(x @ model, label, reduction="none") + _ridge(model, 1e-3)

    return Losses(loss, {"model": prox.L1(1e-3)}, model=np.zeros((64, 10))), (pixels / 16, digits)


TUNED_ON = {
    "AUC": auc,
    "Policy evaluation": policy_evaluation,
    "Instruments": instruments,
    "Logistic": logistic,
    "Logistic, 400 features": wide_logistic,
    "Non-negative": non_negative,
    "Worst group": worst_group,
    "Bilinear": bilinear,
    "Bilinear on simplices": functools.partial(bilinear, prox.Simplex()),
}
HELD_OUT = {"Neyman-Pearson": neyman_pearson, "Cournot": cournot, "Elastic net": elastic_net}


def load(name, dtype=torch.float64, repeats=1):
    """A new game, and its columns as tensors, with each row `repeats` times."""
    game, arrays = (TUNED_ON | HELD_OUT)[name]()
    columns = [torch.tensor(np.concatenate([array] * repeats)) for array in arrays]
    return game.to(dtype), [column.to(dtype) if column.is_floating_point() else column for column in columns]
