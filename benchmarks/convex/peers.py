"""The convex problems for other solvers. Each returns its weights, the opponent's if any, and its seconds."""

import time

import cooper
import cvxpy as cp
import numpy as np
import torch
from scipy import optimize, special
from sklearn.linear_model import LogisticRegression

from benchmarks.convex.problems import FAIRNESS_BOUND, RIDGE, linear, logistic


def _by_cvxpy(loss, weights, limits):
    """The time includes CVXPY's translation of the problem."""
    start = time.perf_counter()
    cp.Problem(cp.Minimize(loss + RIDGE / 2 * cp.sum_squares(weights)), limits).solve(cp.CLARABEL)
    seconds = time.perf_counter() - start
    return weights.value.T, np.array([float(limit.dual_value) for limit in limits]), seconds


def _mean_loss(inputs, labels, weights):
    scores = inputs.numpy() @ weights
    if labels.is_floating_point():
        return cp.mean(cp.logistic(cp.multiply(1 - 2 * labels.numpy(), scores)))
    return cp.mean(cp.log_sum_exp(scores, axis=1) - scores[:, int(labels[0])])  # all of one class


def cvxpy_worst_group(inputs, labels, groups):
    shape = inputs.shape[1:] if labels.is_floating_point() else (inputs.shape[1], int(labels.max()) + 1)
    weights, worst = cp.Variable(tuple(shape)), cp.Variable()
    limits = [_mean_loss(inputs[groups == g], labels[groups == g], weights) <= worst for g in groups.unique()]
    return _by_cvxpy(worst, weights, limits)


def cvxpy_fair(inputs, labels, signs):
    weights = cp.Variable(inputs.shape[1])
    difference = (signs @ inputs / len(inputs)).numpy() @ weights
    limits = [difference <= FAIRNESS_BOUND, -difference <= FAIRNESS_BOUND]
    return _by_cvxpy(_mean_loss(inputs, labels, weights), weights, limits)


def cvxpy_unbiased(inputs, targets, members):
    weights = cp.Variable(inputs.shape[1])
    errors = inputs.numpy() @ weights - targets.numpy()
    limits = [cp.mean(cp.multiply(part.numpy(), errors)) == 0 for part in (members, 1 - members)]
    return _by_cvxpy(cp.sum_squares(errors) / len(inputs), weights, limits)


def cvxpy_support_vector_machine(inputs, labels):
    weights = cp.Variable(inputs.shape[1])
    margins = ((2 * labels[:, None] - 1) * inputs).numpy() @ weights
    return _by_cvxpy(cp.mean(cp.pos(1 - margins)), weights, [])


def slsqp_worst_group(inputs, labels, groups, tolerance):
    """With exact gradients, on the epigraph."""
    parts = [(inputs[groups == g].numpy(), labels[groups == g].numpy()) for g in groups.unique()]
    classes = 1 if labels.is_floating_point() else int(labels.max()) + 1

    def losses(point):
        weights = point[:-1].reshape(classes, -1)
        if classes == 1:
            return np.array([np.logaddexp(0, (1 - 2 * y) * (x @ weights[0])).mean() for x, y in parts])
        return np.array([-special.log_softmax(x @ weights.T, 1)[:, y[0]].mean() for x, y in parts])

    def gradients(point):
        weights = point[:-1].reshape(classes, -1)
        if classes == 1:
            return np.array([(special.expit(x @ weights[0]) - y) @ x / len(x) for x, y in parts])
        errors = (special.softmax(x @ weights.T, 1) - np.eye(classes)[y] for x, y in parts)
        return np.array([(error.T @ x).ravel() / len(x) for error, (x, _) in zip(errors, parts)])

    start = time.perf_counter()
    found = optimize.minimize(
        lambda point: (point[-1] + RIDGE / 2 * point[:-1] @ point[:-1], np.r_[RIDGE * point[:-1], 1]),
        np.r_[np.zeros(classes * inputs.shape[1]), np.log(max(classes, 2))],
        jac=True,
        method="SLSQP",
        constraints={
            "type": "ineq",
            "fun": lambda point: point[-1] - losses(point),
            "jac": lambda point: np.c_[-gradients(point), np.ones(len(parts))],
        },
        options={"ftol": tolerance, "maxiter": 100_000},
    )
    return found.x[:-1], found.multipliers, time.perf_counter() - start


def lbfgs(inputs, labels, ridge, tolerance):
    model = LogisticRegression(C=1 / (ridge * len(inputs)), fit_intercept=False, tol=tolerance, max_iter=100_000)
    start = time.perf_counter()
    model.fit(inputs.numpy(), labels.numpy())
    return model.coef_, None, time.perf_counter() - start


class _Fairness(cooper.ConstrainedMinimizationProblem):
    def __init__(self):
        super().__init__()
        multiplier = cooper.multipliers.DenseMultiplier(num_constraints=2, dtype=torch.float64)
        self.parity = cooper.Constraint(cooper.ConstraintType.INEQUALITY, multiplier=multiplier)

    def compute_cmp_state(self, model, inputs, labels, signs):
        scores = model(inputs)
        difference = (signs * scores[:, 0]).mean()
        state = cooper.ConstraintState(violation=torch.stack([difference, -difference]) - FAIRNESS_BOUND)
        loss = logistic(scores, labels).mean() + RIDGE / 2 * model.weight.square().sum()
        return cooper.CMPState(loss=loss, observed_constraints={self.parity: state})


def cooper_fair(data, seconds, method, lr, dual_lr, batch_size, seed):
    """Full batches keep their rates, and small ones lower them to zero. `method` is adam, or SGD's momentum."""
    torch.manual_seed(seed)
    model, problem, n = linear(data[0]), _Fairness(), len(data[0])
    if method == "adam":
        primal = torch.optim.Adam(model.parameters(), lr)
    else:
        primal = torch.optim.SGD(model.parameters(), lr, momentum=method, nesterov=True)
    dual = torch.optim.SGD(problem.dual_parameters(), dual_lr, maximize=True)
    optimizer = cooper.optim.AlternatingDualPrimalOptimizer(problem, primal, dual)
    start = time.perf_counter()
    while (spent := time.perf_counter() - start) < seconds:
        batch = data
        if batch_size is not None:
            rows, left = torch.randint(n, (batch_size,)), 1 - spent / seconds
            batch = [column.index_select(0, rows) for column in data]
            primal.param_groups[0]["lr"], dual.param_groups[0]["lr"] = lr * left, dual_lr * left
        optimizer.roll(compute_cmp_state_kwargs=dict(zip(("inputs", "labels", "signs"), batch), model=model))
    return model.weight.detach().numpy(), problem.parity.multiplier.weight.detach().numpy(), spent
