"""The settings of the GAN trainer."""

from dataclasses import dataclass
from typing import Any, Literal

from ..._runtime import checks
from .._config import TrainingConfig


@dataclass
class GanConfig(TrainingConfig):
    """Train a GAN.

    Args:
        model: mlp or dcgan.
        loss: non-saturating, hinge or wgan-gp.
        latent: the size of the noise vector; by default 32, or that of a sample if it is smaller.
        spectral_norm: on the critic's layers.
        gradient_penalty: its weight, for wgan-gp.
        critic_lr_ratio: the critic's learning rate over the generator's; by default 0.4 for vrhalpern-soap, and for
            other optimizers 1, or 0.25 on under 5,000 images.
    """

    model: Literal["mlp", "dcgan"] = "mlp"
    loss: Literal["non-saturating", "hinge", "wgan-gp"] = "non-saturating"
    latent: int | None = None
    spectral_norm: bool = False
    gradient_penalty: float = 10.0
    critic_lr_ratio: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.one_of("model", self.model, ("mlp", "dcgan"))
        checks.one_of("loss", self.loss, ("non-saturating", "hinge", "wgan-gp"))
        if self.latent is not None:
            checks.count("latent", self.latent)
            checks.at_most("latent", self.latent, 100_000)
        checks.non_negative("gradient_penalty", self.gradient_penalty)
        if self.critic_lr_ratio is not None:
            checks.positive("critic_lr_ratio", self.critic_lr_ratio)

    def _defaults(self, format: int) -> dict[str, Any]:
        if self.model == "mlp" and format >= 2:  # where VRHalpernSOAP has shown a clear gain
            return {"optimizer.name": "vrhalpern-soap"}
        return super()._defaults(format)
