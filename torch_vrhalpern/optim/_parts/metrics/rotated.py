"""The update of weight matrices in SOAP's metric."""

from collections import defaultdict
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...._runtime.vectors import Vector, copy_into, move_toward, wide_copy, wide_dtype
from ..._core.blocks import Block
from . import eigenbases
from .rotated_kernels import Rotated, energies, rotate, scaled
from .terms import Scalars, Terms

State = dict[str, Any]


def rotated_state(param: Tensor, rank: int) -> dict[str, Tensor]:
    rows, columns = param.flatten(1).shape
    width, dtype = min(rank, max(rows, columns)), wide_dtype(param)
    state = {
        "moment": param.new_zeros(width + 1, width + 1, dtype=dtype),
        "direction": param.new_zeros(param.shape, dtype=dtype),  # of the last step, for optimism
    }
    for side, size in ("left", rows), ("right", columns):
        state[f"{side}_basis"] = eigenbases.first_basis(size, width).to(dtype).to(param.device)
        state[f"{side}_sketch"] = param.new_zeros(size, width, dtype=dtype)
    return state


def _without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """A step may be taken inside the user's autocast, which would run these products in half precision."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


class _Planned(NamedTuple):
    """What one parameter's update leaves to be stored."""

    gradient: Rotated
    estimate: Tensor
    moment: Tensor
    direction: Tensor


def _plan(gradients: Vector, states: list[State], beta2: float, age: int, scalars: Scalars) -> list[_Planned]:
    """d / (sqrt(max(v, g^2)) + eps) in the bases, turned back, for matrices whose tables can be stacked."""

    def in_bases(tensors: Vector) -> list[Rotated]:
        return [rotate(tensor, state["left_basis"], state["right_basis"]) for tensor, state in zip(tensors, states)]

    rotated_gradients = in_bases(gradients)
    now = energies(rotated_gradients)
    moments = torch.stack([state["moment"] for state in states]).lerp_(now, 1 - beta2)
    # A gradient that has just grown counts in full. Against the mean alone its step could be ten times lr, and a run
    # of such steps drives a generator into saturation, from which it does not return.
    cautious = now.mul_(1 - beta2**age).clamp_(min=moments)
    if scalars.renewal == 1:
        estimates, rotated_estimates = gradients, rotated_gradients
    else:
        estimates = [state["estimate"].lerp(g, scalars.renewal) for g, state in zip(gradients, states)]
        rotated_estimates = in_bases(estimates)
    directions = [d.view_as(g) for d, g in zip(scaled(rotated_estimates, cautious, scalars.eps), gradients)]
    return [_Planned(*parts) for parts in zip(rotated_gradients, estimates, moments, directions)]


class RotatedBlock:
    """One update of a block of weight matrices. Its directions are computed at once, and `apply` moves along them.

    Attributes:
        age: how many updates the block has made, with this one.
        point: the new point, if it was asked for `ahead`.
    """

    def __init__(self, block: Block, states: list[State], point: Vector, anchor: Vector | None, ahead: bool) -> None:
        self.block, self._states, self._start, self._anchor = block, states, point, anchor
        self.age = block.age + 1
        self.mapping: Vector = []  # which stays empty, as a group with a resolvent is not rotated
        self._planned: dict[int, _Planned] = {}
        # Half precision is rounded once, at the end, or it would lose the pull.
        self._on_copies = ahead or any(tensor.dtype != wide_dtype(tensor) for tensor in point)
        self.point: Vector = []

    def move(self, gradient: Vector, terms: Terms) -> None:
        self._terms, self._scalars = terms, terms.scalars(self.block.group, self.age)
        stacks = defaultdict(list)
        for index, state in enumerate(self._states):
            moment = state["moment"]
            stacks[moment.device, moment.dtype, moment.shape].append(index)
        for (device, dtype, _), indices in stacks.items():
            gradients, states = [gradient[i].to(dtype) for i in indices], [self._states[i] for i in indices]
            with _without_autocast(device):
                self._planned.update(
                    zip(indices, _plan(gradients, states, self.block.group["betas"][1], self.age, self._scalars))
                )
        if self._on_copies:
            self.point = self._advance([wide_copy(start) for start in self._start])

    def _advance(self, point: Vector) -> Vector:
        terms, scalars = self._terms, self._scalars
        if self._anchor is not None:
            move_toward(point, self._anchor, scalars.pull)
        taken_back = terms.taken_back(self.block.group, self.age - 1) if self.age > 1 else 0.0
        for index, (tensor, state) in enumerate(zip(point, self._states)):
            if scalars.shrink is not None:
                tensor.mul_(scalars.shrink)
            if taken_back:
                tensor.add_(state["direction"], alpha=taken_back)
            tensor.add_(self._planned[index].direction, alpha=-scalars.step)
        return point

    def apply(self) -> None:
        if self._on_copies:
            copy_into(self._start, self.point)
        else:
            self._advance(self._start)
        for index, planned in self._planned.items():
            state = self._states[index]
            state["estimate"].copy_(planned.estimate)
            state["moment"].copy_(planned.moment)
            state["direction"].copy_(planned.direction)
            self._follow_gradient(state, planned.gradient)

    def _follow_gradient(self, state: State, gradient: Rotated) -> None:
        if eigenbases.sketch_due(self.age):
            state["left_sketch"].addmm_(gradient.whole, gradient.rows.t())
            state["right_sketch"].addmm_(gradient.whole.t(), gradient.columns)
        if eigenbases.renewal_due(self.age):
            with _without_autocast(gradient.whole.device):
                eigenbases.renew(state["left_basis"], state["left_sketch"], state["moment"])
                eigenbases.renew(state["right_basis"], state["right_sketch"], state["moment"].t())
