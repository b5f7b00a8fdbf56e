"""The trainer of a linear classifier against the worst group."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader

from ..._runtime.replay import seed_torch
from ..._runtime.vectors import precise_dtype
from ...game import GameModule, WorstGroupGame, estimate_lipschitz
from ...optim import InexactHalpern
from ...problems._sampling_plan import plan_sampling
from ...sampling import FreshSampler
from ...training import FitResult
from .._audit.threat import categories_of
from .._data.data import Data
from .._run import console, training
from .._run.devices import usable_device
from .._run.folder import RunFolder
from .._run.layers import Standardise
from .._run.request import Request
from ._config import RobustPlan
from ._games import inverse_shares
from ._groups import group_scores
from ._models import linear_classifier
from ._scores import predictions


def _centre_and_spread(data: Data) -> tuple[Tensor, Tensor]:
    """An offset and scale that give the inputs a mean square norm of one. A table's columns get equal shares.

    One-hot inputs are not scaled up, or the ridge would hardly hold the weight of a rare category.
    """
    mean, variance = (each.flatten() for each in data.train.moments())
    if data.columns:
        variance = variance.masked_fill(categories_of(data.train.shape, data.columns), 1.0)
    return mean, (variance * len(variance) if data.columns else variance.sum()).sqrt()


def _losses(scores: Tensor, labels: Tensor) -> Tensor:
    return cross_entropy(scores, labels, reduction="none")


def train_worst_group(plan: RobustPlan, data: Data, request: Request) -> dict[str, Any]:
    assert data.labels is not None and data.test is not None and data.test_labels is not None
    if data.size > len(data.train):
        raise ValueError("The linear worst-group model needs all the data in memory. Pass tensors, or a network.")
    assert plan.ridge is not None
    run, device, ridge = request.describe(plan, data.record()), usable_device(plan.device), plan.ridge
    console.announce(request, run)

    seed_torch(plan.seed, [device])
    dtype, shares = precise_dtype(device), inverse_shares(data)
    model = linear_classifier(*_centre_and_spread(data), data.classes).to(dtype).to(device)
    game = WorstGroupGame(model, _losses, torch.arange(len(shares)), ridge=ridge)
    game.inverse_shares.copy_(shares)
    groups = data.labels if data.groups is None else data.groups
    loader = data.train.loader(data.labels, groups, prepare=lambda inputs: inputs.to(dtype), batch_size=256)
    solve = _with_curvature if plan.solver == "curvature" else _with_inexact_halpern
    with RunFolder(request, run) as folder:
        result = solve(plan, game, loader, functools.partial(training.fit_as_planned, request, folder, game))
        penalty = sum(float(param.detach().square().sum()) for param in model.parameters()) * ridge / 2
        scores = {
            "converged": result.converged,
            "objective": float(game.group_losses(loader).nan_to_num().max()) + penalty,
            **group_scores(data, predictions(model, data.test), _plain_predictions(data, ridge)),
            "mixture": game.mixture.tolist(),
        }
        return folder.finish(result, scores)


def _plain_predictions(data: Data, ridge: float) -> Tensor:
    """The predictions on the test split of plain logistic regression, with the same inputs and ridge."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    assert data.labels is not None and data.test is not None
    if len(data.labels.unique()) < 2:
        return data.labels[:1].expand(len(data.test))
    # The inputs get a variance of about 1, where its solver is quickest.
    size, (centre, spread) = math.prod(data.train.shape), _centre_and_spread(data)
    standardise = Standardise(centre.float(), (spread / math.sqrt(size)).float())
    train, test = (standardise(each[:].flatten(1)).numpy() for each in (data.train, data.test))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # its predictions settle long before its weights do
        fitted = LogisticRegression(C=1 / (ridge * data.size * size), max_iter=300).fit(train, data.labels.numpy())
    return torch.from_numpy(fitted.predict(test))


Train = Callable[..., FitResult]


def _with_curvature(plan: RobustPlan, game: GameModule, loader: DataLoader, train: Train) -> FitResult:
    sampling = plan_sampling(game, loader, plan.seed)
    optimizer = sampling.optimizer(game, plan.seed)
    options: dict[str, Any] = {"tol": plan.tol, "full_batch_size": sampling.full_batch_size}
    return train([optimizer], sampling.loader, on_epoch=lambda _: sampling.after_epoch(game, optimizer), **options)


def _with_inexact_halpern(plan: RobustPlan, game: GameModule, loader: DataLoader, train: Train) -> FitResult:
    n = len(loader.dataset)  # type: ignore[arg-type]
    # A smaller batch has a larger Lipschitz constant, so its extra steps would buy nothing.
    batch_size = min(n, max(plan.batch_size, 256, math.isqrt(n)))
    loader = DataLoader(loader.dataset, batch_sampler=FreshSampler(n, batch_size), collate_fn=loader.collate_fn)
    lipschitz = estimate_lipschitz(game, loader, batch_size=batch_size, iterations=8)
    optimizer = InexactHalpern(
        game.param_groups(), num_samples=n, lipschitz=lipschitz, batch_size=batch_size, restart="adaptive"
    )
    return train([optimizer], loader, tol=plan.tol, full_batch_size=2048)
