"""The arithmetic of the preconditioned update, and two faster ways to run it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...._runtime.vectors import Vector

_COMPILED_FROM = 2**17  # elements


class Operands(NamedTuple):
    point: Vector  # u
    gradient: Vector  # g
    size: Vector  # g again, unless a resolvent needs one number per tensor
    estimate: Vector  # d
    moment: Vector  # v
    anchor: Vector | None  # a


class Scalars(NamedTuple):
    """Numbers, or 0-d tensors for the compiled rule, which would be compiled anew for each number."""

    step: Any  # lr, with the sign of F and the bias corrections
    eps: Any
    renewal: Any  # 1 - memory
    pull: Any  # lambda
    follow: Any  # gamma
    shrink: Any  # what weight decay leaves, or None


def _adam(x: Operands, beta2: float, s: Scalars) -> None:
    """d <- d + renewal (g - d);   v <- beta2 v + (1 - beta2) g^2;   u <- u - step d / (sqrt(v) + eps)."""
    torch._foreach_lerp_(x.estimate, x.gradient, s.renewal)
    torch._foreach_mul_(x.moment, beta2)
    torch._foreach_addcmul_(x.moment, x.size, x.size, 1 - beta2)
    scale = torch._foreach_sqrt(x.moment)
    torch._foreach_add_(scale, [s.eps] * len(scale))  # a lone tensor here would split the compiled graph
    torch._foreach_div_(scale, s.step)
    torch._foreach_addcdiv_(x.point, x.estimate, scale, -1.0)


def rule(x: Operands, beta2: float, s: Scalars, adam: Callable[[Operands, float, Scalars], None] = _adam) -> None:
    """The update of every preconditioned method, in place: the pull, Adam's step, and the anchor's own move."""
    if x.anchor is not None:
        torch._foreach_lerp_(x.point, x.anchor, s.pull)
    if s.shrink is not None:
        torch._foreach_mul_(x.point, s.shrink)
    adam(x, beta2, s)
    if x.anchor is not None and s.follow is not None:
        torch._foreach_lerp_(x.anchor, x.point, s.follow)


@functools.cache
def _endless(device: torch.device) -> Tensor:
    """A step count at which torch's bias corrections are 1, since `Scalars` holds ours."""
    return torch.tensor(1e18, dtype=torch.float32, device=device)


def _fused_adam(x: Operands, beta2: float, s: Scalars) -> None:
    counts = [_endless(x.point[0].device)] * len(x.point)
    options = {"lr": s.step, "beta1": 1 - s.renewal, "beta2": beta2, "weight_decay": 0.0, "eps": s.eps}
    torch._fused_adam_(x.point, x.gradient, x.estimate, x.moment, [], counts, amsgrad=False, maximize=False, **options)


def run_eagerly(x: Operands, beta2: float, s: Scalars) -> None:
    """Adam's part goes to torch's one-pass kernel where it can: that walks raw memory, of one dtype and device."""
    dtype, device = x.point[0].dtype, x.point[0].device
    fusable = device.type in ("cpu", "cuda") and all(
        u.dtype == dtype and u.device == device and u.stride() == g.stride() == d.stride()
        for u, g, d in zip(x.point, x.gradient, x.estimate)
    )
    rule(x, beta2, s, _fused_adam if fusable else _adam)


@functools.cache
def _compiled() -> Callable[..., None]:
    return torch.compile(rule, dynamic=True)


def run_compiled(x: Operands, beta2: float, s: Scalars) -> None:
    """One kernel for any length runs on each large tensor in turn, so that its temporaries stay in the cache.

    Small tensors would not repay the call, and go eagerly.
    """
    numbers = Scalars(*(value if value is None else x.point[0].new_tensor(value) for value in s))
    rest = []
    for index, u in enumerate(x.point):
        if u.numel() < _COMPILED_FROM or not (u.is_contiguous() and x.gradient[index].is_contiguous()):
            rest.append(index)
            continue
        point, gradient, estimate, moment, anchor = (
            vector and [vector[index].view(-1).detach()]
            for vector in (x.point, x.gradient, x.estimate, x.moment, x.anchor)
        )
        _compiled()(Operands(point, gradient, gradient, estimate, moment, anchor), beta2, numbers)  # type: ignore[arg-type]
    if rest:
        run_eagerly(Operands(*(vector and [vector[i] for i in rest] for vector in x)), beta2, s)  # type: ignore[arg-type]
