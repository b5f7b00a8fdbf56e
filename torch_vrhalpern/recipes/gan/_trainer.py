"""The GAN trainer, for any kind of data."""

import os
from typing import Any

from torch.optim import Optimizer
from torch.utils.data import DataLoader

from ...training import FitResult
from .._run.optimizers import build_optimizers
from .._run.output import Output, as_resumed, device_of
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
    if learns_columns(config.data, config.format):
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
        groups = game.param_groups(generator={"lr": lr}, critic={"lr": lr, "lr_share": share})
    else:
        lr = config.optimizer.lr or DEFAULT_LR
        groups = game.param_groups(generator={"lr": lr}, critic={"lr": lr * (share or 1.0)})
    return game, build_optimizers(config.optimizer, groups, beta1=0.0, pull=balance.pull), loader


def train(subject: Subject, output: Output) -> dict[str, Any]:
    output.config = subject.config
    output.announce(subject.record)
    game, optimizers, loader = set_up(subject)

    def report(state: FitResult) -> None:
        if state.logger is None or not output.writes:
            return
        picture, scores = subject.glance(game)
        state.logger.image("samples/generator", picture, state.steps)
        for name, value in scores.items():
            state.logger.scalar(f"score/{name}", value, state.steps)

    callbacks = {"on_step": game.update_average, "on_report": report}
    result = output.train(game, optimizers, loader, "gan", **callbacks, **subject.fit_options)
    scores, curve = subject.scores(game)
    if output.writes:
        for name, content in subject.files(game, scores, output.folder).items():
            output.write(name, content)
    return output.finish(result, scores, curve)
