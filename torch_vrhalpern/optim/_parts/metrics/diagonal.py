"""The update with Adam's diagonal preconditioner, ending in the resolvent in the same metric."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch

from ...._runtime.vectors import Group, Vector, copy_into, sign, wide_dtype
from ..._core.oracle import Oracle
from ..._core.space import Space
from ..updates import resolve
from .diagonal_kernels import Operands, Scalars, adam_step, move_anchor, pull_and_shrink, run_compiled, run_eagerly


class Terms(NamedTuple):
    """What a method adds to the preconditioned gradient step."""

    memory: float  # the weight of the old value in "estimate", the running mean of the gradient
    from_zero: bool = False  # whether that mean started at zero, and so needs Adam's bias correction
    optimism: float = 0.0  # adds this multiple of the change in the step
    pull: float = 0.0  # lambda, toward "anchor"
    follow: float | None = None  # the rate at which "anchor" follows the point

    def bias(self, age: int) -> float:
        return 1 - self.memory**age if self.from_zero else 1.0


class Block(NamedTuple):
    """Neighbouring parameters of one group that have made equally many updates."""

    group: Group
    span: slice
    age: int


def blocks_of(space: Space) -> Iterator[Block]:
    ages = space["step"]
    for group, span in space.blocks:
        start = span.start
        for stop in range(start + 1, span.stop + 1):
            if stop == span.stop or ages[stop] != ages[start]:
                yield Block(group, slice(start, stop), ages[start])
                start = stop


class Preconditioned:
    """One block's update. It works on copies if it must be known before the step is sure, and else waits for `apply`.

    Args:
        tensors: "point", "estimate" and "moment", and "anchor" if the method has one.
        ahead: whether the new point is needed before the step commits.

    Attributes:
        tensors: after work on copies, the new values.
        mapping: with a resolvent, the gradient mapping: the move that it allowed, over the step size.
    """

    def __init__(
        self, oracle: Oracle, block: Block, tensors: dict[str, Vector], ahead: bool, compiled: bool = False
    ) -> None:
        self._oracle, self._block, self._compiled = oracle, block, compiled
        self._home = self.tensors = tensors
        self._waiting: list[Callable[[], None]] = []
        self.mapping: Vector = []
        narrow = not {p.dtype for p in tensors["point"]} <= {torch.float32, torch.float64}
        if ahead or narrow or block.group["prox"] is not None:
            self.tensors = {name: [t.to(wide_dtype(t), copy=True) for t in vector] for name, vector in tensors.items()}

    def move(self, gradient: Vector, age: int, terms: Terms) -> None:
        """Make update number `age`."""
        if self.tensors is self._home:
            self._waiting.append(functools.partial(self._move, gradient, age, terms))
        else:
            self._move(gradient, age, terms)

    def apply(self) -> None:
        for action in self._waiting:
            action()
        if self.tensors is not self._home:
            for name, vector in self.tensors.items():
                copy_into(self._home[name], vector)

    def _coefficients(self, age: int) -> tuple[float, float]:
        """The signed lr and eps, with the bias correction of v folded in."""
        group = self._block.group
        root = math.sqrt(1 - group["betas"][1] ** age)
        return sign(group) * float(group["lr"]) * root, group["eps"] * root

    def _move(self, gradient: Vector, age: int, terms: Terms) -> None:
        group, tensors = self._block.group, self.tensors
        point, moment, estimate = tensors["point"], tensors["moment"], tensors["estimate"]
        gradient = [g if g.dtype == u.dtype else g.to(u.dtype) for g, u in zip(gradient, point)]
        before = [u.clone() for u in point] if group["prox"] is not None else []
        if terms.optimism and age > 1:
            last_step, last_eps = self._coefficients(age - 1)
            for u, d, v in zip(point, estimate, moment):
                u.addcdiv_(d, v.sqrt() + last_eps, value=terms.optimism * last_step / terms.bias(age - 1))
        step, eps = self._coefficients(age)
        shrink = 1 - float(group["lr"]) * group["weight_decay"] if group["weight_decay"] else None
        length = (1 + terms.optimism) * step / terms.bias(age)
        anchor: Any = tensors.get("anchor", [None] * len(point))
        operands = list(map(Operands, point, gradient, estimate, moment, anchor))
        scalars = Scalars(length, eps, 1 - terms.memory, terms.pull, terms.follow, shrink)
        if group["prox"] is not None:
            self._move_and_resolve(operands, scalars, before, abs(step))
        else:
            (run_compiled if self._compiled else run_eagerly)(operands, group["betas"][1], scalars)

    def _move_and_resolve(self, block: list[Operands], scalars: Scalars, before: Vector, length: float) -> None:
        group, span = self._block.group, self._block.span
        separable = getattr(group["prox"], "separable", False)
        self.mapping = []
        for index, (operands, old) in enumerate(zip(block, before), span.start):
            u, g, v = operands.point, operands.gradient, operands.moment
            # A resolvent that is not separable has no closed form in a diagonal metric.
            size = g if separable else g.square().mean().sqrt().expand_as(g)
            pull_and_shrink(operands, scalars)
            adam_step(operands, size, group["betas"][1], scalars)
            step = length / ((v if separable else v.mean()).sqrt() + scalars.eps)
            u.copy_(resolve(self._oracle, group, index, u, step if separable else float(step)))
            self.mapping.append((old - u) / step if length else torch.zeros_like(u))
            move_anchor(operands, scalars)
