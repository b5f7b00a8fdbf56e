"""The update in Adam's diagonal metric, ending in the resolvent in the same metric."""

import functools
from collections.abc import Callable

import torch

from ...._runtime.vectors import Vector, copy_into, in_dtypes_of, is_separable, wide_copy, wide_dtype
from ..._core.blocks import Block
from ..._core.oracle import Oracle
from ..updates import resolve
from .diagonal_kernels import Kernel, Operands, adam_step, denominators, move_anchor, pull_and_shrink
from .terms import Scalars, Terms


class DiagonalBlock:
    """One block's update.

    If its result is needed before the step is committed, it works on copies; else it waits for `apply`.

    Attributes:
        age: how many updates the block has made, with those planned here.
        point: the new point, if the work is on copies.
        mapping: with a resolvent, the gradient mapping: the move that it allowed, over the step size.
    """

    def __init__(
        self, oracle: Oracle, block: Block, point: Vector, anchor: Vector | None, ahead: bool, kernel: Kernel
    ) -> None:
        states = oracle.space.states[block.span]
        self._oracle, self.block, self._kernel, self.age = oracle, block, kernel, block.age
        self._stored = Operands(point, [s["estimate"] for s in states], [s["moment"] for s in states], anchor or [])
        self._waiting: list[Callable[[], None]] = []
        self.mapping: Vector = []
        self._on_copies = ahead or block.group["prox"] is not None or any(u.dtype != wide_dtype(u) for u in point)
        self._working = self._stored
        if self._on_copies:
            self._working = Operands._make(list(map(wide_copy, vector)) for vector in self._stored)
        self.point = self._working.point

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
            for stored, working in zip(self._stored, self._working):
                copy_into(stored, working)

    def _move(self, gradient: Vector, age: int, terms: Terms) -> None:
        group, operands = self.block.group, self._working
        gradient, scalars = in_dtypes_of(gradient, self.point), terms.scalars(group, age)
        if terms.optimism and age > 1:
            length = terms.taken_back(group, age - 1) / (1 - terms.pull)  # since the pull comes after this
            last = denominators(operands.moment, scalars._replace(eps=terms.step_and_eps(group, age - 1)[1]))
            torch._foreach_addcdiv_(self.point, operands.estimate, last, length)
        if group["prox"] is None:
            self._kernel(operands, gradient, scalars)
        else:
            self._move_and_resolve(gradient, scalars, abs(terms.step_and_eps(group, age)[0]))

    def _move_and_resolve(self, gradient: Vector, scalars: Scalars, length: float) -> None:
        group, operands, self.mapping = self.block.group, self._working, []
        # A resolvent that is not separable has no closed form in a diagonal metric, so v is one number for the tensor.
        separable = is_separable(group["prox"])
        pull_and_shrink(operands, scalars)
        sizes = gradient if separable else [g.square().mean().sqrt().expand_as(g) for g in gradient]
        adam_step(operands, gradient, sizes, scalars)
        for number, denominator in enumerate(denominators(operands.moment, scalars)):
            step = length / (denominator if separable else float(denominator.mean()))
            point, old = self.point[number], self._stored.point[number]
            point.copy_(resolve(self._oracle, group, self.block.span.start + number, point, step))
            self.mapping.append((old - point) / step if length else torch.zeros_like(old))
        move_anchor(operands, scalars)
