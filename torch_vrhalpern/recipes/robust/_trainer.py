"""The trainer of robust classifiers."""

import dataclasses
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.data import DataLoader

from ..._runtime.replay import seed_python, seed_torch
from ..._runtime.words import counted
from ...training import FitResult, fit
from .._audit import threat
from .._audit.cascade import NOTHING_MOVES
from .._audit.words import epsilon_in_words
from .._data.data import Data
from .._data.data_settings import DATASET
from .._data.samples import shuffled
from .._data.text.strings import listed, printable
from .._run import console, training
from .._run.budget import Fading
from .._run.devices import usable_device
from .._run.folder import RunFolder
from .._run.layers import check_parameters
from .._run.networks import check_resumable, copy_with
from .._run.optimizers import build_optimizers
from .._run.precision import quicker_precision
from .._run.reports import Reports
from .._run.request import Request
from . import _models
from ._config import RobustConfig, RobustPlan
from ._games import AdversarialTraining, GroupTraining
from ._groups import group_scores
from ._recipe import plan_for, with_watched_slices
from ._scorer import Scorer
from ._scores import predictions
from ._user_networks import UserNetwork, fitted_to
from ._validation import Validation, starting_pull
from ._worst_group import train_worst_group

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
    plan: RobustPlan, data: Data, own: UserNetwork | None = None, by_group: bool = False
) -> tuple[AdversarialTraining, list[Optimizer], DataLoader]:
    device = usable_device(plan.device)
    if own is None:
        check_parameters(lambda: _models.classifier(plan.networks["model"], data.train.shape, data.classes))
    if by_group and plan.optimizer.name not in ("vrhalpern-soap", "vrhalpern-adam"):
        raise ValueError(f"{plan.optimizer.name} cannot keep the groups' weights a mixture. Use vrhalpern-soap.")
    seed_torch(plan.seed, [device])
    if plan.data == DATASET:
        seed_python(plan.seed)
    game = (GroupTraining if by_group else AdversarialTraining)(plan, data, own).to(device)
    game.precision = plan.precision
    if plan.precision == "auto":  # probabilities would be rounded to 1
        is_free, samples = own is None or not any(own.endings), data.some(2 * plan.batch_size, columns=1)
        game.precision = quicker_precision(game, samples, plan.batch_size) if is_free else "float32"
    # BatchNorm cannot take a last batch of one sample.
    order: dict[str, Any] = {
        "batch_size": plan.batch_size,
        "drop_last": own is not None and data.size % plan.batch_size == 1,
    }
    loader = data.loader(2 if by_group and data.groups is not None else 1, workers=plan.workers, shuffle=True, **order)
    options: dict[str, Any] = {"lr": plan.optimizer.lr}
    if own is not None and plan.epsilon and plan.optimizer.name == "vrhalpern-soap" and not _is_robust(game, data):
        options["pretrained"] = False  # plainly trained weights are far from robust ones, and need the long first steps
    return game, build_optimizers(plan.optimizer, game.param_groups(classifier=options), beta1=0.9), loader


def _is_robust(game: AdversarialTraining, data: Data) -> bool:
    batch = data.some(_TRIED, columns=1)
    check = game.check(batch, batch)
    return check.robust > max(check.clean / 3, check.majority)


def train_classifier(request: Request[RobustConfig], data: Data, model: nn.Module | str | None) -> dict[str, Any]:
    """`model` is the user's network, or its name."""
    data, own, stored = with_test_split(data), None, request.stored
    if model is not None:
        own = UserNetwork.of(model, data.classes, request["seed"], pretrained=stored is None)
        if stored is not None:
            check_resumable({"model": own.network}, stored.user_networks, request.folder)
        own, data = fitted_to(own, data, usable_device(request["device"]))
    plan = request.resumed_plan(RobustPlan) or plan_for(request.config, data, has_users_network=own is not None)
    if plan.is_linear:
        return train_worst_group(plan, data, request)
    return _train_network(plan, data, own, plan.is_by_group, request)


def _train_network(
    plan: RobustPlan, data: Data, own: UserNetwork | None, by_group: bool, request: Request
) -> dict[str, Any]:
    test, labels = data.test, data.test_labels
    assert test is not None and labels is not None
    slices: list[list[Tensor]] = []
    if plan.watch and plan.epsilon and not by_group:
        data, slices = with_watched_slices(data, plan.workers)
    untrained = dataclasses.replace(own, network=copy_with(own.network)) if own is not None and by_group else None
    game, optimizers, loader = set_up(plan, data, own, by_group)
    pull = starting_pull(data.size) if own is None and plan.model == "resnet" else 1.0
    game.watch = watch = Validation(game, slices[0], slices[1], pull, decays=own is None) if slices else None
    plan = dataclasses.replace(plan, precision=game.precision)
    run = request.describe(plan, data.record(), user_networks={} if own is None else own.description())
    console.announce(request, run)
    if plan.epsilon:
        console.say(request, _recipe_in_words(game, data))
    scorer = Scorer(game, data, request)

    def after_step(step: int) -> None:
        game.update_average(step)
        if watch is not None:
            watch.after_step(step, optimizers)

    def closing() -> float:
        for_plain_training = 30 * (plan.minutes or 0) if by_group else 0
        return scorer.closing_seconds() + for_plain_training

    with RunFolder(request, run) as folder:
        reports = Reports(scorer.log_scores, closing, after_step=scorer.log_check)
        options: dict[str, Any] = {"on_step": after_step, "at_half_time": game.end_ramp}
        result = training.fit_as_planned(request, folder, game, optimizers, loader, reports, **options)
        model = game.trained()
        scores: dict[str, Any] = {}
        if plan.epsilon or not by_group:
            with folder.scoring("audit"):
                scores["clean_accuracy"] = float((predictions(model, test) == labels).double().mean())
                scores |= scorer.audit(model, folder)
        if isinstance(game, GroupTraining):
            console.say(request, "Training the same network plainly, for comparison.")
            with folder.scoring("groups' scores"):
                plain = _plainly_trained(plan, data, untrained, result, request.shows_progress)
                scores |= group_scores(data, predictions(model, test), predictions(plain, test))
            scores["mixture"] = game.mixture.tolist()
        if own is not None:
            game.model.load_state_dict(model.state_dict())
        return folder.finish(result, scores)


def _recipe_in_words(game: AdversarialTraining, data: Data) -> str:
    plan = game.plan
    size = epsilon_in_words(plan.epsilon, data.is_images and plan.norm == "linf")
    lines = [f"Training against the {plan.attack} attack at {plan.norm} epsilon {size} (--epsilon)."]
    if plan.shift:
        lines.append(f"Pictures are shifted by up to {counted(plan.shift, 'pixel')} (--shift).")
    if plan.flip:
        lines.append("Half the pictures are mirrored. If that changes their class, pass --flip false.")
    fixed = threat.fixed_in(plan.fixed, data.train.shape, data.columns)
    lines += [NOTHING_MOVES] if fixed.all() else threat.notes_on(fixed, data.columns)
    return "\n".join(map(printable, lines))


def _plainly_trained(
    plan: RobustPlan, data: Data, own: UserNetwork | None, like: FitResult, progress: bool
) -> nn.Module:
    """From the same start and for as many evaluations, with every sample weighted alike."""
    game, optimizers, loader = set_up(plan, data, own)
    if plan.fades:
        Fading(optimizers).prepare(like.steps, like.sample_evaluations, like.sample_evaluations)
    options: dict[str, Any] = {"max_evaluations": like.sample_evaluations, "on_step": game.update_average}
    fit(game, optimizers, loader, None, progress=progress, **options)
    return game.trained()
