"""The update in Adam's diagonal metric, ending in the resolvent in the same metric."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import torch

from ...._runtime.norms import norm
from ...._runtime.vectors import Group, Vector, copy_into, in_dtypes_of, sign, wide_copy, wide_dtype
from ..._core.blocks import Block
from ..._core.oracle import Oracle
from ..updates import resolve
from .diagonal_kernels import Operands, Scalars, adam_step, move_anchor, pull_and_shrink, run_compiled, run_eagerly


class Terms(NamedTuple):
    """What a method adds to the preconditioned gradient step."""

    memory: float  # the weight of the old value in "estimate", the running mean of the gradient
    from_zero: bool = False  # whether that mean started at zero, and so needs Adam's bias correction
    optimism: float = 0.0  # adds this multiple of the change in the step
    pull: float = 0.0  # lambda, toward the anchor
    follow: float | None = None  # the rate at which the anchor follows the point

    def bias(self, age: int) -> float:
        if self.from_zero:
            return 1 - self.memory**age
        return 1.0


def _step_and_eps(group: Group, age: int) -> tuple[float, float]:
    """The signed lr and eps of update number `age`, with the bias correction of v folded in."""
    root = math.sqrt(1 - group["betas"][1] ** age)
    return sign(group) * float(group["lr"]) * root, group["eps"] * root


class _BlockUpdate:
    """One block's update. It works on copies if it must be known before the step is sure, and else waits for `apply`.

    Attributes:
        working: the block's tensors by name; after work on copies, their new values.
        mapping: with a resolvent, the gradient mapping: the move that it allowed, over the step size.
    """

    def __init__(self, oracle: Oracle, block: Block, stored: dict[str, Vector], ahead: bool, compiled: bool) -> None:
        self._oracle, self.block, self._stored, self._compiled = oracle, block, stored, compiled
        self._age = block.age
        self._waiting: list[Callable[[], None]] = []
        self.mapping: Vector = []
        half_precision = any(u.dtype != wide_dtype(u) for u in stored["point"])
        self._on_copies = ahead or half_precision or block.group["prox"] is not None
        self.working = stored
        if self._on_copies:
            self.working = {name: [wide_copy(t) for t in vector] for name, vector in stored.items()}

    def move(self, gradient: Vector, terms: Terms) -> None:
        self._age += 1
        if self._on_copies:
            self._move(gradient, self._age, terms)
        else:
            self._waiting.append(functools.partial(self._move, gradient, self._age, terms))

    def apply(self) -> None:
        for move in self._waiting:
            move()
        if self._on_copies:
            for name, vector in self.working.items():
                copy_into(self._stored[name], vector)
        for state in self._oracle.space.states[self.block.span]:
            state["step"] = self._age

    def _move(self, gradient: Vector, age: int, terms: Terms) -> None:
        group, operands = self.block.group, self._operands(gradient)
        step, eps = _step_and_eps(group, age)
        scalars = Scalars(
            step=(1 + terms.optimism) * step / terms.bias(age),
            eps=eps,
            renewal=1 - terms.memory,
            pull=terms.pull,
            follow=terms.follow,
            shrink=1 - float(group["lr"]) * group["weight_decay"] if group["weight_decay"] else None,
        )
        if terms.optimism and age > 1:
            self._take_back_last_step(operands, age - 1, terms)
        if group["prox"] is not None:
            self._move_and_resolve(operands, scalars, abs(step))
        elif self._compiled:
            run_compiled(operands, group["betas"][1], scalars)
        else:
            run_eagerly(operands, group["betas"][1], scalars)

    def _operands(self, gradient: Vector) -> list[Operands]:
        point, estimate, moment = self.working["point"], self.working["estimate"], self.working["moment"]
        anchor = self.working["anchor"] if "anchor" in self.working else itertools.repeat(None)
        gradient = in_dtypes_of(gradient, point)
        return [Operands(*tensors) for tensors in zip(point, gradient, estimate, moment, anchor)]

    def _take_back_last_step(self, operands: list[Operands], last_age: int, terms: Terms) -> None:
        step, eps = _step_and_eps(self.block.group, last_age)
        for each in operands:
            length = terms.optimism * step / terms.bias(last_age)
            each.point.addcdiv_(each.estimate, each.moment.sqrt() + eps, value=length)

    def _move_and_resolve(self, operands: list[Operands], scalars: Scalars, length: float) -> None:
        group = self.block.group
        self.mapping = []
        for index, (each, old) in enumerate(zip(operands, self._stored["point"]), self.block.span.start):
            pull_and_shrink(each, scalars)
            if getattr(group["prox"], "separable", False):
                adam_step(each, each.gradient, group["betas"][1], scalars)
                step = length / (each.moment.sqrt() + scalars.eps)
                resolved = resolve(self._oracle, group, index, each.point, step)
            else:  # such a resolvent has no closed form in a diagonal metric, so v is one number for the tensor
                size = each.gradient.square().mean().sqrt().expand_as(each.gradient)
                adam_step(each, size, group["betas"][1], scalars)
                step = length / (each.moment.mean().sqrt() + scalars.eps)
                resolved = resolve(self._oracle, group, index, each.point, float(step))
            each.point.copy_(resolved)
            self.mapping.append((old - resolved) / step if length else torch.zeros_like(old))
            move_anchor(each, scalars)


class DiagonalUpdate:
    """u <- J(u + lambda (a - u) - lr d / (sqrt(v) + eps)), block by block. Nothing changes before `apply`."""

    def __init__(self, oracle: Oracle, point: Vector, anchor: Vector | None = None, compiled: bool = False) -> None:
        self._oracle, self._space, self._compiled = oracle, oracle.space, compiled
        self._vectors = {"point": point, "estimate": oracle.space["estimate"], "moment": oracle.space["moment"]}
        if anchor is not None:
            self._vectors["anchor"] = anchor
        self._blocks: dict[int, _BlockUpdate] = {}  # by their first index

    def move(self, block: Block, gradient: Vector, terms: Terms, *, ahead: bool = False) -> None:
        """Add one update of `block`. With `ahead`, its new point can be read before the step is sure."""
        if block.span.start not in self._blocks:
            stored = {name: vector[block.span] for name, vector in self._vectors.items()}
            self._blocks[block.span.start] = _BlockUpdate(self._oracle, block, stored, ahead, self._compiled)
        self._blocks[block.span.start].move(gradient[block.span], terms)

    def point(self) -> Vector:
        """The new point of the blocks that have moved so far, all of them ahead."""
        return [u for update in self._blocks.values() for u in update.working["point"]]

    def step_back(self) -> Vector:
        """Return the new point, and let the next move start from the old one, with the new moments."""
        reached = [u.to(param.dtype, copy=True) for u, param in zip(self.point(), self._space.params)]
        copy_into(self.point(), self._vectors["point"])
        return reached

    def residual(self, gradient: Vector, gradient_norm: float) -> float:
        """The gradient's norm, with the gradient mapping in its place wherever there is a resolvent."""
        if not self._space.constrained:
            return gradient_norm
        return math.hypot(*(norm(update.mapping or gradient[update.block.span]) for update in self._blocks.values()))

    def apply(self) -> None:
        for update in self._blocks.values():
            update.apply()
