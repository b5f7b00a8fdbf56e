"""The GAN trainer, for any kind of data."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.data import DataLoader

from ...training import FitResult
from .._run import console, plots, training
from .._run.folder import RunFolder
from .._run.networks import check_resumable
from .._run.optimizers import build_optimizers
from .._run.plan import Plan, Request, usable_device
from .._run.reports import Reports
from ._config import GanConfig
from ._subject import Subject


def train_gan(
    config: GanConfig,
    out: str | os.PathLike[str],
    *,
    generator: nn.Module | None = None,
    critic: nn.Module | None = None,
    noise: int | Sequence[int] | None = None,
    data: Any = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> dict[str, Any]:
    """Train in the folder `out`, and return what is written to its metrics.json.

    Each of the next four arguments replaces only its own part of the recipe. To resume, pass them again.

    Args:
        generator: from noise, and in a conditional GAN class numbers, to samples. It is trained in place, and ends
            with the averaged weights that were scored.
        critic: from samples, and in a conditional GAN class numbers, to one logit or probability for each.
        noise: the shape of one sample's noise, such as (100, 1, 1). By default the generator's first layer tells.
        data: a path, a tuple of tensors, or a torch Dataset of tensors or of pairs with a label. A Dataset is used as
            it comes, with its own transforms and range, and need not fit in memory.
    """
    request = Request(out, resume, overwrite, progress)
    config = request.config_for(config, data)
    check_resumable({"generator": generator, "critic": critic}, request.earlier.metadata, request.folder)
    # Each kind is imported when it is needed, as they load different libraries.
    if generator is None and critic is None and config._learns_columns:
        from ..tables._subject import Tables

        return train(Tables.read(config, request.earlier), request)
    from .pictures._own import own_networks
    from .pictures._subject import Pictures

    if config.protect:
        console.say(request, "Your networks learn this table as plain vectors, so the people in it are not protected.")
    config, given = own_networks(config, generator, critic, noise)
    return train(
        Pictures(config, request.read(config, data, needs=["label"] if config.conditional else []), given), request
    )


def set_up(subject: Subject) -> tuple[Any, list[Optimizer], DataLoader]:
    config, (game, loader) = subject.config, subject.build()
    game.to(usable_device(config.device))
    game.precision = subject.quicker_precision(game) if config.precision == "auto" else config.precision
    rates = subject.rates(game)
    lr, share = config.optimizer.lr or rates.lr, config.critic_lr_ratio or rates.critics_share
    if config.optimizer.name == "vrhalpern-soap":
        groups = game.param_groups(generator={"lr": lr}, critic={"lr": lr, "lr_share": share})
    else:
        groups = game.param_groups(generator={"lr": lr}, critic={"lr": lr * (share or 1.0)})
    return game, build_optimizers(config, groups, beta1=0.0, pull=rates.pull, was_relative=rates.was_relative), loader


def train(subject: Subject, request: Request) -> dict[str, Any]:
    game, optimizers, loader = set_up(subject)
    config = dataclasses.replace(subject.config, precision=game.precision)
    plan = Plan.of("gan", config, subject.record, subject.metadata)
    console.announce(request, plan)

    def show(picture: Tensor, state: FitResult) -> None:
        assert state.logger is not None
        state.logger.image("samples/generator", picture, state.steps)
        folder.write("samples.png", plots.png(picture))

    def report(state: FitResult) -> None:
        assert state.logger is not None
        picture, scores = subject.preview(game, scored=True)
        show(picture, state)
        for name, value in scores.items():
            state.logger.scalar(f"score/{name}", value, state.steps)

    def preview(state: FitResult) -> None:
        show(subject.preview(game, scored=False)[0], state)
        path = folder.path / "samples.png"
        console.say(request, f"The first samples are in {path}, which is renewed as the run goes on.")

    reports = Reports(report, lambda: subject.closing_seconds(game), preview)
    options = {"on_step": game.update_average, **subject.fit_options}
    with RunFolder(request, plan) as folder:
        result = training.train(request, plan, folder, game, optimizers, loader, reports, **options)
        scores, curve = subject.scores(game)
        if folder.writes:
            for name, content in subject.files(game, scores, folder.path).items():
                folder.write(name, content)
        game.hand_over()
        return folder.finish(result, scores, curve)
