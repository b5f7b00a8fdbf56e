"""The arithmetic of the update in Adam's metric: for one tensor, and in three faster ways for many."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.optim.adam import adam

from ...._runtime.vectors import Vector, move_toward
from .terms import Scalars

_COMPILED_FROM = 2**17  # elements; for a smaller tensor the call's overhead outweighs the gain


class Operands(NamedTuple):
    point: Vector  # u
    estimate: Vector  # d
    moment: Vector  # v
    anchor: Vector  # a, which is empty if there is none


Kernel = Callable[[Operands, Vector, Scalars], None]


def plain_rule(u: Tensor, d: Tensor, v: Tensor, a: Tensor, g: Tensor, scalars: Scalars) -> None:
    """The whole update of one tensor, in place. The kernels below do the same."""
    d.lerp_(g, scalars.renewal)
    v.lerp_(g * g, 1 - scalars.beta2)
    u.lerp_(a, scalars.pull).mul_(scalars.shrink).sub_(scalars.step * d / (v.sqrt() + scalars.eps))
    a.lerp_(u, scalars.follow)


def pull_and_shrink(operands: Operands, scalars: Scalars) -> None:
    move_toward(operands.point, operands.anchor, scalars.pull)
    if scalars.shrink != 1:
        torch._foreach_mul_(operands.point, scalars.shrink)


def denominators(moment: Vector, scalars: Scalars) -> Vector:
    roots = list(torch._foreach_sqrt(moment))
    torch._foreach_add_(roots, scalars.eps)
    return roots


def adam_step(operands: Operands, gradient: Vector, sizes: Vector, scalars: Scalars) -> None:
    """Adam's step, whose second moment v averages the squares of `sizes`."""
    move_toward(operands.estimate, gradient, scalars.renewal)
    torch._foreach_mul_(operands.moment, scalars.beta2)
    torch._foreach_addcmul_(operands.moment, sizes, sizes, 1 - scalars.beta2)
    torch._foreach_addcdiv_(operands.point, operands.estimate, denominators(operands.moment, scalars), -scalars.step)


def move_anchor(operands: Operands, scalars: Scalars) -> None:
    move_toward(operands.anchor, operands.point, scalars.follow)


def run_foreach(operands: Operands, gradient: Vector, scalars: Scalars) -> None:
    pull_and_shrink(operands, scalars)
    adam_step(operands, gradient, gradient, scalars)
    move_anchor(operands, scalars)


def run_fused(operands: Operands, gradient: Vector, scalars: Scalars) -> None:
    """The update with torch's fused Adam kernel, which needs contiguous tensors of one dtype and device."""
    point, estimate, moment, _ = operands
    device, kinds = point[0].device, {(u.dtype, u.device) for u in point}
    is_aligned = all(u.stride() == g.stride() == d.stride() for u, g, d in zip(point, gradient, estimate))
    if device.type not in ("cpu", "cuda") or len(kinds) > 1 or not is_aligned:
        return run_foreach(operands, gradient, scalars)
    pull_and_shrink(operands, scalars)
    # At so late a step torch's bias corrections are 1. Ours are in `scalars` already.
    steps = [torch.full((), 1e18, dtype=torch.float32, device=device)] * len(point)
    rates = {"lr": scalars.step, "beta1": 1 - scalars.renewal, "beta2": scalars.beta2, "eps": scalars.eps}
    adam(
        point, gradient, estimate, moment, [], steps, fused=True, amsgrad=False, weight_decay=0, maximize=False, **rates
    )
    move_anchor(operands, scalars)


@functools.cache
def _compiled_rule() -> Callable[..., None]:
    return torch.compile(plain_rule, dynamic=True)


def run_compiled(operands: Operands, gradient: Vector, scalars: Scalars) -> None:
    """One kernel for any length runs on each large tensor in turn, so that its temporaries stay in the cache."""
    # As numbers, each new value would be compiled afresh.
    as_tensors = Scalars._make(map(operands.point[0].new_tensor, scalars))
    others = []
    for tensors in zip(*operands, gradient):
        if tensors[0].numel() >= _COMPILED_FROM and all(tensor.is_contiguous() for tensor in tensors):
            _compiled_rule()(*(tensor.view(-1).detach() for tensor in tensors), as_tensors)
        else:
            others.append(tensors)
    if others:
        *vectors, gradient = map(list, zip(*others))
        run_fused(Operands(*vectors), gradient, scalars)
