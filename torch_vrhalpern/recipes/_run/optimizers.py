"""From a plan to optimizers."""

import torch
from torch.optim import Optimizer

from ..._runtime import checks
from ..._runtime.vectors import Group
from ...optim import ExtraAdam, OptimisticAdam, VRHalpernAdam, VRHalpernSOAP
from .plan import OptimizerPlan

_BASELINES = {
    "adam": torch.optim.Adam,
    "alternating-adam": torch.optim.Adam,
    "extra-adam": ExtraAdam,
    "optimistic-adam": OptimisticAdam,
}


def build_optimizers(plan: OptimizerPlan, groups: list[Group], beta1: float, pull: float = 1.0) -> list[Optimizer]:
    """`groups` carry their lr. The other arguments are the recipe's defaults."""
    checks.one_of("optimizer.name", plan.name, ("vrhalpern-soap", "vrhalpern-adam", "sgd", *_BASELINES))
    if plan.weight_decay:
        groups = [group | {"weight_decay": plan.weight_decay} for group in groups]
    pull = pull if plan.anchor else 0.0
    if plan.name == "vrhalpern-adam":
        if plan.beta1 is not None:
            raise ValueError("optimizer.beta1 is a momentum, and vrhalpern-adam adapts its own. Remove it.")
        return [VRHalpernAdam(groups, variance_reduction=plan.variance_reduction, average=True, anchor_pull=pull)]
    betas = (beta1 if plan.beta1 is None else plan.beta1, 0.99)
    if plan.name == "vrhalpern-soap":
        return [VRHalpernSOAP(groups, betas=None if plan.beta1 is None else betas, anchor_pull=pull)]
    if plan.name == "sgd":
        return [torch.optim.SGD(groups, momentum=betas[0], nesterov=betas[0] > 0)]
    shares = [[group] for group in groups] if plan.name == "alternating-adam" else [groups]
    kind = _BASELINES[plan.name]
    if kind is torch.optim.Adam and plan.weight_decay:
        kind = torch.optim.AdamW
    return [kind(share, betas=betas) for share in shares]
