"""The settings of the GAN trainer."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

from ..._runtime import checks
from .._run.config import TrainingConfig


@dataclass
class GanConfig(TrainingConfig):
    """Train a GAN.

    Args:
        model: The networks are an mlp, or for images a convolutional dcgan.
        loss: The loss is non-saturating, relativistic, hinge or wgan-gp. By default it is relativistic for a dcgan,
            and non-saturating for an mlp or in format 1.
        latent: The generator's noise has this size. By default it is 32, or the size of a sample if that is smaller.
        spectral_norm: This puts spectral normalisation on the critic's layers.
        gradient_penalty: This is the weight of the penalty in wgan-gp.
        critic_lr_ratio: This is the critic's learning rate over the generator's. By default it is 0.4 for
            vrhalpern-soap. For other optimizers it is 0.5 with r1_r2, and else 1, or 0.25 on under 5,000 images.
        dense_layer: This gives both networks of a dcgan a hidden linear layer. By default it is on, except in format 1.
        r1_r2: This weighs a penalty on the critic's squared slope at real and fake samples. By default it is 0 for an
            mlp or in format 1. For a dcgan it is 0.5, times the pixels over 28 x 28 in larger images, and times 10 in
            colour. Raise it if some kinds of sample crowd out the others.
        augment: The critic sees about this share of the images recoloured, shifted or partly covered. By default it is
            0.3 for a dcgan on under 1,000 images, except in format 1, and else 0.
        conditional: The generator learns to draw each class on demand. The data needs labels.
    """

    model: Literal["mlp", "dcgan"] = "mlp"
    loss: Literal["non-saturating", "relativistic", "hinge", "wgan-gp"] | None = None
    latent: int | None = None
    spectral_norm: bool = False
    gradient_penalty: float = 10.0
    critic_lr_ratio: float | None = None
    dense_layer: bool | None = None
    r1_r2: float | None = None
    augment: float | None = None
    conditional: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("model", self.model, ("mlp", "dcgan"))
        checks.one_of("loss", self.loss, ("non-saturating", "relativistic", "hinge", "wgan-gp"))
        if self.latent is not None:
            checks.count("latent", self.latent)
            checks.at_most("latent", self.latent, 100_000)
        checks.non_negative("gradient_penalty", self.gradient_penalty)
        if self.r1_r2 is not None:
            checks.non_negative("r1_r2", self.r1_r2)
        if self.augment is not None:
            checks.fraction("augment", self.augment, one=True)
        if self.critic_lr_ratio is not None:
            checks.positive("critic_lr_ratio", self.critic_lr_ratio)

    def _defaults(self, format: int) -> dict[str, Any]:
        is_new_dcgan = self.model == "dcgan" and format > 1
        return super()._defaults(format) | {
            "loss": "relativistic" if is_new_dcgan else "non-saturating",
            "dense_layer": is_new_dcgan,
            "r1_r2": None if is_new_dcgan else 0.0,  # None waits for the data
            "augment": None if is_new_dcgan else 0.0,
        }


def penalty_weight(config: GanConfig, shape: Sequence[int]) -> float:
    """Of R1 + R2. The same critic on an enlarged image has a smaller squared slope, in proportion to the pixels."""
    if config.r1_r2 is not None:
        return config.r1_r2
    return 0.5 * max(1, math.prod(shape[1:]) / 28**2) * (10 if shape[0] > 1 else 1)
