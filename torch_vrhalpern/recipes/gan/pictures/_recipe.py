"""The plan of a new run on pictures or vectors: every choice of the recipe, made once."""

import math
from typing import Any

from ..._data.data import Data
from ..._data.data_settings import DATASET
from ..._data.pictures.kinds import has_flat_background
from ..._data.transparency import premultiplied
from ..._run.plan import resolved
from .._config import GanConfig, GanPlan
from .._planning import PLAIN_DEFAULTS, networks_named, plan_with_rates
from . import _pretrained
from ._user_networks import UserNetworks

_DCGAN_FROM, _PHOTOGRAPHS_FROM = 16, 32  # pixels on the shorter side


def plan_for(
    config: GanConfig, data: Data, users: UserNetworks | None = None, own_defaults: dict[str, Any] | None = None
) -> GanPlan:
    """With a network of the user's there is no augmentation, penalty or whitening that was not asked for.

    `own_defaults` are those of a model from another folder.
    """
    _check(config, data)
    shape = data.train.shape
    is_large = data.is_images and min(shape[1:]) >= _DCGAN_FROM
    model = config.model or (own_defaults or {}).get("model") or ("dcgan" if is_large else "mlp")
    if model != "projected" and (config.backbone or config.warm_steps):
        raise ValueError(
            "backbone and warm_steps are for the projected model. Leave them out, or pass --model projected."
        )
    if config.batch_norm and model != "dcgan":
        raise ValueError("batch_norm is for the dcgan. Leave it out, or pass --model dcgan.")
    defaults: dict[str, Any] = PLAIN_DEFAULTS | {"model": model, **(own_defaults or {})}
    defaults["features"] = _pretrained.DEFAULT if are_photographs(data) else None
    if users is None:
        defaults["has_opacity"] = len(shape) == 3 and shape[0] == 4 and data.has_opacity and data.source != DATASET
        defaults |= _of_dcgan(config, data) if model == "dcgan" else {}
    settings = resolved(config, defaults)
    if config.whiten and not settings["is_whitened"]:
        raise ValueError("whiten is for the recipe's dcgan without batch_norm. Leave it out.")

    name = "dcgan-batch-norm" if settings["batch_norm"] else model
    if users is None or users.generator is None:
        settings["latent"] = settings["latent"] or min(64 if name == "dcgan" else 32, math.prod(shape))
    networks = networks_named(name, settings, **({"dense_layer": users is None} if model == "dcgan" else {}))
    settings["networks"] = {role: each for role, each in networks.items() if getattr(users, role, None) is None}
    # At the generator's learning rate a critic memorises a small data set, and the generator then drops classes.
    is_small = data.is_images and data.size < 5000
    ratio = 1.0 if name == "dcgan" else 0.5 if settings["r1_r2"] else 0.25 if is_small else 1.0
    return plan_with_rates(settings, ratio)


def are_photographs(data: Data) -> bool:
    """Whether they are colour pictures of 32 pixels or more, without a flat background."""
    shape = data.train.shape
    is_colour = data.is_images and shape[0] == 3 and min(shape[1:]) >= _PHOTOGRAPHS_FROM
    return is_colour and not has_flat_background(2 * data.some(256, columns=0)[0] - 1)


def _check(config: GanConfig, data: Data) -> None:
    if config.conditional and data.classes < 2:
        raise ValueError(f"A conditional GAN needs labels, and {data.source} has none. Give some, or leave it out.")
    for name in "augment", "flip", "features":
        if getattr(config, name) and not data.is_images:
            raise ValueError(f"{name} is for images, and {data.source} holds vectors. Leave it out.")
    for name in "kinds", "rules", "no_rules", "holdout":
        if getattr(config, name) is not None:
            raise ValueError(f"{name} is for a table and the recipe's own networks. Leave it out.")


def _of_dcgan(config: GanConfig, data: Data) -> dict[str, Any]:
    batch_norm = config.batch_norm
    if batch_norm is None:  # for drawings
        batch_norm = not config.whiten and has_flat_background(2 * premultiplied(data.some(256, columns=0)[0]) - 1)
    defaults = {"evaluations": 200_000, "augment": 0.3 if data.size < 1000 else 0.0, "batch_norm": batch_norm}
    if batch_norm:  # the penalty grows with the pixels, as an enlarged image has a smaller slope
        return defaults | {"loss": "relativistic", "r1_r2": 0.5 * max(1, math.prod(data.train.shape[1:]) / 28**2)}
    return defaults | {"batch_size": 32, "r1_r2": 0.05, "penalised_batches": 1 / 16, "whiten": 0.4, "is_whitened": True}
