"""The trainer of robust classifiers."""

import dataclasses
import os
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.data import DataLoader

from ..._files.data import Data
from ..._files.data_settings import DATASET
from ..._files.samples import shuffled
from ..._files.text.strings import listed, printable
from ..._runtime.replay import seed_python, seed_torch
from ..._runtime.words import counted
from ...training import FitResult, fit
from .._run import console, training
from .._run.budget import Fading
from .._run.folder import RunFolder
from .._run.layers import check_parameters
from .._run.networks import check_resumable, copy_with
from .._run.optimizers import build_optimizers, has_default_rule
from .._run.plan import Plan, Request, usable_device
from .._run.precision import quicker_precision
from .._run.reports import Reports
from . import _models, _threat
from ._audit._cascade import NOTHING_MOVES
from ._audit._report import epsilon_in_words
from ._config import RobustConfig
from ._games import AdversarialTraining, GroupTraining
from ._groups import group_scores
from ._own import Own, fitted_to
from ._recipe import config_on, with_watched_slices
from ._scorer import Scorer
from ._scores import predictions
from ._watch import Watch, starting_pull
from ._worst_group import train_worst_group

DEFAULT_LR, DEFAULT_SGD_LR = 3e-3, 0.05
_TRIED = 48  # samples, on which the user's network is attacked before training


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
        check_parameters(lambda: _models.classifier(config, data.train.shape, data.classes))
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
    options: dict[str, Any] = {"lr": lr}
    if own is not None and config.epsilon and has_default_rule(config) and not _is_robust(game, data):
        options["pretrained"] = False  # plainly trained weights are far from robust ones, and need the long first steps
    return game, build_optimizers(config, game.param_groups(classifier=options), beta1=0.9), loader


def _is_robust(game: AdversarialTraining, data: Data) -> bool:
    batch = data.some(_TRIED, columns=1)
    check = game.check(batch, batch)
    return check.robust > max(check.clean / 3, check.majority)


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
    own = None
    if model is not None:
        own = Own.of(model, samples.classes, config.seed, pretrained=not request.earlier.metadata)
        check_resumable({"model": own.network}, request.earlier.metadata, request.folder)
        config, (own, samples) = config._for_own_network(), fitted_to(own, samples, usable_device(config.device))
    config = config_on(config, samples, is_new=not request.earlier.exists)
    return _train_network(config, samples, own, by_group, request)


def _train_network(
    config: RobustConfig, data: Data, own: Own | None, by_group: bool, request: Request
) -> dict[str, Any]:
    test, labels = data.test, data.test_labels
    assert test is not None and labels is not None
    slices: list[list[Tensor]] = []
    if config.watch and config.epsilon and not by_group:
        data, slices = with_watched_slices(data)
    untrained = dataclasses.replace(own, network=copy_with(own.network)) if own is not None and by_group else None
    game, optimizers, loader = set_up(config, data, own, by_group)
    pull = starting_pull(data.size) if own is None and config.model == "resnet" else 1.0
    game.watch = watch = Watch(game, slices[0], slices[1], pull, decays=own is None) if slices else None
    config = dataclasses.replace(config, precision=game.precision)  # type: ignore[arg-type]
    plan = Plan.of("robust", config, data.record(), {} if own is None else {"networks": own.description()})
    console.announce(request, plan)
    if config.epsilon:
        console.say(request, _recipe_in_words(game, data))
    scorer = Scorer(game, data, request)

    def after_step(step: int) -> None:
        game.update_average(step)
        if watch is not None:
            watch.after_step(step, optimizers)

    def closing() -> float:
        for_plain_training = 30 * (config.minutes or 0) if by_group else 0
        return scorer.closing_seconds() + for_plain_training

    with RunFolder(request, plan) as folder:
        reports = Reports(scorer.log_scores, closing, after_step=scorer.log_check)
        options: dict[str, Any] = {"on_step": after_step, "at_half_time": game.end_ramp}
        result = training.train(request, plan, folder, game, optimizers, loader, reports, **options)
        model = game.trained()
        guessed, scores = predictions(model, test), dict[str, Any]()
        if config.epsilon or not by_group:
            scores["clean_accuracy"] = float((guessed == labels).double().mean())
            scores |= scorer.audit(model, folder)
        if isinstance(game, GroupTraining):
            console.say(request, "Training the same network plainly, for comparison.")
            plain = _plainly_trained(config, data, untrained, result, request.shows_progress)
            scores |= group_scores(data, guessed, predictions(plain, test))
            scores["mixture"] = game.mixture.tolist()
        if own is not None:
            game.model.load_state_dict(model.state_dict())
        return folder.finish(result, scores)


def _recipe_in_words(game: AdversarialTraining, data: Data) -> str:
    config = game.config
    size = epsilon_in_words(config.epsilon or 0.0, data.is_images and config.norm == "linf")
    lines = [f"Training against the {config.attack} attack at {config.norm} epsilon {size} (--epsilon)."]
    if config.shift:
        lines.append(f"Pictures are shifted by up to {counted(config.shift, 'pixel')} (--shift).")
    if config.flip:
        lines.append("Half the pictures are mirrored. If that changes their class, pass --flip false.")
    fixed = _threat.fixed_in(config, data.train.shape, data.columns)
    lines += [NOTHING_MOVES] if fixed.all() else _threat.notes_on(fixed, data.columns)
    return "\n".join(map(printable, lines))


def _plainly_trained(config: RobustConfig, data: Data, own: Own | None, like: FitResult, progress: bool) -> nn.Module:
    """From the same start and for as many evaluations, with every sample weighted alike."""
    game, optimizers, loader = set_up(config, data, own)
    if config._fades:
        Fading(optimizers).prepare(like.steps, like.sample_evaluations, like.sample_evaluations)
    options: dict[str, Any] = {"max_evaluations": like.sample_evaluations, "on_step": game.update_average}
    fit(game, optimizers, loader, None, progress=progress, **options)
    return game.trained()
