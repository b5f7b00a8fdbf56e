"""The options that a user has changed for a resumed run. Loading a state would bring the old ones back."""

from collections.abc import Sequence
from typing import Any

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from .._runtime.plain import plain
from .._runtime.vectors import Group

Options = dict[str, Any]


def of(optimizer: Optimizer) -> list[Options]:
    """For each group, the options as they were built."""
    names = optimizer.defaults.keys() - {"prox"}
    return [_of_group(group, names) for group in optimizer.param_groups]


def _of_group(group: Group, names: set[str]) -> Options:
    options = {name: group[name] for name in sorted(names) if _is_setting(group.get(name, group))}
    if "lr" in group:
        options["lr"] = float(group["initial_lr" if "initial_lr" in group else "lr"])
    return plain(options)


def _is_setting(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return all(map(_is_setting, value))
    return value is None or isinstance(value, int | float | str)


def keep_changes(
    optimizer: Optimizer, now: list[Options], before: list[Options], schedulers: Sequence[LRScheduler]
) -> None:
    """After loading, restore each option that is neither as the saved run was built nor as that run left it."""
    for number, (group, new, old, left) in enumerate(zip(optimizer.param_groups, now, before, of(optimizer))):
        for name in new.keys() & old.keys():
            if new[name] in (old[name], left.get(name)):
                continue
            if name == "lr" and group.get("initial_lr"):
                _rescale(optimizer, number, new["lr"] / float(group["initial_lr"]), schedulers)
            else:
                group[name] = new[name]


def _rescale(optimizer: Optimizer, number: int, factor: float, schedulers: Sequence[LRScheduler]) -> None:
    """The schedule goes on from where it was, in proportion."""
    group = optimizer.param_groups[number]
    for name in {"lr", "initial_lr", "max_lr", "min_lr"} & group.keys():
        group[name] = group[name] * factor
    for scheduler in schedulers:
        if scheduler.optimizer is optimizer and hasattr(scheduler, "base_lrs"):
            scheduler.base_lrs[number] = group["initial_lr"]
