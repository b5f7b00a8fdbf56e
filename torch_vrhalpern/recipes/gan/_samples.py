"""Drawing samples from a saved run, and showing them."""

import os
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ..._runtime import checks
from ...training import CheckpointError, _checkpoint
from .. import _pictures
from ._config import GanConfig
from ._game import Gan


def picture_of(samples: Tensor, real: Tensor | None = None) -> Tensor:
    if samples.dim() == 4:
        return _pictures.grid(samples)
    return _pictures.scatter(({} if real is None else {"data": real}) | {"generated": samples})


def sample(run: str | os.PathLike[str], count: int = 100, *, seed: int = 0, averaged: bool = True) -> Tensor:
    """Draw from a trained GAN, given its folder or its checkpoint: images from 0 to 1, or vectors in their units."""
    checks.count("count", count)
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
    checks.one_of("The file's ending", path.suffix.lower(), (".png", ".npy"))
    if path.exists() and not overwrite:
        raise FileExistsError(f"{path} exists. Choose another name, or pass --overwrite.")
    path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix.lower() == ".png":
        _pictures.save_image(picture_of(samples), path)
    else:
        with path.open("wb") as file:
            np.save(file, samples.numpy())
