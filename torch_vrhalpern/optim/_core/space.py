"""The trainable parameters of an optimizer, seen as one vector u."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from ..._runtime.private_torch import is_flattened_by_fsdp
from ..._runtime.vectors import Group, Vector


def names_in(modules: Iterable[nn.Module]) -> dict[Tensor, str]:
    return {param: name for module in modules for name, param in module.named_parameters()}


def screened(optimizer: torch.optim.Optimizer, entries: list[Any], modules: Sequence[nn.Module]) -> list[Any]:
    """Drop repeats of tied weights, and refuse parameters that no method here can update."""
    taken = {id(p) for group in optimizer.param_groups for p in group["params"]}
    kept: dict[int, Any] = {}
    for position, entry in enumerate(entries):
        label, param = entry if isinstance(entry, tuple) else (None, entry)
        kept.setdefault(id(param), entry)
        if not isinstance(param, Tensor):
            continue  # torch names the fault
        if hasattr(param, "device_mesh"):
            problem = "is sharded (a DTensor, as under FSDP2). Use DistributedDataParallel or fit() under torchrun"
        elif is_flattened_by_fsdp(param):
            problem = "is flattened by FSDP. Use DistributedDataParallel or fit() under torchrun"
        elif param.is_complex():
            problem = "is complex. Store it as a real tensor and use torch.view_as_complex in the forward pass"
        elif not is_lazy(param) and param.layout != torch.strided:
            problem = "is sparse. Make it dense; sparse gradients are supported"
        elif id(param) in taken:
            problem = "is already in another group. Give each parameter to one player"
        else:
            continue
        label = label or names_in(modules).get(param, f"parameter {position} of group {len(optimizer.param_groups)}")
        raise ValueError(f"{type(optimizer).__name__} cannot take {label}: it {problem}.")
    return list(kept.values())


class Space:
    """The parameters that take part in one step, their groups, and their per-parameter state."""

    def __init__(self, optimizer: torch.optim.Optimizer, members: Callable[[Group], Vector]) -> None:
        self.groups = optimizer.param_groups
        self.params: Vector = []
        self.blocks: list[tuple[Group, slice]] = []
        for group in self.groups:
            start = len(self.params)
            self.params += members(group)
            if len(self.params) > start:
                self.blocks.append((group, slice(start, len(self.params))))
        state = optimizer.state
        self.states: list[dict[str, Any]] = [state.get(p) or {} for p in self.params]
        self.constrained = any(group.get("prox") is not None for group, _ in self.blocks)

    def __getitem__(self, name: str) -> Vector:
        return [state[name] for state in self.states]

    def groups_in(self, within: slice) -> list[tuple[Group, slice]]:
        return [(group, span) for group, span in self.blocks if within.start <= span.start < within.stop]

    def renew(self, params: Vector, new_state: Callable[[Tensor, Group, dict[str, Any]], dict[str, Any]]) -> bool:
        """Replace the state of these parameters. Returns whether there were any."""
        chosen = set(params)
        for group, block in self.blocks if chosen else ():
            for index in range(block.start, block.stop):
                if self.params[index] in chosen:
                    self.states[index] = new_state(self.params[index], group, self.states[index])
        return bool(chosen)

    def exchange(self, name: str, vector: Vector) -> None:
        """Store `vector` under `name` without a copy. The list then holds the tensors that were stored before."""
        for index, state in enumerate(self.states):
            state[name], vector[index] = vector[index], state[name]

    def with_subgradient(self, gradient: Vector) -> Vector:
        """F(u) + g, up to each group's sign, with g in G(u) left by the resolvent that produced u."""
        if not self.constrained:
            return gradient
        total = list(gradient)
        for index, state in enumerate(self.states):
            if "subgradient" in state:
                total[index] = gradient[index] + state["subgradient"]
        return total

    def name(self, index: int, modules: Sequence[nn.Module]) -> str:
        param = self.params[index]
        for number, group in enumerate(self.groups):
            for position, candidate in enumerate(group["params"]):
                if candidate is param:
                    if "param_names" in group:
                        return str(group["param_names"][position])
                    return names_in(modules).get(param, f"parameter {position} of group {number}")
        raise LookupError(index)
