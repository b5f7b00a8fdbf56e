"""Drawing samples from a saved run, and showing them."""

import math
import os

import torch
from torch import Tensor

from ..._runtime import checks
from ...training import CheckpointError
from .. import _pictures
from .._config_file import unflatten
from .._data import in_units
from .._saved_run import SavedRun
from ._config import GanConfig
from ._game import Gan

_MOST_ENTRIES = 2**28


def picture_of(samples: Tensor, real: Tensor | None = None) -> Tensor:
    if samples.dim() == 4:
        return _pictures.grid(samples)
    return _pictures.scatter(({} if real is None else {"data": real}) | {"generated": samples})


def sample(run: str | os.PathLike[str], count: int = 100, *, seed: int = 0, averaged: bool = True) -> Tensor:
    """Draw from a trained GAN, given its folder or its checkpoint: in the data's units, so pictures from 0 to 1."""
    saved = SavedRun(run)
    return in_units(draw(saved, count, seed, averaged), saved.units)


def draw(saved: SavedRun, count: int, seed: int, averaged: bool) -> Tensor:
    """Images are from 0 to 1."""
    checks.count("count", count)
    if saved.metadata.get("recipe") != "gan":
        raise CheckpointError(
            f"{saved.path} is no checkpoint of a GAN. Give the folder of a `vrhalpern train gan` run."
        )
    checks.at_most("count", count, _MOST_ENTRIES // math.prod(saved.metadata["shape"]))
    with torch.random.fork_rng(devices=[]):
        game = Gan(unflatten(GanConfig, saved.metadata["config"]), saved.metadata["shape"])
    game.load_state_dict(saved.content["game"])
    return game.sample(count, seed, list(game.average) if averaged else None)
