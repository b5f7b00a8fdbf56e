"""What the plans of all kinds of GAN share."""

from typing import Any

from .._run.plan import Network, part_of
from ._config import DEFAULTS, GanPlan

PLAIN_DEFAULTS = DEFAULTS | {
    "model": "mlp",
    "evaluations": 400_000,
    "batch_size": 64,
    "loss": "non-saturating",
    "r1_r2": 0.0,
    "augment": 0.0,
    "penalised_batches": 1.0,
    "is_whitened": False,
    "has_opacity": False,
}


def networks_named(name: str, settings: dict[str, Any], **shared: Any) -> dict[str, Network]:
    shared = {"hidden": settings["hidden"], **shared}
    return {
        "generator": Network(name=name, arguments=shared | {"latent": settings["latent"]}),
        "critic": Network(name=name, arguments=shared | {"spectral_norm": settings["spectral_norm"]}),
    }


def plan_with_rates(settings: dict[str, Any], critic_lr_ratio: float) -> GanPlan:
    """vrhalpern-soap keeps the players in balance by their roles. Other optimizers get this ratio by default."""
    is_soap = settings["optimizer.name"] == "vrhalpern-soap"
    rates = {"optimizer.lr": 3e-3} if is_soap else {"optimizer.lr": 2e-3, "critic_lr_ratio": critic_lr_ratio}
    return part_of(settings | {key: settings[key] or rate for key, rate in rates.items()}, GanPlan)
