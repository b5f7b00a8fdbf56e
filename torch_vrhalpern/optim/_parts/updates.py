"""The forward-backward update that ends every unpreconditioned method."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ... import prox as resolvents
from ..._runtime.vectors import Group, Vector, move_toward, sign
from .._core.host_sync import HostSync
from .._core.oracle import Oracle

Pulls = Sequence[tuple[Vector, float]]
"""Pairs (t, w) that turn u into u + sum of w (t - u)."""


def resolve(sync: HostSync, group: Group, index: int, tensor: Tensor, step: Any) -> Tensor:
    """J_{step G}(tensor) for one parameter. What a user's own resolvent returns is checked."""
    prox = group["prox"]
    if type(prox).__module__ == resolvents.__name__:
        return prox(tensor, step)
    result = prox(tensor.clone(), step)
    if not isinstance(result, Tensor) or result.shape != tensor.shape:
        got = f"shape {tuple(result.shape)}" if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(
            f"The prox of {sync.space.name(index, sync.modules)} returned {got}; nothing was changed. "
            f"Return a tensor of shape {tuple(tensor.shape)}."
        )
    if not result.isfinite().all():
        sync.fail(index, "prox value")
    return result


class _Resolved(NamedTuple):
    moved: Tensor  # before the resolvent
    new: Tensor  # after it


class Forward:
    """u <- J_{s G}(u + sum of w (t - u) - s * direction), with s = scale * lr in each group.

    Resolvents, which may raise, run on copies when this is made. `apply` then writes the parameters.
    """

    def __init__(self, oracle: Oracle, direction: Vector, pulls: Pulls = (), scale: float = 1.0) -> None:
        self._space, self._direction, self._pulls, self._scale = oracle.space, list(direction), pulls, scale
        self._resolved: dict[int, _Resolved] = {}
        for group, block in self._space.blocks:
            if group["prox"] is not None:
                for index, moved in enumerate(self._moved_copy(group, block), block.start):
                    new = resolve(oracle, group, index, moved, scale * float(group["lr"]))
                    self._resolved[index] = _Resolved(moved, new)

    def point(self) -> Vector:
        """The new point, leaving the parameters alone."""
        point: Vector = []
        for group, block in self._space.blocks:
            if group["prox"] is None:
                point += self._moved_copy(group, block)
            else:
                point += [self._resolved[index].new for index in range(block.start, block.stop)]
        return point

    def apply(self) -> None:
        """Write the new point into the parameters, and each subgradient g = (moved - new) / s into their state."""
        space = self._space
        for group, block in space.blocks:
            if group["prox"] is None:
                self._move(space.params[block], group, block)
                continue
            step = sign(group) * self._scale * float(group["lr"])
            for index in range(block.start, block.stop):
                moved, new = self._resolved[index]
                space.params[index].copy_(new)
                if step:
                    torch.sub(moved, new, out=space.states[index]["subgradient"]).div_(step)

    def _moved_copy(self, group: Group, block: slice) -> Vector:
        return self._move([p.clone() for p in self._space.params[block]], group, block)

    def _move(self, point: Vector, group: Group, block: slice) -> Vector:
        # Successive interpolations give the affine combination in place, and keep a point at rest exactly at rest.
        total = 1 - sum(weight for _, weight in self._pulls)
        for target, weight in self._pulls:
            total += weight
            move_toward(point, target[block], weight / total)
        step = sign(group) * self._scale * float(group["lr"])
        torch._foreach_add_(point, self._direction[block], alpha=-step)
        return point
