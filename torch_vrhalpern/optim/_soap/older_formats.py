"""Translating what earlier releases stored, so that it goes on as it was and the update knows only today's state."""

from typing import Any

from torch.optim import Optimizer

from ..._runtime.vectors import Group

_BEFORE_FORMAT_2 = {"relative": False, "total_steps": None, "pretrained": None, "clock": 0.0}


def upgraded_group(group: Group) -> Group:
    """Before format 3, vectors took the whole step, and a model was not pulled."""
    upgraded = _BEFORE_FORMAT_2 | group | {"vector_share": 1.0}
    if group["role"] == "model":
        upgraded["anchor_pull"] = 0.0
    return upgraded


def upgraded_state(group: Group, state: dict[str, Any]) -> dict[str, Any]:
    """Before format 3, a matrix had an estimate of zeros without momentum, and a direction without optimism."""
    state = dict(state)
    if "left_basis" in state and not group["betas"][0] and not state["estimate"].any():
        del state["estimate"]
    if "left_basis" in state and not group["optimism"]:
        del state["direction"]
    return state


def upgrade_pickled(optimizer: Optimizer) -> None:
    """An optimizer that was pickled whole has no format number. Its options tell its age."""
    if "vector_share" in optimizer.param_groups[0]:
        return
    optimizer.defaults = _BEFORE_FORMAT_2 | optimizer.defaults | {"vector_share": 1.0}
    for group in optimizer.param_groups:
        group.update(upgraded_group(group))
        for param in filter(optimizer.state.get, group["params"]):
            optimizer.state[param] = upgraded_state(group, optimizer.state[param])
