"""Drawing samples from a saved run, and showing them."""

import math
import os

import torch
from torch import Tensor

from ..._files.text.strings import listed
from ..._runtime import checks
from ...training import CheckpointError
from ..gan._config import GanConfig
from ..gan.pictures._game import PictureGan
from ..gan.pictures._generator import Generator
from .run import SavedRun

_MOST_ENTRIES = 2**28


def generator_of(saved: SavedRun, averaged: bool = True, units: tuple[float, float] | None = None) -> Generator:
    """By default in the data's units."""
    if not isinstance(saved.config, GanConfig):
        raise CheckpointError(
            f"{saved.path} holds no checkpoint of a GAN. Give the folder of a `vrhalpern train gan` run."
        )
    with torch.random.fork_rng(devices=[]):
        game = PictureGan(
            saved.config, saved.metadata["shape"], (saved.record or {}).get("class_counts", ()), saved.columns
        )
    game.load_state_dict(saved.content["game"])
    return game.trained(list(game.average) if averaged else None, units or saved.units)


def inputs_for(generator: Generator, saved: SavedRun, count: int, seed: int, label: str | int | None) -> list[Tensor]:
    checks.count("count", count)
    checks.count("seed", seed, least=0)
    checks.at_most("count", count, _MOST_ENTRIES // max(generator.latent_size, math.prod(generator.sample_shape)))
    return generator.inputs(count, seed, class_number(saved, label, generator.conditional))


def class_number(saved: SavedRun, label: str | int | None, can_choose: bool) -> int | None:
    if label is None:
        return None
    if not can_choose:
        remedy = "Choose rows with --where" if saved.is_table else "Train one with --conditional"
        raise ValueError(f"The GAN in {saved.path} cannot draw a chosen class. {remedy}.")
    names = saved.class_names
    if isinstance(label, int) and 0 <= label < len(names):
        return label
    if label not in names:
        raise ValueError(
            f"There is no class {label!r}.{checks.suggestion(label, names)} There are {listed(names, 30)}."
        )
    return names.index(str(label))


def class_wish(saved: SavedRun, label: str | int | None) -> dict[str, str]:
    """A table's class, as a value of its column."""
    number = class_number(saved, label, bool(saved.class_names))
    if number is None:
        return {}
    name = saved.class_names[number]
    return {str(saved.config.label): "" if name == "(empty)" else name}


def sample(
    run: str | os.PathLike[str],
    count: int = 100,
    *,
    seed: int = 0,
    averaged: bool = True,
    label: str | int | None = None,
) -> Tensor:
    """Draw from a trained GAN, given its folder or its checkpoint, in the data's units: pictures from 0 to 1.

    A table's rows come as `load_model` gives them. `TableGAN.load(run).sample(count)` gives a DataFrame.

    Args:
        label: for a conditional GAN, a class's name or its number. By default classes come in the data's shares.
    """
    saved = SavedRun(run)
    if saved.is_table:
        from ..gan.tables._drawing import draw_rows
        from .tables import row_model_of

        model = row_model_of(saved, averaged)
        checks.count("count", count)
        checks.at_most("count", count, _MOST_ENTRIES // model.sample_shape[0])
        return model.vectors(
            [torch.from_numpy(each) for each in draw_rows(model, count, seed, class_wish(saved, label))]
        )
    generator = generator_of(saved, averaged)
    return torch.cat(list(generator.pieces(inputs_for(generator, saved, count, seed, label))))
