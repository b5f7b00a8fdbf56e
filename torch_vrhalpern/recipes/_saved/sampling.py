"""Drawing samples from a saved run, and showing them."""

import math
import os

import torch
from torch import Tensor

from ..._files.text.strings import listed
from ..._runtime import checks
from ...training import CheckpointError
from .._run import plots
from ..gan._config import GanConfig
from ..gan._game import Gan
from ..gan.pictures._generator import Generator
from .run import SavedRun

_MOST_ENTRIES = 2**28


def picture_of(samples: Tensor, real: Tensor | None = None) -> Tensor:
    if samples.dim() == 4:
        return plots.grid(samples)
    return plots.scatter(({} if real is None else {"data": real}) | {"generated": samples})


def generator_of(saved: SavedRun, averaged: bool = True, units: tuple[float, float] | None = None) -> Generator:
    """By default in the data's units."""
    if not isinstance(saved.config, GanConfig):
        raise CheckpointError(
            f"{saved.path} holds no checkpoint of a GAN. Give the folder of a `vrhalpern train gan` run."
        )
    with torch.random.fork_rng(devices=[]):
        game = Gan(saved.config, saved.metadata["shape"], (saved.record or {}).get("class_counts", ()), saved.columns)
    game.load_state_dict(saved.content["game"])
    return game.trained(list(game.average) if averaged else None, units or saved.units)


def inputs_for(generator: Generator, saved: SavedRun, count: int, seed: int, label: str | int | None) -> list[Tensor]:
    checks.count("count", count)
    checks.count("seed", seed, least=0)
    checks.at_most("count", count, _MOST_ENTRIES // max(generator.latent_size, math.prod(generator.sample_shape)))
    if label is None:
        return generator.inputs(count, seed)
    if not generator.conditional:
        raise ValueError(f"The GAN in {saved.path} cannot draw a chosen class. Train one with --conditional.")
    names = saved.class_names
    if isinstance(label, int) and 0 <= label < len(names):
        return generator.inputs(count, seed, label)
    if label not in names:
        raise ValueError(
            f"There is no class {label!r}.{checks.suggestion(label, names)} There are {listed(names, 30)}."
        )
    return generator.inputs(count, seed, names.index(str(label)))


def sample(
    run: str | os.PathLike[str],
    count: int = 100,
    *,
    seed: int = 0,
    averaged: bool = True,
    label: str | int | None = None,
) -> Tensor:
    """Draw from a trained GAN, given its folder or its checkpoint, in the data's units: pictures from 0 to 1.

    Args:
        label: for a conditional GAN, a class's name or its number. By default classes come in the data's shares.
    """
    saved = SavedRun(run)
    generator = generator_of(saved, averaged)
    return torch.cat(list(generator.pieces(inputs_for(generator, saved, count, seed, label))))
