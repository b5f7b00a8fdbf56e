"""From the optimizer states of earlier releases to today's.

Each upgrade takes the groups and the per-parameter state, as a state dict or a pickled optimizer has them. Its
constants are those of its own time, and must not follow later changes of the methods. torch.distributed.checkpoint
loads only the keys that a new optimizer has, so a key that was dropped since may be absent.
"""

import copy
from collections import defaultdict
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from ..._runtime.formats import Format, Stored
from ..._runtime.vectors import Group
from .edits import EditWatch
from .progress import Progress
from .reports import Shared

State = dict[str, Any]


def _for_each_group(upgrade: Callable[[Group, list[State]], None]) -> Callable[[Stored], Stored]:
    """`upgrade` changes copies of a group and of its parameters' states."""

    def upgraded(stored: Stored) -> Stored:
        groups = [dict(group) for group in stored["param_groups"]]
        states = defaultdict(dict, {key: dict(state) for key, state in stored["state"].items()})
        for group in groups:
            upgrade(group, [states[key] for key in group["params"] if states.get(key)])
        return stored | {"param_groups": groups, "state": states}

    return upgraded


def _is_soaps(group: Group) -> bool:
    return "optimism" in group and "lr_share" in group


def _to_2(group: Group, states: list[State]) -> None:
    if _is_soaps(group):
        group.update(relative=False, total_steps=None, pretrained=None, clock=0.0)


def _to_3(group: Group, states: list[State]) -> None:
    if not _is_soaps(group):
        return
    group["vector_share"] = 1.0
    if group["role"] == "model":
        group["anchor_pull"] = 0.0
    for state in states:  # a matrix had an estimate of zeros without momentum, and a direction without optimism
        if "left_basis" in state and not group["betas"][0] and "estimate" in state and not state["estimate"].any():
            del state["estimate"]
        if "left_basis" in state and not group["optimism"]:
            state.pop("direction", None)


def _to_4(group: Group, states: list[State]) -> None:
    """The clock moves from the group to each tensor, which gets a brake too."""
    if "controls" in group:  # the players' balance is in the metric's scale too
        group["controls"] = copy.deepcopy(group["controls"])
        group["controls"]["rebuilds"].pop("balance", None)
    if "progress" in group:
        group["progress"] = {key: value for key, value in group["progress"].items() if key != "pairs_by_default"}
    if not _is_soaps(group):
        return
    if not group.pop("relative", True):
        _with_sizes(group, states)
    clock = group.pop("clock", 0.0)
    group["survey"] = {"done": bool(clock), "trained": clock >= 30_000, "tiny": 0.02, "usual": 1.0}
    for state in states:
        state["clock"] = clock
        if "direction" in state and "size" in state:  # it had the tensor's unit
            share = group["vector_share"] if state["pace"] == 4 else 1.0
            state["direction"] = state["direction"] / (state["pace"] * state["size"] * share)
        if group["role"] in ("generator", "critic") and group["optimism"]:
            state.update(brake=1.0, turning=state["average"].new_zeros(2))


def _with_sizes(group: Group, states: list[State]) -> None:
    """With relative=False every tensor had the unit 1. It gets a size and a pace whose product is that unit."""
    if group["role"] == "model" and group.get("player") in ("multipliers", "mixture"):
        group["role"] = "dual"
        return
    group.update(vector_share=1.0, clock=float(max((state["step"] for state in states), default=0)))
    group["anchor_pull"] *= 2.0 if group["role"] == "critic" else 0.0  # the roles' factors were 1.5 and 0
    for state in states:
        weights = state["average"]
        is_matrix = weights.dim() > 1 and weights.numel() > len(weights)
        # The strain counted in the size of a new torch layer. A size under a quarter of the weights' would soon grow.
        size = (3 * weights.numel() / len(weights)) ** -0.5 if is_matrix else 0.25
        state["size"] = max(size, float(weights.norm()) / max(1, weights.numel()) ** 0.5 / 4)
        state["pace"] = 1 / state["size"]
        if "left_basis" in state:
            is_long_table = len(weights) > 10_000 and weights.numel() <= 2 * group["rank"] * len(weights)
            if is_long_table or not is_matrix:
                _without_bases(state)


def _without_bases(state: State) -> None:
    """Give each entry the second moment that the table implies for it."""

    def shares(basis: Tensor) -> Tensor:
        outside = (1 - basis.square().sum(1, keepdim=True)).clamp(min=0)
        return torch.cat([basis.square(), outside], 1)

    left, right = shares(state.pop("left_basis")), shares(state.pop("right_basis"))
    state["moment"] = (left @ state["moment"] @ right.T).reshape(state["average"].shape)
    direction = state.pop("direction", torch.zeros_like(state["moment"]))
    state.setdefault("estimate", direction * state["moment"].sqrt())
    del state["left_sketch"], state["right_sketch"]


OPTIMIZER = Format("state dict", [_for_each_group(upgrade) for upgrade in (_to_2, _to_3, _to_4)])


def unpickled(attributes: Stored) -> Stored:
    """The attributes of an optimizer that was pickled whole, or copied."""
    if "format" not in attributes:
        attributes = _stamped(attributes)
    return OPTIMIZER.upgraded(attributes)


def _stamped(attributes: Stored) -> Stored:
    """Until format 4 a pickle had no stamp, and its options tell its age."""
    first, defaults = attributes["param_groups"][0], dict(attributes["defaults"])
    version = 1 if "_shared" not in attributes else 3 if "vector_share" in first else 2
    if _is_soaps(defaults):
        defaults = {"vector_share": None, "total_steps": None, "pretrained": None} | defaults
        defaults.pop("relative", None)
    first["progress"] = asdict(Progress(0)) | first["progress"]
    helpers = {"_edits": EditWatch(), "_shared": Shared(first["progress"])} if version == 1 else {}
    return attributes | helpers | {"format": version, "defaults": defaults}
