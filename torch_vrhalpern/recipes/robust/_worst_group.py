"""The trainer of a linear classifier against the worst group."""

import math
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, TensorDataset

from ..._runtime.vectors import precise_dtype
from ...game import GameModule, WorstGroupGame, estimate_lipschitz
from ...optim import InexactHalpern
from ...problems._sampling_plan import plan_sampling
from ...sampling import FreshSampler
from ...training import FitResult
from .._data import Data
from .._output import Output, device_of
from ._config import RobustConfig
from ._models import Standardise
from ._scores import logits


def linear_classifier(inputs: Tensor, classes: int) -> nn.Sequential:
    """From zero, on inputs that are centred and scaled to a mean square norm of one."""
    inputs = inputs.flatten(1)
    linear = nn.Linear(inputs.shape[1], classes)
    for param in linear.parameters():
        nn.init.zeros_(param)
    return nn.Sequential(nn.Flatten(), Standardise(inputs.mean(0), inputs.var(0).sum().sqrt()), linear)


def _losses(scores: Tensor, labels: Tensor) -> Tensor:
    return cross_entropy(scores, labels, reduction="none")


def train_worst_group(config: RobustConfig, data: Data, output: Output, progress: bool) -> dict[str, Any]:
    assert data.labels is not None and data.test_inputs is not None and data.test_labels is not None
    device = device_of(config)
    inputs, groups = data.inputs.to(precise_dtype(device)), data.labels
    torch.manual_seed(config.seed)
    model = linear_classifier(inputs, data.classes).to(device, inputs.dtype)
    game = WorstGroupGame(model, _losses, torch.arange(data.classes), ridge=config.ridge)
    # Set here, since a rare class may have all its samples in the test split.
    game.inverse_shares.copy_(len(groups) / groups.bincount(minlength=data.classes).clamp(min=1).double())
    dataset = TensorDataset(inputs, data.labels, groups)
    solve = _with_curvature if config.solver == "curvature" else _with_inexact_halpern
    result = solve(config, game, dataset, output, progress)

    penalty = sum(float(param.detach().square().sum()) for param in model.parameters()) * config.ridge / 2
    right = (logits(model, data.test_inputs).argmax(1) == data.test_labels).double()
    scores = {
        "converged": result.converged,
        "objective": float(game.group_losses(dataset).nan_to_num().max()) + penalty,
        "clean_accuracy": float(right.mean()),
        "worst_group_accuracy": min(float(right[data.test_labels == g].mean()) for g in data.test_labels.unique()),
        "mixture": game.mixture.tolist(),
    }
    return output.finish(result, scores)


def _with_curvature(
    config: RobustConfig, game: GameModule, dataset: TensorDataset, output: Output, progress: bool
) -> FitResult:
    plan = plan_sampling(game, DataLoader(dataset, 256), config.seed)
    optimizer = plan.optimizer(game, config.seed)
    options = {"tol": config.tol, "full_batch_size": plan.full_batch_size, "progress": progress}
    return output.train(game, [optimizer], plan.loader, on_epoch=lambda _: plan.after_epoch(game, optimizer), **options)


def _with_inexact_halpern(
    config: RobustConfig, game: GameModule, dataset: TensorDataset, output: Output, progress: bool
) -> FitResult:
    n = len(dataset)
    # A smaller batch has a larger Lipschitz constant, so its extra steps would buy nothing.
    batch_size = min(n, max(config.batch_size, 256, math.isqrt(n)))
    loader = DataLoader(dataset, batch_sampler=FreshSampler(n, batch_size))
    lipschitz = estimate_lipschitz(game, loader, batch_size=batch_size, iterations=8)
    optimizer = InexactHalpern(
        game.param_groups(), num_samples=n, lipschitz=lipschitz, batch_size=batch_size, restart="adaptive"
    )
    return output.train(game, [optimizer], loader, tol=config.tol, full_batch_size=2048, progress=progress)
