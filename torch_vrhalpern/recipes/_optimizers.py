"""From an OptimizerConfig to optimizers."""

import torch
from torch.optim import Optimizer

from .._runtime import checks
from .._runtime.vectors import Group
from ..optim import ExtraAdam, OptimisticAdam, VRHalpernAdam
from ._config import OptimizerConfig

_BASELINES = {
    "adam": torch.optim.Adam,
    "alternating-adam": torch.optim.Adam,
    "extra-adam": ExtraAdam,
    "optimistic-adam": OptimisticAdam,
}


def build_optimizers(config: OptimizerConfig, groups: list[Group], beta1: float) -> list[Optimizer]:
    """`groups` carry their lr. `beta1` is the recipe's default for the baselines."""
    checks.one_of("optimizer.name", config.name, ("vrhalpern-adam", *_BASELINES))
    if config.name == "vrhalpern-adam":
        if config.beta1 is not None:
            raise ValueError(
                "optimizer.beta1 is the momentum of the baselines, and vrhalpern-adam has none. Remove it."
            )
        pull = {} if config.anchor else {"anchor_pull": 0.0}
        return [VRHalpernAdam(groups, variance_reduction=config.variance_reduction, average=True, **pull)]  # type: ignore[arg-type]
    betas = (beta1 if config.beta1 is None else config.beta1, 0.99)
    shares = [[group] for group in groups] if config.name == "alternating-adam" else [groups]
    return [_BASELINES[config.name](share, betas=betas) for share in shares]
