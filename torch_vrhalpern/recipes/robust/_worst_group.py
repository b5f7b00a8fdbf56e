"""The trainer of a linear classifier against the worst group."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader

from ..._files.data import Data
from ..._runtime.vectors import precise_dtype
from ...game import GameModule, WorstGroupGame, estimate_lipschitz
from ...optim import InexactHalpern
from ...problems._sampling_plan import plan_sampling
from ...sampling import FreshSampler
from ...training import FitResult
from .._run.output import Output, device_of
from ._config import RobustConfig
from ._models import linear_classifier
from ._scores import accuracy_by_group


def _centre_and_spread(data: Data) -> tuple[Tensor, Tensor]:
    """They give the inputs a mean square norm of one. A table's columns, whose units differ, get equal shares."""
    mean, variance = (each.flatten() for each in data.train.moments())
    return mean, (variance * len(variance) if data.columns else variance.sum()).sqrt()


def _losses(scores: Tensor, labels: Tensor) -> Tensor:
    return cross_entropy(scores, labels, reduction="none")


def train_worst_group(config: RobustConfig, data: Data, output: Output) -> dict[str, Any]:
    assert data.labels is not None and data.test is not None and data.test_labels is not None
    device = device_of(config)
    dtype, groups = precise_dtype(device), data.labels if data.groups is None else data.groups
    count = len(data.group_names) or data.classes
    torch.manual_seed(config.seed)
    model = linear_classifier(*_centre_and_spread(data), data.classes).to(dtype).to(device)
    game = WorstGroupGame(model, _losses, torch.arange(count), ridge=config.ridge)
    # Set here, since a rare group may have all its samples in the test split.
    game.inverse_shares.copy_(len(groups) / groups.bincount(minlength=count).clamp(min=1).double())
    loader = data.train.loader(data.labels, groups, prepare=lambda inputs: inputs.to(dtype), batch_size=256)
    solve = _with_curvature if config.solver == "curvature" else _with_inexact_halpern
    result = solve(config, game, loader, output)

    penalty = sum(float(param.detach().square().sum()) for param in model.parameters()) * config.ridge / 2
    scores = {
        "converged": result.converged,
        "objective": float(game.group_losses(loader).nan_to_num().max()) + penalty,
        **accuracy_by_group(model, data.test, data.test_labels, data.test_groups),
        "mixture": game.mixture.tolist(),
    }
    return output.finish(result, scores)


def _with_curvature(config: RobustConfig, game: GameModule, loader: DataLoader, output: Output) -> FitResult:
    plan = plan_sampling(game, loader, config.seed)
    optimizer = plan.optimizer(game, config.seed)
    options: dict[str, Any] = {"tol": config.tol, "full_batch_size": plan.full_batch_size}
    return output.train(
        game, [optimizer], plan.loader, "robust", on_epoch=lambda _: plan.after_epoch(game, optimizer), **options
    )


def _with_inexact_halpern(config: RobustConfig, game: GameModule, loader: DataLoader, output: Output) -> FitResult:
    n = len(loader.dataset)  # type: ignore[arg-type]
    # A smaller batch has a larger Lipschitz constant, so its extra steps would buy nothing.
    batch_size = min(n, max(config.batch_size, 256, math.isqrt(n)))
    loader = DataLoader(loader.dataset, batch_sampler=FreshSampler(n, batch_size), collate_fn=loader.collate_fn)
    lipschitz = estimate_lipschitz(game, loader, batch_size=batch_size, iterations=8)
    optimizer = InexactHalpern(
        game.param_groups(), num_samples=n, lipschitz=lipschitz, batch_size=batch_size, restart="adaptive"
    )
    return output.train(game, [optimizer], loader, "robust", tol=config.tol, full_batch_size=2048)
