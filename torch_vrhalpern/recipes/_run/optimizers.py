"""From a config to optimizers."""

import torch
from torch.optim import Optimizer

from ..._runtime import checks
from ..._runtime.vectors import Group
from ...optim import ExtraAdam, OptimisticAdam, VRHalpernAdam, VRHalpernSOAP
from .config import TrainingConfig

_BASELINES = {
    "adam": torch.optim.Adam,
    "alternating-adam": torch.optim.Adam,
    "extra-adam": ExtraAdam,
    "optimistic-adam": OptimisticAdam,
}


def has_default_rule(config: TrainingConfig) -> bool:
    """Whether the optimizer is VRHalpernSOAP as it comes."""
    return (
        config.optimizer.name == "vrhalpern-soap"
        and config._behaviour.soap_is_untuned
        and bool(config.optimizer.relative)
    )


def build_optimizers(
    run: TrainingConfig, groups: list[Group], beta1: float, pull: float = 1.0, was_relative: bool = False
) -> list[Optimizer]:
    """`groups` carry their lr. The other arguments are the recipe's defaults.

    Args:
        was_relative: whether its rates were, in the formats that have no such setting.
    """
    config = run.optimizer
    checks.one_of("optimizer.name", config.name, ("vrhalpern-soap", "vrhalpern-adam", "sgd", *_BASELINES))
    if config.weight_decay:
        groups = [group | {"weight_decay": config.weight_decay} for group in groups]
    pull = pull if config.anchor else 0.0
    if config.name == "vrhalpern-adam":
        if config.beta1 is not None:
            raise ValueError("optimizer.beta1 is a momentum, and vrhalpern-adam adapts its own. Remove it.")
        return [VRHalpernAdam(groups, variance_reduction=config.variance_reduction, average=True, anchor_pull=pull)]
    betas = (beta1 if config.beta1 is None else config.beta1, 0.99)
    if has_default_rule(run):
        return [VRHalpernSOAP(groups, betas=None if config.beta1 is None else betas, anchor_pull=pull)]
    if config.name == "vrhalpern-soap":
        relative = was_relative if config.relative is None else config.relative
        return [VRHalpernSOAP(groups, betas=betas, anchor_pull=pull, relative=relative, rank=32, vector_share=1.0)]
    if config.name == "sgd":
        return [torch.optim.SGD(groups, momentum=betas[0], nesterov=betas[0] > 0)]
    shares = [[group] for group in groups] if config.name == "alternating-adam" else [groups]
    kind = _BASELINES[str(config.name)]
    if kind is torch.optim.Adam and config.weight_decay:
        kind = torch.optim.AdamW
    return [kind(share, betas=betas) for share in shares]
