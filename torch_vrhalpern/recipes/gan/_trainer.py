"""The GAN trainer, for any kind of data."""

import dataclasses
import functools
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.utils.data import DataLoader

from ...training import FitResult, _checkpoint
from .._run import console, plots, training
from .._run.devices import usable_device
from .._run.folder import RunFolder
from .._run.optimizers import build_optimizers
from .._run.reports import Reports
from .._run.request import Request
from ._task import GanTask


def set_up(task: GanTask) -> tuple[Any, list[Optimizer], DataLoader]:
    plan, (game, loader) = task.plan, task.build()
    game.to(usable_device(plan.device))
    game.precision = task.quicker_precision(game) if plan.precision == "auto" else plan.precision
    task.prepare(game)
    lr, ratio = plan.optimizer.lr, plan.critic_lr_ratio
    if plan.optimizer.name == "vrhalpern-soap":
        groups = game.param_groups(generator={"lr": lr}, critic={"lr": lr, "lr_share": ratio})
    else:
        groups = game.param_groups(generator={"lr": lr}, critic={"lr": lr * (ratio or 1.0)})
    return game, build_optimizers(plan.optimizer, groups, beta1=0.0, pull=task.anchor_pull), loader


def train_task(task: GanTask, request: Request) -> dict[str, Any]:
    game, optimizers, loader = set_up(task)
    run = request.describe(dataclasses.replace(task.plan, precision=game.precision), task.record, **task.parts)
    console.announce(request, run)

    def show(picture: Tensor, state: FitResult) -> None:
        assert state.logger is not None
        state.logger.image("samples/generator", picture, state.steps)
        folder.write("samples.png", plots.png(picture))

    def report(state: FitResult) -> None:
        assert state.logger is not None
        picture, scores = task.preview(game, scored=True)
        show(picture, state)
        for name, value in scores.items():
            state.logger.scalar(f"score/{name}", value, state.steps)

    def preview(state: FitResult) -> None:
        show(task.preview(game, scored=False)[0], state)
        path = folder.path / "samples.png"
        console.say(request, f"The first samples are in {path}, which is renewed as the run goes on.")

    reports = Reports(report, lambda: task.closing_seconds(game), preview)
    options = {"on_step": functools.partial(task.after_step, game), **task.fit_options}
    with RunFolder(request, run) as folder:
        result = training.fit_as_planned(request, folder, game, optimizers, loader, reports, **options)
        scores, curve = dict[str, Any](), None
        with folder.scoring("scores"):
            scores, curve = task.scores(game)
        if folder.writes and run.handover:  # which now has the verdict on copying
            _checkpoint.replace_metadata(folder.path, run.as_metadata())
        with folder.scoring("pictures"):
            for name, content in task.files(game, scores, folder.path).items() if folder.writes else ():
                folder.write(name, content)
        task.hand_over(game)
        return folder.finish(result, scores, curve)
