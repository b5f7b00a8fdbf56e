"""The update with Adam's diagonal preconditioner, ending in the resolvent in the same metric."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._oracle import Oracle
from ._space import Group, Space, Vector, sign, wide_dtype
from ._updates import resolve

_CACHED_ELEMENTS = 2**18  # a CPU runs all operations on so many while they are still in its cache


class Scalars(NamedTuple):
    """Numbers, or 0-d tensors for the compiled rule, which would be compiled anew for each number."""

    step: Any  # lr, with the sign of F and the bias corrections
    eps: Any
    renewal: Any  # 1 - memory
    pull: Any
    follow: Any
    shrink: Any


def rule(
    point: Vector,
    gradient: Vector,
    size: Vector,
    moment: Vector,
    estimate: Vector | None,
    anchor: Vector | None,
    beta2: float,
    s: Scalars,
) -> None:
    """The update of every preconditioned method, in place. `size` is the gradient, unless a resolvent forbids it.

    d <- memory d + (1 - memory) g
    v <- beta2 v + (1 - beta2) size^2
    u <- lambda a + (1 - lambda) u - lr d / (sqrt(v) + eps)
    a <- (1 - follow) a + follow u
    """
    if estimate is not None:
        torch._foreach_lerp_(estimate, gradient, s.renewal)
    direction = gradient if estimate is None else estimate
    torch._foreach_mul_(moment, beta2)
    torch._foreach_addcmul_(moment, size, size, 1 - beta2)
    scale = torch._foreach_sqrt(moment)
    torch._foreach_add_(scale, s.eps)
    if anchor is not None:
        torch._foreach_lerp_(point, anchor, s.pull)
    if s.shrink is not None:
        torch._foreach_mul_(point, s.shrink)
    if isinstance(s.step, Tensor):
        torch._foreach_sub_(point, torch._foreach_mul(torch._foreach_div(direction, scale), s.step))
    else:
        torch._foreach_addcdiv_(point, direction, scale, -s.step)
    if anchor is not None and s.follow is not None:
        torch._foreach_lerp_(anchor, point, s.follow)


@functools.cache
def _compiled_rule() -> Callable[..., None]:
    return torch.compile(rule, dynamic=False, fullgraph=True)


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
        tensors: "point" and "moment", and as the method needs "anchor" and "estimate".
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
        narrow = any(p.dtype != wide_dtype(p) for p in tensors["point"])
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
                torch._foreach_copy_(self._home[name], vector)

    def _coefficients(self, age: int) -> tuple[float, float]:
        """The signed lr and eps, with the bias correction of v folded in."""
        group = self._block.group
        root = math.sqrt(1 - group["betas"][1] ** age)
        return sign(group) * float(group["lr"]) * root, group["eps"] * root

    def _move(self, gradient: Vector, age: int, terms: Terms) -> None:
        group, tensors = self._block.group, self.tensors
        point, moment, anchor, estimate = (
            tensors["point"],
            tensors["moment"],
            tensors.get("anchor"),
            tensors.get("estimate"),
        )
        gradient = [g if g.dtype == u.dtype else g.to(u.dtype) for g, u in zip(gradient, point)]
        if terms.optimism and age > 1:
            last_step, last_eps = self._coefficients(age - 1)
            scale = torch._foreach_add(torch._foreach_sqrt(moment), last_eps)
            torch._foreach_addcdiv_(point, tensors["estimate"], scale, terms.optimism * last_step / terms.bias(age - 1))
        step, eps = self._coefficients(age)
        shrink = 1 - float(group["lr"]) * group["weight_decay"] if group["weight_decay"] else None
        scalars = Scalars(
            (1 + terms.optimism) * step / terms.bias(age), eps, 1 - terms.memory, terms.pull, terms.follow, shrink
        )
        if group["prox"] is not None:
            self._move_and_resolve(gradient, scalars, abs(step))
        elif self._compiled:
            numbers = Scalars(*(x if x is None else point[0].new_tensor(x) for x in scalars))
            _compiled_rule()(point, gradient, gradient, moment, estimate, anchor, group["betas"][1], numbers)
        else:
            for part in _cache_sized(point):
                g, d, a = gradient[part], estimate and estimate[part], anchor and anchor[part]
                rule(point[part], g, g, moment[part], d, a, group["betas"][1], scalars)

    def _move_and_resolve(self, gradient: Vector, scalars: Scalars, length: float) -> None:
        group, span = self._block.group, self._block.span
        point, moment, anchor = self.tensors["point"], self.tensors["moment"], self.tensors.get("anchor")
        separable = getattr(group["prox"], "separable", False)
        # Any other resolvent has no closed form in a diagonal metric, so it gets one number per tensor.
        size = gradient if separable else [g.square().mean().sqrt().expand_as(g) for g in gradient]
        before = [u.clone() for u in point]
        estimate = self.tensors.get("estimate")
        rule(point, gradient, size, moment, estimate, anchor, group["betas"][1], scalars._replace(follow=None))
        self.mapping = []
        for index, (u, old, v) in enumerate(zip(point, before, moment), span.start):
            step = length / ((v if separable else v.mean()).sqrt() + scalars.eps)
            u.copy_(resolve(self._oracle, group, index, u, step if separable else float(step)))
            self.mapping.append((old - u) / step if length else torch.zeros_like(u))
        if anchor is not None and scalars.follow is not None:
            torch._foreach_lerp_(anchor, point, scalars.follow)


def _cache_sized(vector: Vector) -> Iterator[slice]:
    start, elements = 0, 0
    for stop, tensor in enumerate(vector, 1):
        elements += tensor.numel()
        if stop == len(vector) or (elements >= _CACHED_ELEMENTS and tensor.is_cpu):
            yield slice(start, stop)
            start, elements = stop, 0
