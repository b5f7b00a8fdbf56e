"""A new run that starts from another run's networks."""

import dataclasses

import torch

from ...._runtime.vectors import copy_into
from ..._data.data import Data
from ..._run.networks import load_strictly
from ..._run.saved import SavedRun
from .._config import GanConfig, GanPlan
from ._game import PictureGan

_ARCHITECTURE = ("model", "hidden", "latent", "conditional", "spectral_norm", "batch_norm", "whiten")


def opened(config: GanConfig) -> tuple[GanConfig, SavedRun]:
    """The config with that run's architecture, and the run."""
    start = SavedRun(str(config.start_from))
    if start.recipe != "gan" or len(start.shape) != 3:
        raise ValueError(
            f"--from takes a GAN on pictures, and {config.start_from} holds none. Name one, or leave it out."
        )
    start.check_may_leave(protect=True)
    inherited = {name: start.settings[name] for name in _ARCHITECTURE}
    for name, value in inherited.items():
        if getattr(config, name) not in (None, value):
            raise ValueError(f"{config.start_from} has {name}={value!r}, which its networks need. Leave yours out.")
    inherited |= {
        "backbone": config.backbone or start.settings["backbone"],
        "loss": config.loss or start.settings["loss"],
    }
    return dataclasses.replace(config, **inherited), start


def check_fits(start: SavedRun, data: Data) -> None:
    if data.train.shape != start.shape:
        raise ValueError(
            f"{start.path} is for pictures of shape {start.shape}, and {data.source} has {data.train.shape}. Give "
            "pictures of that shape, or leave --from out."
        )
    if start.settings["conditional"] and data.classes != len(start.class_names):
        raise ValueError(
            f"{start.path} draws {len(start.class_names)} classes, and {data.source} has {data.classes}. Start from a "
            "run with as many, or from one that is not conditional."
        )


def with_networks_of(start: SavedRun, plan: GanPlan) -> GanPlan:
    own = start.plan(GanPlan)
    return dataclasses.replace(plan, networks=own.networks, is_whitened=own.is_whitened, has_opacity=own.has_opacity)


@torch.no_grad()
def take_networks(game: PictureGan, start: SavedRun) -> None:
    """Its critic, and the generator that it hands over."""
    load_strictly(game, start.content["game"], start.path)
    weights = start.handover.get("weights") or list(game.average)
    for goal in game.generator, game.average:
        copy_into(list(goal.parameters()), weights)
