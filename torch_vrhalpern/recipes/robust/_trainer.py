"""The trainer of robust classifiers."""

import dataclasses
import os
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.data import DataLoader

from ..._files.data import Data
from ..._files.samples import shuffled
from ..._files.text.strings import listed
from ...training import FitResult
from .._run import plots
from .._run.layers import check_parameters
from .._run.optimizers import build_optimizers
from .._run.output import Output, as_resumed, device_of
from .._run.reports import Reports, seconds_for
from . import _models
from ._config import RobustConfig
from ._games import AdversarialTraining
from ._scores import Attack, accuracy_under_attack, by_pgd, logits
from ._worst_group import train_worst_group

DEFAULT_LR, DEFAULT_SGD_LR = 3e-3, 0.05
_IN_A_REPORT = 250  # test samples


def with_test_split(data: Data) -> Data:
    """The data with a labelled test split: its own, or else a fixed fifth of the samples."""
    if data.labels is None and data.columns:
        names = listed((column.name for column in data.columns), 40)
        raise ValueError(f"Name the column of {data.source} that holds the classes, with --label. It has {names}.")
    if data.labels is None or data.classes < 2:
        raise ValueError(
            f"{data.source} has no labels, or only one class. Use a table with --label, a .npz with x and y, "
            "IDX files with their labels, or one subfolder of images for each class."
        )
    if data.test_labels is not None:
        return data
    order = shuffled(len(data.train))
    test, train = order.tensor_split([max(1, len(order) // 5)])
    unused = "" if data.test is None else f", since the {len(data.test):,} test samples have no labels"
    return dataclasses.replace(
        data,
        train=data.train.part(train),
        test=data.train.part(test),
        labels=data.labels[train],
        test_labels=data.labels[test],
        groups=None if data.groups is None else data.groups[train],
        test_groups=None if data.groups is None else data.groups[test],
        notes=[*data.notes, f"Held out a fifth of the {len(order):,} samples for testing{unused}."],
    )


def set_up(config: RobustConfig, data: Data) -> tuple[AdversarialTraining, list[Optimizer], DataLoader]:
    assert data.labels is not None
    check_parameters(lambda: _models.classifier(config.model, data.train.shape, config.hidden, data.classes, True))
    torch.manual_seed(config.seed)
    game = AdversarialTraining(config, data).to(device_of(config))
    loader = data.train.loader(data.labels, batch_size=config.batch_size, shuffle=True)
    lr = config.optimizer.lr or (DEFAULT_SGD_LR if config.optimizer.name == "sgd" else DEFAULT_LR)
    groups = game.param_groups(classifier={"lr": lr})
    return game, build_optimizers(config.optimizer, groups, beta1=0.9), loader


def _attacks_picture(model: nn.Module, attack: Attack, data: Data) -> bytes:
    assert data.test is not None and data.test_labels is not None
    rows = torch.linspace(0, len(data.test) - 1, min(len(data.test), 10 if data.is_images else 2000)).long()
    inputs, labels, device = data.test[rows], data.test_labels[rows], next(model.parameters()).device
    attacked = attack(inputs.to(device), labels.to(device)).cpu()
    if not data.is_images:
        return plots.png(plots.scatter({"clean": inputs, "attacked": attacked}))
    names = [plots.drawable(name, f"class {number}") for number, name in enumerate(data.class_names)]

    def captions(images: Tensor) -> list[str]:
        pairs = zip(logits(model, images).argmax(1).tolist(), labels.tolist())
        return [names[label] if guess == label else f"{names[label]}\nas {names[guess]}" for guess, label in pairs]

    change = attacked - inputs
    return plots.captioned(
        {
            "clean": (inputs, captions(inputs)),
            "attacked": (attacked, captions(attacked)),
            "change": (0.5 + change / (2 * change.abs().max().clamp(min=1e-12)), [""] * len(inputs)),
        }
    )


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
    with Output(config, out, resume, overwrite, progress) as output:
        data = with_test_split(output.load_data())
        output.announce(data.record())
        return (train_worst_group if config.model == "worst-group" else _train_against_attacks)(config, data, output)


def _train_against_attacks(config: RobustConfig, data: Data, output: Output) -> dict[str, Any]:
    test, labels = data.test, data.test_labels
    assert test is not None and labels is not None
    if config.relative_epsilon and data.is_images:
        raise ValueError(f"relative_epsilon is for tables and vectors, and {config.data} holds images. Leave it out.")
    game, optimizers, loader = set_up(config, data)

    def attack_on(model: nn.Module) -> Attack:
        return by_pgd(
            model, config.epsilon or 0.0, config.norm, config.test_attack_steps, bool(config.relative_epsilon)
        )

    few = torch.linspace(0, len(test) - 1, min(len(test), _IN_A_REPORT)).long()

    def glance() -> dict[str, float]:
        model = game.trained()
        return accuracy_under_attack(model, test.part(few), labels[few], attack_on(model))

    def report(state: FitResult) -> None:
        assert state.logger is not None
        for name, value in glance().items():
            state.logger.scalar(f"score/{name}", value, state.steps)

    reports = Reports(report, closing=lambda: seconds_for(glance) * len(test) / len(few))
    result = output.train(game, optimizers, loader, "robust", reports, on_step=game.update_average)
    model = game.trained()
    scores = accuracy_under_attack(model, test, labels, attack_on(model))
    if output.writes:
        output.write("attacks.png", _attacks_picture(model, attack_on(model), data))
    return output.finish(result, scores)
