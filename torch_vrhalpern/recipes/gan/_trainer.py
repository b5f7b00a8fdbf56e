"""The GAN trainer, for any kind of data."""

import os
from typing import Any

from torch import Tensor
from torch.optim import Optimizer
from torch.utils.data import DataLoader

from ...training import FitResult
from .._run import plots
from .._run.optimizers import build_optimizers
from .._run.output import Output, as_resumed, device_of
from .._run.reports import Reports
from ._config import GanConfig, learns_columns
from ._subject import Subject

DEFAULT_LR = 2e-3


def train_gan(
    config: GanConfig,
    out: str | os.PathLike[str],
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> dict[str, Any]:
    """Train in the folder `out`, and return what is written to its metrics.json."""
    config = as_resumed(config, out, resume)
    with Output(config, out, resume, overwrite, progress) as output:
        return train(_subject_of(config, output), output)


def _subject_of(config: GanConfig, output: Output) -> Subject:
    # Each kind is imported when it is needed, as they load different libraries.
    if learns_columns(output.config_for_reading().data, config.format):
        from .tables._subject import Tables

        return Tables.read(config, output)
    from .pictures._subject import Pictures

    return Pictures(config, output.load_data())


def set_up(subject: Subject) -> tuple[Any, list[Optimizer], DataLoader]:
    config, (game, loader) = subject.config, subject.build()
    game.to(device_of(config))
    balance = subject.balance(game)
    share = config.critic_lr_ratio or balance.critics_share
    if config.optimizer.name == "vrhalpern-soap":
        lr = config.optimizer.lr or balance.soap_lr
        groups = game.param_groups(generator={"lr": lr}, critic={"lr": lr, "lr_share": share or 0.4})
    else:
        lr = config.optimizer.lr or DEFAULT_LR
        groups = game.param_groups(generator={"lr": lr}, critic={"lr": lr * (share or 1.0)})
    return (
        game,
        build_optimizers(config.optimizer, groups, beta1=0.0, pull=balance.pull, relative=balance.relative),
        loader,
    )


def train(subject: Subject, output: Output) -> dict[str, Any]:
    output.config = subject.config
    output.announce(subject.record)
    game, optimizers, loader = set_up(subject)

    def show(picture: Tensor, state: FitResult) -> None:
        assert state.logger is not None
        state.logger.image("samples/generator", picture, state.steps)
        output.write("samples.png", plots.png(picture))

    def report(state: FitResult) -> None:
        assert state.logger is not None
        picture, scores = subject.glance(game, scored=True)
        show(picture, state)
        for name, value in scores.items():
            state.logger.scalar(f"score/{name}", value, state.steps)

    def preview(state: FitResult) -> None:
        show(subject.glance(game, scored=False)[0], state)
        output.say(f"The first samples are in {output.folder / 'samples.png'}, which is renewed as the run goes on.")

    reports = Reports(report, lambda: subject.closing_seconds(game), preview)
    result = output.train(game, optimizers, loader, "gan", reports, on_step=game.update_average, **subject.fit_options)
    scores, curve = subject.scores(game)
    if output.writes:
        for name, content in subject.files(game, scores, output.folder).items():
            output.write(name, content)
    return output.finish(result, scores, curve)
