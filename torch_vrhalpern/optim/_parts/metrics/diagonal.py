"""The update in Adam's diagonal metric, ending in the resolvent in the same metric."""

import functools
import itertools
from collections.abc import Callable

import torch

from ...._runtime.vectors import Vector, copy_into, in_dtypes_of, is_separable, wide_copy, wide_dtype
from ..._core.blocks import Block
from ..._core.oracle import Oracle
from ..updates import resolve
from .diagonal_kernels import Kernel, Operands, adam_step, move_anchor, pull_and_shrink
from .terms import Scalars, Terms


class DiagonalBlock:
    """One block's update. It works on copies if it must be known before the step is sure, and else waits for `apply`.

    Attributes:
        age: how many updates the block has made, with those planned here.
        mapping: with a resolvent, the gradient mapping: the move that it allowed, over the step size.
    """

    def __init__(
        self, oracle: Oracle, block: Block, point: Vector, anchor: Vector | None, ahead: bool, kernel: Kernel
    ) -> None:
        states = oracle.space.states[block.span]
        stored = {"point": point} | {name: [state[name] for state in states] for name in ("estimate", "moment")}
        if anchor is not None:
            stored["anchor"] = anchor
        self._oracle, self.block, self._stored, self._kernel = oracle, block, stored, kernel
        self.age = block.age
        self._waiting: list[Callable[[], None]] = []
        self.mapping: Vector = []
        half_precision = any(u.dtype != wide_dtype(u) for u in stored["point"])
        self._on_copies = ahead or half_precision or block.group["prox"] is not None
        self._working = stored
        if self._on_copies:
            self._working = {name: [wide_copy(t) for t in vector] for name, vector in stored.items()}

    @property
    def point(self) -> Vector:
        """The new point, if the work is on copies."""
        return self._working["point"]

    def move(self, gradient: Vector, terms: Terms) -> None:
        self.age += 1
        if self._on_copies:
            self._move(gradient, self.age, terms)
        else:
            self._waiting.append(functools.partial(self._move, gradient, self.age, terms))

    def apply(self) -> None:
        for move in self._waiting:
            move()
        if self._on_copies:
            for name, vector in self._working.items():
                copy_into(self._stored[name], vector)

    def _move(self, gradient: Vector, age: int, terms: Terms) -> None:
        group, operands = self.block.group, self._operands(gradient)
        scalars = terms.scalars(group, age)
        if terms.optimism and age > 1:
            self._take_back_last_step(operands, age - 1, terms)
        if group["prox"] is not None:
            step, _ = terms.step_and_eps(group, age)
            self._move_and_resolve(operands, scalars, abs(step))
        else:
            self._kernel(operands, group["betas"][1], scalars)

    def _operands(self, gradient: Vector) -> list[Operands]:
        point, estimate, moment = self._working["point"], self._working["estimate"], self._working["moment"]
        anchor = self._working["anchor"] if "anchor" in self._working else itertools.repeat(None)
        gradient = in_dtypes_of(gradient, point)
        return [Operands(*tensors) for tensors in zip(point, gradient, estimate, moment, anchor)]

    def _take_back_last_step(self, operands: list[Operands], last_age: int, terms: Terms) -> None:
        _, eps = terms.step_and_eps(self.block.group, last_age)
        length = terms.taken_back(self.block.group, last_age) / (1 - terms.pull)  # since the pull comes after this
        for each in operands:
            each.point.addcdiv_(each.estimate, each.moment.sqrt() + eps, value=length)

    def _move_and_resolve(self, operands: list[Operands], scalars: Scalars, length: float) -> None:
        group = self.block.group
        self.mapping = []
        for index, (each, old) in enumerate(zip(operands, self._stored["point"]), self.block.span.start):
            pull_and_shrink(each, scalars)
            if is_separable(group["prox"]):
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
