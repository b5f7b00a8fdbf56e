"""The trainer of robust classifiers."""

import dataclasses
import os
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.data import DataLoader

from ..._files.data import Data
from ..._files.data_settings import DATASET
from ..._files.samples import shuffled
from ..._files.text.strings import listed
from ..._runtime.replay import seed_python, seed_torch
from ...training import FitResult, fit
from .._run import console, plots, training
from .._run.budget import Fading
from .._run.folder import RunFolder
from .._run.layers import check_parameters
from .._run.networks import check_resumable, copy_with
from .._run.optimizers import build_optimizers
from .._run.plan import Plan, Request, usable_device
from .._run.precision import quicker_precision
from .._run.reports import Reports, seconds_for
from . import _models
from ._config import RobustConfig
from ._games import AdversarialTraining, GroupTraining
from ._groups import group_scores
from ._own import Own, fitted_to
from ._scores import Attack, accuracy_under_attack, by_pgd, guesses, logits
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


def set_up(
    config: RobustConfig, data: Data, own: Own | None = None, by_group: bool = False
) -> tuple[AdversarialTraining, list[Optimizer], DataLoader]:
    device = usable_device(config.device)
    if own is None:
        check_parameters(lambda: _models.classifier(config.model, data.train.shape, config.hidden, data.classes, True))
    if by_group and config.optimizer.name not in ("vrhalpern-soap", "vrhalpern-adam"):
        raise ValueError(f"{config.optimizer.name} cannot keep the groups' weights a mixture. Use vrhalpern-soap.")
    seed_torch(config.seed, [device])
    if config.data == DATASET:
        seed_python(config.seed)
    game = (GroupTraining if by_group else AdversarialTraining)(config, data, own).to(device)
    game.precision = str(config.precision)
    if config.precision == "auto":  # probabilities would be rounded to 1
        is_free = own is None or own.ending is None
        game.precision = quicker_precision(game, data.some(config.batch_size, columns=1)) if is_free else "float32"
    # BatchNorm cannot take a last batch of one sample.
    order: dict[str, Any] = {
        "batch_size": config.batch_size,
        "drop_last": own is not None and data.size % config.batch_size == 1,
    }
    loader = data.loader(
        2 if by_group and data.groups is not None else 1, workers=config.workers, shuffle=True, **order
    )
    lr = config.optimizer.lr or (DEFAULT_SGD_LR if config.optimizer.name == "sgd" else DEFAULT_LR)
    return game, build_optimizers(config, game.param_groups(classifier={"lr": lr}), beta1=0.9), loader


def _attacks_picture(model: nn.Module, attack: Attack, data: Data) -> bytes:
    assert data.test is not None and data.test_labels is not None
    rows = torch.linspace(0, len(data.test) - 1, min(len(data.test), 10 if data.is_images else 2000)).long()
    inputs, labels, device = data.test[rows], data.test_labels[rows], next(model.parameters()).device
    attacked = attack(inputs.to(device), labels.to(device)).cpu()
    if not data.is_images:
        return plots.png(plots.points_or_signals({"clean": inputs, "attacked": attacked}))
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
    model: nn.Module | str | None = None,
    data: Any = None,
    test_data: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> dict[str, Any]:
    """Train in the folder `out`, and return what is written to its metrics.json.

    Each of the next three arguments replaces only its own part of the recipe. To resume, pass them again.

    Args:
        model: a classifier that returns logits or probabilities, for each class or for the second of two. It is
            trained in place, and ends with the averaged weights that were scored. A name such as
            "timm/resnet18.a1_in1k" gives a pretrained network with a new head.
        data: a path, a tuple of tensors, or a torch Dataset of pairs (sample, label), or for the worst group of
            (sample, label, group). A Dataset is used as it comes, with its own transforms and range, and need not fit
            in memory.
        test_data: the same. By default a fifth of the data is held out, but at most 2,000 samples of a Dataset.
    """
    request = Request(out, resume, overwrite, progress)
    config = request.config_for(config, data)
    check_resumable({"model": model}, request.earlier.metadata, request.folder)
    by_group = config._has_groups or config.model == "worst-group"
    needs = ["label", "group"] if config._has_groups else ["label"]
    samples = with_test_split(request.read(config, data, test_data, needs=needs, takes_groups=by_group, holds_out=True))
    if model is None and config.model == "worst-group":
        return train_worst_group(config, samples, request)
    if config.relative_epsilon and samples.is_images:
        raise ValueError(f"relative_epsilon is for tables and vectors, and {config.data} holds images. Leave it out.")
    own = None
    if model is not None:
        own = Own.of(model, samples.classes, config.seed, pretrained=not request.earlier.metadata)
        check_resumable({"model": own.network}, request.earlier.metadata, request.folder)
        config, (own, samples) = config._for_own_network(), fitted_to(own, samples, usable_device(config.device))
    return _train_network(config, samples, own, by_group, request)


def _train_network(
    config: RobustConfig, data: Data, own: Own | None, by_group: bool, request: Request
) -> dict[str, Any]:
    test, labels = data.test, data.test_labels
    assert test is not None and labels is not None
    untrained = dataclasses.replace(own, network=copy_with(own.network)) if own is not None and by_group else None
    game, optimizers, loader = set_up(config, data, own, by_group)
    config = dataclasses.replace(config, precision=game.precision)  # type: ignore[arg-type]
    plan = Plan.of("robust", config, data.record(), {} if own is None else {"networks": own.description()})
    console.announce(request, plan)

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

    def closing() -> float:
        for_plain_training = 30 * (config.minutes or 0) if by_group else 0
        return seconds_for(glance) * len(test) / len(few) + for_plain_training

    with RunFolder(request, plan) as folder:
        reports = Reports(report, closing)
        result = training.train(request, plan, folder, game, optimizers, loader, reports, on_step=game.update_average)
        model, scores = game.trained(), dict[str, Any]()
        if config.epsilon or not by_group:
            scores |= accuracy_under_attack(model, test, labels, attack_on(model))
            if folder.writes:
                folder.write("attacks.png", _attacks_picture(model, attack_on(model), data))
        if isinstance(game, GroupTraining):
            console.say(request, "Training the same network plainly, for comparison.")
            plain = _plainly_trained(config, data, untrained, result, request.shows_progress)
            scores |= group_scores(data, guesses(model, test), guesses(plain, test))
            scores["mixture"] = game.mixture.tolist()
        if own is not None:
            game.model.load_state_dict(model.state_dict())
        return folder.finish(result, scores)


def _plainly_trained(config: RobustConfig, data: Data, own: Own | None, like: FitResult, progress: bool) -> nn.Module:
    """From the same start and for as many evaluations, with every sample weighted alike."""
    game, optimizers, loader = set_up(config, data, own)
    if config._fades:
        Fading(optimizers).prepare(like.steps, like.sample_evaluations, like.sample_evaluations)
    options: dict[str, Any] = {"max_evaluations": like.sample_evaluations, "on_step": game.update_average}
    fit(game, optimizers, loader, None, progress=progress, **options)
    return game.trained()
