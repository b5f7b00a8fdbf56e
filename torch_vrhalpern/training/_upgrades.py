"""From the checkpoints and logger states of earlier releases to today's."""

import math

import torch
from torch import Tensor

from .._runtime.formats import Stored

_STATISTICS = ("running_mean", "running_var")


def checkpoint_to_2(content: Stored) -> Stored:
    if "seeding" not in content["data"] and "plan" in content["data"]:
        # Release 0.1 counted the whole dataset for most samplers, so its count does not compare with today's.
        setup = dict(content["setup"])
        setup["dataset"] = setup.pop("data")
        content = content | {"setup": setup, "data": content["data"] | {"seeding": None}}
    if "average" not in content:
        keeps_its_weights = "recipe" in content["metadata"] or "multipliers" in content["game"]
        content = content | {"average": {} if keeps_its_weights else _averages(content)}
    options = [
        [{"lr": group.get("initial_lr", group["lr"]), "total_steps": group.get("total_steps")} for group in groups]
        for groups in (optimizer["param_groups"] for optimizer in content["optimizers"])
    ]
    return (
        {"history": torch.zeros(0, 4), "options": options} | content | {"counts": {"seconds": 0.0} | content["counts"]}
    )


def _averages(content: Stored) -> dict[str, Tensor]:
    """The averaged weights were only in the optimizers' states, which have no names.

    An average covers the last twentieth of a run, so it belongs to the nearest weights of its shape.
    """
    weights = {
        name: value
        for name, value in content["game"].items()
        if isinstance(value, Tensor) and value.is_floating_point() and not name.endswith(_STATISTICS)
    }
    averages = {}
    for optimizer in content["optimizers"]:
        progress = optimizer["param_groups"][0].get("progress", {})
        key = {"VRHalpernSOAP": "average", "VRHalpernAdam": "anchor"}.get(progress.get("method"))
        for state in optimizer["state"].values():
            if key not in state or "iterate" in state or progress.get("shows_average"):
                continue
            alike = [value for value in weights.values() if value.shape == state[key].shape]
            nearest = min(
                alike, key=lambda value: float((value - state[key]).norm().nan_to_num(math.inf)), default=None
            )
            for name in [name for name, value in weights.items() if nearest is not None and value.is_set_to(nearest)]:
                averages[name] = state[key].to(weights.pop(name).dtype)  # tied weights have several names
    return averages


def logger_to_2(state: Stored) -> Stored:
    """Format 1 knew one optimizer at most, and had no running means."""
    counts = {"steps": state["steps"], "logged": state["logged"]}
    game = {"rounds": max(state["steps"], state["logged"][0] + 1), "turns": [], "players": []}
    return {"mark": "vrhalpern"} | state | {"optimizers": [counts], "game": game, "finding": None}


def logger_to_3(state: Stored) -> Stored:
    """Format 2 watched frozen parameters too, and kept no exact residuals."""
    optimizers = [each | {"paid": 0.0, "exact": []} for each in state["optimizers"]]
    players = [[name, each | {"trained": list(range(len(each["sum"])))}] for name, each in state["game"]["players"]]
    return state | {"tags": [], "optimizers": optimizers, "game": state["game"] | {"players": players}}
