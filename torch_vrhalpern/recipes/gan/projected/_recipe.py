"""When a run gets the projected model, and at what size."""

import dataclasses

import torch

from ...._runtime import checks
from ..._data.data import Data
from ..._run.plan import Network
from .._config import GanConfig, GanPlan
from ..pictures import _recipe
from . import _backbone
from ._backbone import Backbone

USUAL_SIDE = 64  # of a folder's photographs, unless they are smaller
_SIDES, _FEWEST = (32, 128), 100
_OTHERS_SETTINGS = ("loss", "spectral_norm", "r1_r2", "augment", "whiten", "batch_norm")
_EVALUATIONS, _A_MINUTE = 100_000, 12_000  # by default; about as many as one core makes
_FREE, _HEADS_WIDTH = 32, 64  # numbers of the noise that are no part of the code; channels
_LONG_CODE_FROM = 2000  # pictures. Fewer would be told apart by it, and copied.


def _others_settings(config: GanConfig) -> list[str]:
    return [name for name in _OTHERS_SETTINGS if getattr(config, name) not in (None, False, 0, "non-saturating")]


def is_open_to(config: GanConfig) -> bool:
    """Whether the settings leave room for it. Those of the dcgan ask for that."""
    return config.model is None and all(getattr(config, name) is None for name in _OTHERS_SETTINGS)


def suits(data: Data) -> bool:
    return _recipe.are_photographs(data) and _has_its_size(data) and data.size >= _FEWEST


def _has_its_size(data: Data) -> bool:
    shape = data.train.shape
    return data.is_images and shape[0] in (1, 3) and all(_SIDES[0] <= side <= _SIDES[1] for side in shape[1:])


def plan_for(config: GanConfig, data: Data) -> tuple[GanPlan, Backbone]:
    """A larger budget, or an accelerator, gets a wider generator and a longer warm start."""
    if others := _others_settings(config):
        raise ValueError(
            f"The projected model does not take {', '.join(others)}. Leave that out, or pass --model dcgan."
        )
    checks.count("latent", config.latent or _FREE, least=4)
    if not _has_its_size(data):
        raise ValueError(
            f"The projected model is for grey or colour pictures of {_SIDES[0]} to {_SIDES[1]} pixels a side, and the "
            f"samples have shape {data.train.shape}. Set --image_size, or choose another model."
        )
    if data.size < _FEWEST and config.start_from is None:
        raise ValueError(f"The projected model needs {_FEWEST} pictures, not {data.size}. Start --from another run.")
    is_on_cpu = (config.device or "cpu") == "cpu"
    budget = config.minutes * _A_MINUTE * (1 if is_on_cpu else 8) if config.minutes else config.evaluations
    budget = budget or _EVALUATIONS * (1 if is_on_cpu else 8)
    defaults = {
        "model": "projected",
        "backbone": _backbone.DEFAULT,
        "evaluations": _EVALUATIONS * (1 if is_on_cpu else 8),
        "batch_size": 16 if is_on_cpu else 64,
        "hidden": 384 if budget > 8 * _EVALUATIONS else 256 if budget > 1.5 * _EVALUATIONS or not is_on_cpu else 160,
        "latent": _FREE + (64 if data.size >= _LONG_CODE_FROM else 32),
        "warm_steps": 0 if config.start_from else min(800, round(budget / 200)),
    }
    plan = _recipe.plan_for(config, data, own_defaults=defaults)
    assert plan.backbone is not None and plan.latent is not None
    backbone = Backbone(plan.backbone)
    shapes = [list(each.shape[1:]) for each in backbone(torch.zeros(1, *data.train.shape))] + [list(data.train.shape)]
    sizes = {"shapes": shapes, "hidden": _HEADS_WIDTH, "code": min(64, max(plan.latent - _FREE, plan.latent // 2))}
    critic = Network(name="projected", arguments=sizes | {"checksum": backbone.checksum})
    return dataclasses.replace(plan, networks=plan.networks | {"critic": critic}), backbone
