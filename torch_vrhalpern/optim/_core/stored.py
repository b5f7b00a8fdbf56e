"""The stored form of an optimizer: plain values and tensors only, with a format version."""

from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor

from ... import prox as resolvents
from ..._runtime.plain import plain
from ..._runtime.vectors import wide_dtype
from .progress import Progress
from .upgrades import OPTIMIZER

SET_ASIDE = "set_aside"  # the iterate, in a state that is saved between eval() and train()
StateDict = dict[str, Any]


def _describe(prox: Any) -> str | None:
    if prox is None:
        return None
    return type(prox).__name__ if type(prox).__module__ == resolvents.__name__ else "callable"


def encode(optimizer: Any, packed: StateDict) -> None:
    """Replace the objects in torch's packed state. Extras sit in a group: distributed checkpoints drop the rest."""
    for group in packed["param_groups"]:
        group["prox"] = _describe(group["prox"])
    first = packed["param_groups"][0]
    first["progress"] = OPTIMIZER.stamped({"method": _method(optimizer), **first["progress"]})
    if "num_samples" not in optimizer._left_open and not first["progress"]["steps"]:
        # torch.distributed.checkpoint demands every key of a new optimizer, and checkpoints before format 4 lack these.
        del first["progress"]["num_samples"], first["progress"]["batch_size"]
    packed["param_groups"] = plain(packed["param_groups"])


def _method(optimizer: torch.optim.Optimizer) -> str:
    """The name of our class, so that a user's subclass reads its parent's state."""
    return next(c.__name__ for c in type(optimizer).__mro__ if c.__module__.startswith("torch_vrhalpern.optim."))


def decode(optimizer: Any, saved: StateDict) -> tuple[StateDict, dict[Tensor, dict[str, Any]]]:
    """Check `saved` against the optimizer, changing nothing.

    Returns a state dict with the groups for torch to load, and apart from it the per-parameter state, which torch
    would cast to each parameter's dtype.
    """
    method = _method(optimizer)
    groups = [dict(group) for group in saved.get("param_groups", ())]
    progress = dict(groups[0].get("progress", {})) if groups else {}
    writer = progress.pop("method", "an optimizer of another package")
    version = progress.pop("format", None)
    if writer != method:
        raise ValueError(f"This state dict was saved by {writer}, not by {method}. Load it into that optimizer.")
    saved = OPTIMIZER.upgraded(
        {"state": saved["state"], "param_groups": [groups[0] | {"progress": progress}, *groups[1:]]}, version
    )
    groups = saved["param_groups"]
    progress = groups[0]["progress"]
    if ("controls" in groups[0]) != optimizer._tunes_itself:
        built = "without lr and lipschitz" if "controls" in groups[0] else "with lr or lipschitz"
        raise ValueError(f"This state dict is of a {method} that was built {built}. Build this one in the same way.")
    saved_sizes = [len(group["params"]) for group in groups]
    live_sizes = [len(group["params"]) for group in optimizer.param_groups]
    if saved_sizes != live_sizes:
        raise ValueError(
            f"The state dict has groups of {saved_sizes} parameters, and this optimizer has {live_sizes}. "
            "Build the optimizer on the same model and groups."
        )
    groups[0]["progress"] = asdict(Progress(**progress))
    _match_names(groups, optimizer.param_groups)
    state = {}
    for number, (group, live) in enumerate(zip(groups, optimizer.param_groups)):
        if group["prox"] != _describe(live["prox"]):
            raise ValueError(
                f"Group {number} was saved with prox={group['prox']}, and now has prox={_describe(live['prox'])}. "
                "Resolvents are code and are not stored: give the optimizer the same one."
            )
        group["prox"] = None
        for position, (key, param) in enumerate(zip(group["params"], live["params"])):
            if entries := saved["state"].get(key):
                label = live["param_names"][position] if "param_names" in live else f"parameter {position}"
                blank = optimizer._new_state(param, live | group | {"prox": live["prox"], "params": live["params"]})
                for name in set(optimizer._resizable) & entries.keys() & blank.keys():
                    blank[name] = blank[name].new_zeros(entries[name].shape)
                for name in set(optimizer._optional) - entries.keys():
                    blank.pop(name, None)
                for name in set(optimizer._optional) & entries.keys() - blank.keys():
                    value = entries[name]
                    blank[name] = (
                        param.new_zeros(value.shape, dtype=wide_dtype(param)) if torch.is_tensor(value) else value
                    )
                if SET_ASIDE in entries:
                    blank[SET_ASIDE] = param.detach().clone()
                state[param] = _fill(blank, entries, label)
    if progress.get("shows_average") and not any(SET_ASIDE in entries for entries in state.values()):
        raise ValueError(
            "This state was saved after eval(), and has lost the iterate, as happens with "
            "torch.distributed.checkpoint. Call optimizer.train() before saving that way."
        )
    return {"state": {}, "param_groups": groups}, state


def _match_names(groups: list[dict[str, Any]], live_groups: list[dict[str, Any]]) -> None:
    """If both sides have the same names in another order, put the saved keys into the live order."""
    saved, live = ([name for group in each for name in group.get("param_names", ())] for each in (groups, live_groups))
    keys = [key for group in groups for key in group["params"]]
    if saved == live or sorted(saved) != sorted(live) or len(saved) != len(keys):
        return
    is_unclear = len(set(saved)) < len(saved)
    if is_unclear or any(
        set(one["param_names"]) != set(other["param_names"]) for one, other in zip(groups, live_groups)
    ):
        name = next(name for name, other in zip(live, saved) if name != other)
        raise ValueError(
            f"The state dict has {name} in another group or place than this optimizer. Build it with the same groups, "
            "in the same order."
        )
    by_name = dict(zip(saved, keys))
    for group, own in zip(groups, live_groups):
        group["params"], group["param_names"] = [by_name[name] for name in own["param_names"]], own["param_names"]


def _fill(blank: dict[str, Any], saved: dict[str, Any], label: str) -> dict[str, Any]:
    """Copy saved values into newly made state, which has the right dtype, device and memory layout."""
    if blank.keys() != saved.keys():
        raise ValueError(
            f"The saved state of {label} holds {sorted(saved)}, and this optimizer keeps {sorted(blank)}. "
            "Build it with the options and the dtype that it was saved with."
        )
    for name, value in saved.items():
        if not isinstance(blank[name], Tensor):
            blank[name] = value
        elif blank[name].shape == value.shape:
            blank[name].copy_(value)
        else:
            raise ValueError(
                f"The saved state of {label} has shape {tuple(value.shape)}, and the parameter has "
                f"{tuple(blank[name].shape)}. Build the optimizer on the model that was saved."
            )
    return blank
