"""The GAN trainer."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer
from torch.utils.data import DataLoader, TensorDataset

from .. import _checks
from ..training import CheckpointError, FitResult, _checkpoint
from . import _config_file, _pictures
from ._config import GanConfig
from ._data import Data, load_data
from ._gan_game import Gan
from ._optimizers import build_optimizers
from ._output import Output, device_of
from ._scores import SAMPLES, Scorer

DEFAULT_LR = 2e-3


def set_up(config: GanConfig, data: Data) -> tuple[Gan, list[Optimizer], DataLoader]:
    torch.manual_seed(config.seed)
    game = Gan(config, data.inputs.shape[1:]).to(device_of(config))
    dataset = TensorDataset(game.standardise(data.inputs))
    loader = DataLoader(dataset, min(config.batch_size, len(dataset)), shuffle=True, drop_last=True)
    lr = config.optimizer.lr or DEFAULT_LR
    # At the generator's rate a critic learns a small set of images by heart, and the generator then drops classes.
    ratio = config.critic_lr_ratio or (0.25 if data.is_images and len(dataset) < 5000 else 1.0)
    groups = game.param_groups(generator={"lr": lr}, critic={"lr": lr * ratio})
    return game, build_optimizers(config.optimizer, groups, beta1=0.0), loader


def _picture(samples: Tensor, real: Tensor | None = None) -> Tensor:
    if samples.dim() == 4:
        return _pictures.grid(samples)
    return _pictures.scatter(({} if real is None else {"data": real}) | {"generated": samples})


def train_gan(
    config: GanConfig,
    out: str | os.PathLike[str],
    *,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool = True,
) -> dict[str, Any]:
    """Train in the folder `out`, and return what is written to its metrics.json."""
    data = load_data(config.data, config.data_dir, config.image_size)
    game, optimizers, loader = set_up(config, data)
    output, shown = Output(config, out, resume, overwrite), 100 if data.is_images else 2000
    every = math.ceil(min(config.epochs or math.inf, config.evaluations / len(data.inputs)) / 20)

    def log_samples(state: FitResult) -> None:
        if state.logger is not None and output.writes and state.epochs % every == 0:
            state.logger.image("samples/generator", _picture(game.sample(shown), data.inputs), state.steps)

    metadata = {"recipe": "gan", "config": _config_file.flatten(config), "shape": list(data.inputs.shape[1:])}
    options = {"on_step": game.update_average, "on_epoch": log_samples, "metadata": metadata, "progress": progress}
    result = output.train(game, optimizers, loader, **options)
    score = Scorer(data)
    averaged = game.sample(SAMPLES, weights=list(game.average))
    if output.writes:
        _pictures.save_image(_picture(averaged[:shown], data.inputs), output.folder / "samples.png")
    scores = {"last": score(game.sample(SAMPLES)), "averaged": score(averaged)}
    return output.finish(result, scores | ({"classes": data.classes} if score.classifier else {}))


def sample(run: str | os.PathLike[str], count: int = 100, *, seed: int = 0, averaged: bool = True) -> Tensor:
    """Draw from a trained GAN, given its folder or its checkpoint: images from 0 to 1, or vectors in their units."""
    _checks.count("count", count)
    path = Path(run)
    found = (path, _checkpoint.read(path)) if path.is_file() else _checkpoint.latest(path)
    if found is None or found[1]["metadata"].get("recipe") != "gan":
        raise CheckpointError(f"{path} holds no checkpoint of a GAN. Give the folder of a `vrhalpern train gan` run.")
    saved = found[1]
    settings = {key: value for key, value in saved["metadata"]["config"].items() if "." not in key}
    with torch.random.fork_rng(devices=[]):
        game = Gan(GanConfig(**settings), saved["metadata"]["shape"])
    game.load_state_dict(saved["game"])
    return game.sample(count, seed, list(game.average) if averaged else None)


def save_samples(samples: Tensor, path: Path, overwrite: bool) -> None:
    _checks.one_of("The file's ending", path.suffix.lower(), (".png", ".npy"))
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass --overwrite.")
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix.lower() == ".png":
        _pictures.save_image(_picture(samples), path)
    else:
        with path.open("wb") as file:
            np.save(file, samples.numpy())
