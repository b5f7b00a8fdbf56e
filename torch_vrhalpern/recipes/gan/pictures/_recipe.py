"""Every choice of the recipe for pictures and vectors, made once."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Literal

from ...._files.data import Data
from ...._files.data_settings import DATASET
from ...._files.pictures.kinds import has_flat_background
from ...._files.transparency import premultiplied
from ..._run.optimizers import has_default_rule
from .._config import GanConfig
from .._subject import DEFAULT_RATES, Rates

_DCGAN_FROM = 16  # pixels on the shorter side


def config_on(config: GanConfig, data: Data, has_own: bool) -> GanConfig:
    """The config, with the defaults that depend on the data filled in.

    `has_own` says whether a network is the user's.
    """
    if config.conditional and data.classes < 2:
        raise ValueError(f"A conditional GAN needs labels, and {config.data} has none. Give some, or leave it out.")
    for name in "augment", "flip":
        if getattr(config, name) and not data.is_images:
            raise ValueError(f"{name} is for images, and {config.data} holds vectors. Leave it out.")
    for name in "kinds", "rules", "no_rules", "holdout", "protect", "unprotected":
        if getattr(config, name) is not None and name not in config._left_open():
            raise ValueError(
                f"{name} is for a table and the recipe's own networks, in a config of format 3 or later. Leave it out."
            )
    if config.protect:
        config = config._changed(protect=None)
    is_large = data.is_images and min(data.train.shape[1:]) >= _DCGAN_FROM
    model = config.model or ("dcgan" if is_large else "mlp")
    settings: dict[str, Any] = {"model": model} | (config._plain_defaults() if has_own else {})
    if model == "dcgan" and config._behaviour.finds_drawings and not has_own:
        is_drawing = has_flat_background(2 * premultiplied(data.some(256, columns=0)[0]) - 1)
        settings["batch_norm"] = is_drawing and not config.whiten if config.batch_norm is None else config.batch_norm
        if settings["batch_norm"]:
            settings |= config._defaults_with_batch_norm()
    elif config.batch_norm and model != "dcgan":
        raise ValueError("batch_norm is for the dcgan. Leave it out, or pass --model dcgan.")
    config = dataclasses.replace(config, **settings)
    recipe = Recipe.of(config, data.train.shape, has_own)
    if recipe.is_whitened and config.whiten is None:
        return dataclasses.replace(config, whiten=0.4)
    if config.whiten and not recipe.is_whitened:
        raise ValueError("whiten is for the recipe's dcgan without batch_norm, from format 3 on. Leave it out.")
    return config


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The recipe's choices for one data set.

    Attributes:
        networks: the architecture of those that are not the user's.
        latent: the size of their noise.
        r1_r2: the penalty's weight.
        penalised_batches: the chance that a batch has it.
        is_whitened: whether the networks work on whitened images.
        has_opacity: whether a fourth channel is that, and is learned premultiplied.
    """

    networks: Literal["mlp", "dcgan", "with-batch-norm"]
    latent: int
    r1_r2: float
    penalised_batches: float
    is_whitened: bool
    has_opacity: bool

    @classmethod
    def of(cls, config: GanConfig, shape: Sequence[int], has_own: bool = False) -> "Recipe":
        networks: Literal["mlp", "dcgan", "with-batch-norm"] = "mlp"
        if config.model == "dcgan":
            networks = "with-batch-norm" if config.batch_norm or config._behaviour.dcgan_has_batch_norm else "dcgan"
        r1_r2 = config.r1_r2
        if r1_r2 is None:  # with batch_norm it grows with the pixels: an enlarged image has a smaller slope
            r1_r2 = 0.5 * max(1, math.prod(shape[1:]) / 28**2)
            r1_r2 *= config._behaviour.colour_penalty if shape[0] > 1 else 1
        return cls(
            networks,
            latent=config.latent or min(64 if networks == "dcgan" else 32, math.prod(shape)),
            r1_r2=r1_r2,
            penalised_batches=1 / 16 if networks == "dcgan" and not has_own else 1.0,
            is_whitened=networks == "dcgan" and not has_own,
            has_opacity=len(shape) == 3 and shape[0] == 4 and not has_own and config.data != DATASET,
        )

    def rates(self, config: GanConfig, data: Data) -> Rates:
        if has_default_rule(config):
            return DEFAULT_RATES
        if config.optimizer.name == "vrhalpern-soap":
            if self.networks == "dcgan" and config.optimizer.relative is not False:
                return Rates(1.5e-3, 0.4, pull=0.3, was_relative=True)
            return Rates(3e-3, 0.4)
        if self.networks == "dcgan":
            return Rates(critics_share=1.0)
        # At the generator's learning rate a critic memorises a small data set, and the generator then drops classes.
        is_small = data.is_images and data.size < 5000
        return Rates(critics_share=0.5 if self.r1_r2 else 0.25 if is_small else 1.0)
