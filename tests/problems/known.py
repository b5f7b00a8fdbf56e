"""Random convex problems that CVXPY solves in everyday units, and the same problems as games in any others."""

import functools
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import torch
from torch import nn
from torch.nn import functional

import torch_vrhalpern as vh
from torch_vrhalpern import prox

# Each from the scores and the targets, in torch and in CVXPY. The last three are for labels of -1 and 1.
LOSSES = {
    "square": (lambda s, y: (s - y) ** 2, lambda s, y: cp.square(s - y)),
    "absolute": (lambda s, y: (s - y).abs(), lambda s, y: cp.abs(s - y)),
    "quantile": (lambda s, y: torch.maximum(0.9 * (y - s), 0.1 * (s - y)), lambda s, y: cp.pos(y - s) - 0.1 * (y - s)),
    "tube": (lambda s, y: ((s - y).abs() - 2).clamp(min=0), lambda s, y: cp.pos(cp.abs(s - y) - 2)),
    "huber": (lambda s, y: functional.huber_loss(s, y, reduction="none"), lambda s, y: cp.huber(s - y) / 2),
    "logistic": (lambda s, y: functional.softplus(-y * s, threshold=40), lambda s, y: cp.logistic(-cp.multiply(y, s))),
    "hinge": (lambda s, y: (1 - y * s).relu(), lambda s, y: cp.pos(1 - cp.multiply(y, s))),
    "squared hinge": (lambda s, y: (1 - y * s).relu() ** 2, lambda s, y: cp.pos(1 - cp.multiply(y, s)) ** 2),
}
# Each resolvent from the units of the weights and of the loss, and its penalty and constraints in CVXPY.
RESOLVENTS = {
    "none": (lambda w, loss: None, lambda z: (0, [])),
    "non-negative": (lambda w, loss: prox.NonNegative(), lambda z: (0, [z >= 0])),
    "box": (lambda w, loss: prox.Box(-0.1 * w, 0.2 * w), lambda z: (0, [z >= -0.1, z <= 0.2])),
    "l1": (lambda w, loss: prox.L1(0.3 * loss / w), lambda z: (0.3 * cp.norm1(z), [])),
    "l1 ball": (lambda w, loss: prox.L1Ball(0.5 * w), lambda z: (0, [cp.norm1(z) <= 0.5])),
    "ridge": (lambda w, loss: prox.SquaredL2(0.1 * loss / w**2), lambda z: (0.05 * cp.sum_squares(z), [])),
    "l2 ball": (lambda w, loss: prox.L2Ball(0.3 * w), lambda z: (0, [cp.norm(z) <= 0.3])),
}
FORMS = ["one player", "two players", "worst group", "constrained"]


class Units(NamedTuple):
    inputs: float = 1.0
    targets: float = 1.0
    loss: float = 1.0
    opponent: float = 1.0  # of the second player's parameters, or among "two players" of its loss


class Known:
    """A linear model with a free intercept, on features that are neither centred nor of one size."""

    def __init__(self, seed, loss, resolvent, form, samples=80, features=4):
        self.loss, self.resolvent, self.form = loss, resolvent, form
        rng = np.random.default_rng(seed)
        spreads, hidden = 10 ** rng.uniform(-1, 1.5, features), rng.normal(size=(samples, features))
        self.x, self.groups = spreads * (hidden + 5 * rng.normal(size=features)), np.arange(samples) % 3
        signal = hidden @ rng.normal(size=features) / features**0.5 + (1 + self.groups / 2) * rng.normal(size=samples)
        self.y = np.sign(signal) if list(LOSSES).index(loss) >= 5 else 50 + 10 * signal

    @functools.cached_property
    def _program(self):
        weights, intercept = cp.Variable(self.x.shape[1]), cp.Variable()
        scores = self.x @ weights + intercept
        losses, (penalty, limits) = LOSSES[self.loss][1](scores, self.y), RESOLVENTS[self.resolvent][1](weights)
        mean = cp.mean(losses)
        if self.form == "worst group":
            mean = cp.maximum(*(cp.mean(losses[self.groups == group]) for group in range(3)))
        if self.form == "constrained":
            limits = [*limits, cp.mean(cp.multiply(self.groups == 0, scores - self.y + 0.3)) <= 0]
        program = cp.Problem(cp.Minimize(mean + penalty), limits)
        return program, weights, intercept, program.solve(cp.CLARABEL)

    def error(self, game):
        """The relative error in the objective, or the violation of a constraint if that is larger."""
        program, weights, intercept, optimum = self._program
        weights.value = game.weights.detach().double().numpy() * game.units.inputs / game.units.targets
        intercept.value = game.intercept.item() / game.units.targets
        violations = [np.max(limit.violation()) for limit in program.constraints]
        return max([abs(program.objective.value / optimum - 1), *violations])

    def game_and_data(self, units, dtype=torch.float64):
        columns = self.x * units.inputs, self.y * units.targets
        game = (_ZeroSum if self.form in FORMS[2:] else _Regression)(self, units).to(dtype)
        return game, (*(torch.tensor(column, dtype=dtype) for column in columns), torch.tensor(self.groups))


class _Model(vh.GameModule):
    """Its start is random and of size 1, whatever the units, as a new nn.Linear's is."""

    def __init__(self, known, units):
        super().__init__()
        self.known, self.units = known, units
        self.weights, self.intercept = nn.Parameter(torch.randn(known.x.shape[1])), nn.Parameter(torch.randn(()))

    def resolvents(self):
        resolvent = RESOLVENTS[self.known.resolvent][0](self.units.targets / self.units.inputs, self.units.loss)
        return {"weights": resolvent} if resolvent else {}

    def scores_targets_losses(self, batch):
        scores, targets = (batch[0] @ self.weights + self.intercept) / self.units.targets, batch[1] / self.units.targets
        return scores, targets, self.units.loss * LOSSES[self.known.loss][0](scores, targets)


class _Regression(_Model):
    def players(self):
        return {"model": self} if self.known.form == "one player" else {"slopes": self.weights, "level": self.intercept}

    def losses(self, batch):
        losses = self.scores_targets_losses(batch)[2]
        return dict(zip(self.players(), [losses, losses * self.units.opponent]))


class _ZeroSum(_Model):
    def __init__(self, known, units):
        super().__init__(known, units)
        self.opponent = nn.Parameter(torch.zeros(3 if known.form == "worst group" else 1))

    def players(self):
        return {"model": [self.weights, self.intercept], "opponent": self.opponent}

    def resolvents(self):
        is_mixture = self.known.form == "worst group"
        return super().resolvents() | {"opponent": prox.Simplex() if is_mixture else prox.NonNegative()}

    def payoff(self, batch):
        (scores, targets, losses), groups = self.scores_targets_losses(batch), batch[2]
        if self.known.form == "worst group":
            return losses * (self.opponent * len(self.known.y) / torch.tensor(self.known.groups).bincount())[groups]
        return losses + self.opponent / self.units.opponent * (groups == 0) * (scores - targets + 0.3)
