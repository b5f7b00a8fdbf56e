"""The trainer of a linear classifier against the worst group."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader

from ..._files.data import Data
from ..._runtime.replay import seed_torch
from ..._runtime.vectors import precise_dtype
from ...game import GameModule, WorstGroupGame, estimate_lipschitz
from ...optim import InexactHalpern
from ...problems._sampling_plan import plan_sampling
from ...sampling import FreshSampler
from ...training import FitResult
from .._run import console, training
from .._run.folder import RunFolder
from .._run.plan import Plan, Request, usable_device
from ._config import RobustConfig
from ._games import inverse_shares
from ._groups import group_scores
from ._models import Standardise, linear_classifier
from ._scores import predictions
from ._threat import categories_of

_PRIOR = 10.0  # the default ridge, times the numbers of samples and inputs; scikit-learn's C is 1 over that


def _centre_and_spread(config: RobustConfig, data: Data) -> tuple[Tensor, Tensor]:
    """An offset and scale that give the inputs a mean square norm of one. A table's columns get equal shares.

    One-hot inputs are not scaled up, or the ridge would hardly hold the weight of a rare category.
    """
    mean, variance = (each.flatten() for each in data.train.moments())
    if data.columns and not config._behaviour.scales_categories:
        variance = variance.masked_fill(categories_of(data.train.shape, data.columns), 1.0)
    return mean, (variance * len(variance) if data.columns else variance.sum()).sqrt()


def _losses(scores: Tensor, labels: Tensor) -> Tensor:
    return cross_entropy(scores, labels, reduction="none")


def train_worst_group(config: RobustConfig, data: Data, request: Request) -> dict[str, Any]:
    assert data.labels is not None and data.test is not None and data.test_labels is not None
    if data.size > len(data.train):
        raise ValueError("The linear worst-group model needs all the data in memory. Pass tensors, or a network.")
    ridge = config.ridge or _PRIOR / (data.size * math.prod(data.train.shape))
    config = dataclasses.replace(config, ridge=ridge, precision="float32")
    plan, device = Plan.of("robust", config, data.record(), {}), usable_device(config.device)
    console.announce(request, plan)

    seed_torch(config.seed, [device])
    dtype, shares = precise_dtype(device), inverse_shares(data)
    model = linear_classifier(*_centre_and_spread(config, data), data.classes).to(dtype).to(device)
    game = WorstGroupGame(model, _losses, torch.arange(len(shares)), ridge=ridge)
    game.inverse_shares.copy_(shares)
    groups = data.labels if data.groups is None else data.groups
    loader = data.train.loader(data.labels, groups, prepare=lambda inputs: inputs.to(dtype), batch_size=256)
    solve = _with_curvature if config.solver == "curvature" else _with_inexact_halpern
    with RunFolder(request, plan) as folder:
        result = solve(config, game, loader, functools.partial(training.train, request, plan, folder, game))
        penalty = sum(float(param.detach().square().sum()) for param in model.parameters()) * ridge / 2
        scores = {
            "converged": result.converged,
            "objective": float(game.group_losses(loader).nan_to_num().max()) + penalty,
            **group_scores(data, predictions(model, data.test), _plain_predictions(config, data, ridge)),
            "mixture": game.mixture.tolist(),
        }
        return folder.finish(result, scores)


def _plain_predictions(config: RobustConfig, data: Data, ridge: float) -> Tensor:
    """The predictions on the test split of plain logistic regression, with the same inputs and ridge."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import LogisticRegression

    assert data.labels is not None and data.test is not None
    if len(data.labels.unique()) < 2:
        return data.labels[:1].expand(len(data.test))
    # The inputs get a variance of about 1, where its solver is quickest.
    size, (centre, spread) = math.prod(data.train.shape), _centre_and_spread(config, data)
    standardise = Standardise(centre.float(), (spread / math.sqrt(size)).float())
    train, test = (standardise(each[:].flatten(1)).numpy() for each in (data.train, data.test))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # its predictions settle long before its weights do
        fitted = LogisticRegression(C=1 / (ridge * data.size * size), max_iter=300).fit(train, data.labels.numpy())
    return torch.from_numpy(fitted.predict(test))


Train = Callable[..., FitResult]


def _with_curvature(config: RobustConfig, game: GameModule, loader: DataLoader, train: Train) -> FitResult:
    plan = plan_sampling(game, loader, config.seed)
    optimizer = plan.optimizer(game, config.seed)
    options: dict[str, Any] = {"tol": config.tol, "full_batch_size": plan.full_batch_size}
    return train([optimizer], plan.loader, on_epoch=lambda _: plan.after_epoch(game, optimizer), **options)


def _with_inexact_halpern(config: RobustConfig, game: GameModule, loader: DataLoader, train: Train) -> FitResult:
    n = len(loader.dataset)  # type: ignore[arg-type]
    # A smaller batch has a larger Lipschitz constant, so its extra steps would buy nothing.
    batch_size = min(n, max(config.batch_size, 256, math.isqrt(n)))
    loader = DataLoader(loader.dataset, batch_sampler=FreshSampler(n, batch_size), collate_fn=loader.collate_fn)
    lipschitz = estimate_lipschitz(game, loader, batch_size=batch_size, iterations=8)
    optimizer = InexactHalpern(
        game.param_groups(), num_samples=n, lipschitz=lipschitz, batch_size=batch_size, restart="adaptive"
    )
    return train([optimizer], loader, tol=config.tol, full_batch_size=2048)
