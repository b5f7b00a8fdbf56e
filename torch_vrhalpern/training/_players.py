"""Matching saved optimizer states to a game's players by name, in whatever order the game lists them."""

from collections.abc import Sequence
from typing import Any

from torch.optim import Optimizer

from .._runtime.vectors import Group


def _players(groups: Sequence[Group]) -> list[str]:
    return [str(group.get("player", "")) for group in groups]


def in_order_of_players(states: list[dict[str, Any]], optimizers: Sequence[Optimizer]) -> list[dict[str, Any]]:
    """The states and their groups, in the order in which the optimizers hold those players.

    States of other players are returned as they are, for the optimizers to judge.
    """
    waiting, ordered = list(states), []
    for optimizer in optimizers:
        players = _players(optimizer.param_groups)
        held = [sorted(_players(state["param_groups"])) for state in waiting]
        if sorted(players) not in held:
            return states
        state = waiting.pop(held.index(sorted(players)))
        groups = [dict(group) for group in state["param_groups"]]
        first = groups[0]
        arranged = [groups.pop(_players(groups).index(player)) for player in players]
        for key in {"progress", "controls"} & first.keys():  # which our optimizers keep in their first group
            arranged[0][key] = first.pop(key)
        ordered.append(state | {"param_groups": arranged})
    return ordered
