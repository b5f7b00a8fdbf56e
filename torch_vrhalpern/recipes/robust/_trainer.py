"""The trainer of robust classifiers."""

import dataclasses
import math
import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.data import DataLoader, TensorDataset

from ...game import estimate_lipschitz
from ...optim import InexactHalpern, VRHalpernSOAP
from ...sampling import FreshSampler
from .. import _pictures
from .._data import Data, load_data
from .._optimizers import build_optimizers
from .._output import Output, device_of
from ._config import RobustConfig
from ._games import AdversarialTraining, WorstGroup
from ._scores import accuracy_under_attack, logits

DEFAULT_LR = 3e-3


def labelled_data(config: RobustConfig) -> Data:
    """The data with a test split: its own, or else a fixed fifth of the samples."""
    data = load_data(config.data, config.data_dir, config.image_size)
    if data.labels is None or data.classes < 2:
        raise ValueError(
            f"{config.data} has no labels, or only one class. Use a .npz with x and y, IDX files with their labels, "
            "or one subfolder of images for each class."
        )
    if data.test_inputs is not None:
        return data
    order = torch.randperm(len(data.inputs), generator=torch.Generator().manual_seed(0))
    test, train = order.tensor_split([max(1, len(order) // 5)])
    return Data(data.inputs[train], data.labels[train], data.inputs[test], data.labels[test])


def set_up(config: RobustConfig, data: Data) -> tuple[AdversarialTraining, list[Optimizer], DataLoader]:
    assert data.labels is not None
    torch.manual_seed(config.seed)
    game = AdversarialTraining(config, data).to(device_of(config))
    loader = DataLoader(TensorDataset(data.inputs, data.labels), config.batch_size, shuffle=True)
    groups = game.param_groups(classifier={"lr": config.optimizer.lr or DEFAULT_LR})
    return game, build_optimizers(config.optimizer, groups, beta1=0.9), loader


def _draw_attacks(model: nn.Module, inputs: Tensor, attacked: Tensor, labels: Tensor, path: Path) -> None:
    if inputs.dim() != 4:
        _pictures.save_image(_pictures.scatter({"clean": inputs, "attacked": attacked}), path)
        return
    inputs, attacked, labels = inputs[:10], attacked[:10], labels[:10]

    def captions(images: Tensor) -> list[str]:
        guesses = logits(model, images).argmax(1).tolist()
        return [
            f"{label}" if guess == label else f"{label} seen as {guess}"
            for guess, label in zip(guesses, labels.tolist())
        ]

    change = attacked - inputs
    rows = {
        "clean": (inputs, captions(inputs)),
        "attacked": (attacked, captions(attacked)),
        "change": (0.5 + change / (2 * change.abs().max().clamp(min=1e-12)), [""] * len(inputs)),
    }
    _pictures.save_rows(rows, path)


def train_robust(
    config: RobustConfig,
    out: str | os.PathLike[str],
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> dict[str, Any]:
    """Train in the folder `out`, and return what is written to its metrics.json."""
    data, output = labelled_data(config), Output(config, out, resume, overwrite)
    if config.model == "worst-group":
        return _train_worst_group(config, data, output, progress)
    assert data.test_inputs is not None and data.test_labels is not None
    game, optimizers, loader = set_up(config, data)
    result = output.train(game, optimizers, loader, progress=progress)
    if isinstance(optimizers[0], VRHalpernSOAP):
        optimizers[0].keep_average()
    scores, attacked = accuracy_under_attack(game, data.test_inputs, data.test_labels)
    if output.writes:
        _draw_attacks(game.model, data.test_inputs, attacked, data.test_labels, output.folder / "attacks.png")
    return output.finish(result, scores)


def _train_worst_group(config: RobustConfig, data: Data, output: Output, progress: bool) -> dict[str, Any]:
    data = dataclasses.replace(data, inputs=data.inputs.double())
    assert data.labels is not None and data.test_inputs is not None and data.test_labels is not None
    torch.manual_seed(config.seed)
    game = WorstGroup(config.ridge, data).to(device_of(config), torch.float64)
    dataset, n = TensorDataset(data.inputs, data.labels), len(data.inputs)
    # A smaller batch has a larger Lipschitz constant, so its extra steps would buy nothing.
    batch_size = min(n, max(config.batch_size, 256, math.isqrt(n)))
    loader = DataLoader(dataset, batch_sampler=FreshSampler(n, batch_size))
    lipschitz = estimate_lipschitz(game, loader, batch_size=batch_size, iterations=8)
    optimizer = InexactHalpern(
        game.param_groups(), num_samples=n, lipschitz=lipschitz, batch_size=batch_size, restart="adaptive"
    )
    result = output.train(game, [optimizer], loader, tol=config.tol, full_batch_size=2048, progress=progress)

    losses = nn.functional.cross_entropy(logits(game.model, data.inputs), data.labels, reduction="none")
    worst = max(float(losses[data.labels == group].mean()) for group in data.labels.unique())
    penalty = sum(float(param.detach().square().sum()) for param in game.model.parameters()) * config.ridge / 2
    right = (logits(game.model, data.test_inputs).argmax(1) == data.test_labels).double()
    scores = {
        "converged": result.converged,
        "objective": worst + penalty,
        "clean_accuracy": float(right.mean()),
        "worst_group_accuracy": min(float(right[data.test_labels == g].mean()) for g in data.test_labels.unique()),
        "mixture": game.mixture.tolist(),
    }
    return output.finish(result, scores)
