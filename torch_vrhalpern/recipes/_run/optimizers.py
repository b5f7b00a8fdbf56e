"""From an OptimizerConfig to optimizers."""

import torch
from torch.optim import Optimizer

from ..._runtime import checks
from ..._runtime.vectors import Group
from ...optim import ExtraAdam, OptimisticAdam, VRHalpernAdam, VRHalpernSOAP
from .config import OptimizerConfig

_BASELINES = {
    "adam": torch.optim.Adam,
    "alternating-adam": torch.optim.Adam,
    "extra-adam": ExtraAdam,
    "optimistic-adam": OptimisticAdam,
}


def build_optimizers(
    config: OptimizerConfig, groups: list[Group], beta1: float, pull: float = 1.0, relative: bool = False
) -> list[Optimizer]:
    """`groups` carry their lr. `beta1` is the recipe's default momentum, and `pull` that of its anchor.

    A recipe's rates, like those in its stored configs, are tuned either in `relative` units or in plain ones.
    """
    checks.one_of("optimizer.name", config.name, ("vrhalpern-soap", "vrhalpern-adam", "sgd", *_BASELINES))
    pull = pull if config.anchor else 0.0
    if config.name == "vrhalpern-adam":
        if config.beta1 is not None:
            raise ValueError("optimizer.beta1 is a momentum, and vrhalpern-adam adapts its own. Remove it.")
        return [VRHalpernAdam(groups, variance_reduction=config.variance_reduction, average=True, anchor_pull=pull)]
    betas = (beta1 if config.beta1 is None else config.beta1, 0.99)
    if config.name == "vrhalpern-soap":
        # The recipes' rates, and so stored configs, were tuned in this metric.
        return [VRHalpernSOAP(groups, betas=betas, anchor_pull=pull, relative=relative, rank=32, vector_share=1.0)]
    if config.name == "sgd":
        return [torch.optim.SGD(groups, momentum=betas[0], nesterov=betas[0] > 0)]
    shares = [[group] for group in groups] if config.name == "alternating-adam" else [groups]
    return [_BASELINES[str(config.name)](share, betas=betas) for share in shares]
