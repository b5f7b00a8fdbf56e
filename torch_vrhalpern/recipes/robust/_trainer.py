"""The trainer of robust classifiers."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.data import DataLoader, TensorDataset

from ...optim import VRHalpernSOAP
from .. import _pictures
from .._data import Data, load_data
from .._optimizers import build_optimizers
from .._output import Output, as_resumed, device_of
from ._config import RobustConfig
from ._games import AdversarialTraining
from ._scores import accuracy_under_attack, logits
from ._worst_group import train_worst_group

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
    config = as_resumed(config, out, resume)
    data, output = labelled_data(config), Output(config, out, resume, overwrite)
    if config.model == "worst-group":
        return train_worst_group(config, data, output, progress)
    assert data.test_inputs is not None and data.test_labels is not None
    game, optimizers, loader = set_up(config, data)
    result = output.train(game, optimizers, loader, progress=progress)
    if isinstance(optimizers[0], VRHalpernSOAP):
        optimizers[0].keep_average()
    scores, attacked = accuracy_under_attack(game, data.test_inputs, data.test_labels)
    if output.writes:
        _draw_attacks(game.model, data.test_inputs, attacked, data.test_labels, output.folder / "attacks.png")
    return output.finish(result, scores)
