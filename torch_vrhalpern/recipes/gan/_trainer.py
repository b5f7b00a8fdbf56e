"""The GAN trainer."""

import dataclasses
import math
import os
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils.data import DataLoader

from ..._files.data import Data
from ..._runtime.vectors import Group
from ...training import FitResult
from .._run import plots
from .._run.layers import check_parameters
from .._run.optimizers import build_optimizers
from .._run.output import Output, as_resumed, device_of
from .._saved.sampling import picture_of
from ._config import GanConfig
from ._game import Gan
from .pictures._copying import Nearness
from .pictures._scores import Scorer

DEFAULT_LR = 2e-3
DEFAULT_SOAP_LR = 3e-3
_ELEMENTS_IN_A_REPORT = 2_000_000  # so that large images are scored on fewer samples than at the end


def set_up(config: GanConfig, data: Data) -> tuple[Gan, list[Optimizer], DataLoader]:
    if config.conditional and data.classes < 2:
        raise ValueError(f"A conditional GAN needs labels, and {config.data} has none. Give some, or leave it out.")
    if config.augment and not data.is_images:
        raise ValueError(f"augment is for images, and {config.data} holds vectors. Leave it out.")
    if config.augment is None:
        config = dataclasses.replace(config, augment=0.3 if len(data.train) < 1000 else 0.0)
    labels = [data.labels] if config.conditional and data.labels is not None else []
    counts = labels[0].bincount(minlength=data.classes).tolist() if labels else []
    check_parameters(lambda: Gan(dataclasses.replace(config, spectral_norm=False), data.train.shape, counts))
    torch.manual_seed(config.seed)
    game = Gan(config, data.train.shape, counts, data.columns or ()).to(device_of(config))
    order = {"batch_size": min(config.batch_size, len(data.train)), "shuffle": True, "drop_last": True}
    loader = data.train.loader(*labels, prepare=game.standardiser(data.train), **order)
    return game, build_optimizers(config.optimizer, _groups(game, config, data), beta1=0.0), loader


def _groups(game: Gan, config: GanConfig, data: Data) -> list[Group]:
    if config.optimizer.name == "vrhalpern-soap":  # whose roles balance the players, unless the config does
        lr = config.optimizer.lr or DEFAULT_SOAP_LR
        return game.param_groups(generator={"lr": lr}, critic={"lr": lr, "lr_share": config.critic_lr_ratio})
    lr = config.optimizer.lr or DEFAULT_LR
    # At the generator's rate a critic learns a small set of images by heart, and the generator then drops classes.
    usual = 0.5 if game.r1_r2 else 0.25 if data.is_images and len(data.train) < 5000 else 1.0
    ratio = config.critic_lr_ratio or usual
    return game.param_groups(generator={"lr": lr}, critic={"lr": lr * ratio})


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
        data = output.load_data()
        output.announce(data)
        return _train(config, data, output)


def _train(config: GanConfig, data: Data, output: Output) -> dict[str, Any]:
    game, optimizers, loader = set_up(config, data)
    shown = 100 if data.is_images else 2000
    score = Scorer(data)
    floor = score.floor()

    def picture() -> Tensor:
        return picture_of(
            game.sample(shown, weights=list(game.average)), None if data.is_images else data.train[:shown]
        )

    def report(state: FitResult) -> None:
        if state.logger is None or not output.writes:
            return
        state.logger.image("samples/generator", picture(), state.steps)
        count = max(500, min(score.count, _ELEMENTS_IN_A_REPORT // math.prod(data.train.shape)))
        for name, value in score(game.sample_pieces(count, weights=list(game.average))).items():
            state.logger.scalar(f"score/{name}", value, state.steps)

    result = output.train(game, optimizers, loader, "gan", on_step=game.update_average, on_report=report)
    nearness = Nearness(data)
    some = game.sample(nearness.count, weights=list(game.average))
    if output.writes:
        output.write("samples.png", plots.png(picture()))
    if output.writes and data.is_images:
        output.write("nearest.png", nearness.picture(some))
    scores: dict[str, Any] = {
        "last": score(game.sample_pieces(score.count)),
        "averaged": score(game.sample_pieces(score.count, weights=list(game.average))),
        "floor": floor,
        "nearest_training_sample": nearness.scores(some),
    }
    if score.knows_classes:
        scores["classes"] = data.classes
    name, label = "frechet_distance", "Frechet distance"
    if name not in scores["averaged"]:
        name, label = "sliced_wasserstein", "sliced Wasserstein distance"
    return output.finish(result, scores, plots.ScoreCurve(name, label, floor.get(name)))
