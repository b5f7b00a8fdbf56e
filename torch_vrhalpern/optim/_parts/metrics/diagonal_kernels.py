"""The arithmetic of the update in Adam's metric, and two faster ways to run it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.adam import adam

from .terms import Scalars

_COMPILED_FROM = 2**17  # elements; a smaller tensor would not repay the call


class Operands(NamedTuple):
    """The tensors of one parameter."""

    point: Tensor  # u
    gradient: Tensor  # g
    estimate: Tensor  # d
    moment: Tensor  # v
    anchor: Tensor | None  # a


Kernel = Callable[[Sequence[Operands], float, Scalars], None]


def pull_and_shrink(operands: Operands, scalars: Scalars) -> None:
    if operands.anchor is not None:
        operands.point.lerp_(operands.anchor, scalars.pull)
    if scalars.shrink is not None:
        operands.point.mul_(scalars.shrink)


def adam_step(operands: Operands, size: Tensor, beta2: float, scalars: Scalars) -> None:
    """d <- d + renewal (g - d);   v <- beta2 v + (1 - beta2) size^2;   u <- u - step d / (sqrt(v) + eps)."""
    operands.estimate.lerp_(operands.gradient, scalars.renewal)
    operands.moment.mul_(beta2).addcmul_(size, size, value=1 - beta2)
    scale = operands.moment.sqrt().add_(scalars.eps).div_(scalars.step)
    operands.point.addcdiv_(operands.estimate, scale, value=-1.0)


def move_anchor(operands: Operands, scalars: Scalars) -> None:
    if operands.anchor is not None and scalars.follow is not None:
        operands.anchor.lerp_(operands.point, scalars.follow)


def rule(operands: Operands, beta2: float, scalars: Scalars) -> None:
    """The whole update of one parameter, in place."""
    pull_and_shrink(operands, scalars)
    adam_step(operands, operands.gradient, beta2, scalars)
    move_anchor(operands, scalars)


def _can_fuse(block: Sequence[Operands]) -> bool:
    """torch's one-pass kernel walks raw memory, of one dtype and device."""
    first = block[0].point
    return first.device.type in ("cpu", "cuda") and all(
        each.point.dtype == first.dtype
        and each.point.device == first.device
        and each.point.stride() == each.gradient.stride() == each.estimate.stride()
        for each in block
    )


def _fused_adam_step(block: Sequence[Operands], beta2: float, scalars: Scalars) -> None:
    # At so late a step torch's bias corrections are 1. Ours are in `scalars` already.
    endless = torch.full((), 1e18, dtype=torch.float32, device=block[0].point.device)
    adam(
        params=[each.point for each in block],
        grads=[each.gradient for each in block],
        exp_avgs=[each.estimate for each in block],
        exp_avg_sqs=[each.moment for each in block],
        max_exp_avg_sqs=[],
        state_steps=[endless] * len(block),
        fused=True,
        amsgrad=False,
        beta1=1 - scalars.renewal,
        beta2=beta2,
        lr=scalars.step,
        weight_decay=0.0,
        eps=scalars.eps,
        maximize=False,
    )


def run_plainly(block: Sequence[Operands], beta2: float, scalars: Scalars) -> None:
    """For a few small tensors this is the fastest way."""
    for operands in block:
        rule(operands, beta2, scalars)


def run_fused(block: Sequence[Operands], beta2: float, scalars: Scalars) -> None:
    """`rule` for each parameter, with Adam's part in torch's fused kernel where that can be."""
    if not _can_fuse(block):
        run_plainly(block, beta2, scalars)
        return
    for operands in block:
        pull_and_shrink(operands, scalars)
    _fused_adam_step(block, beta2, scalars)
    for operands in block:
        move_anchor(operands, scalars)


@functools.cache
def _compiled_rule() -> Callable[..., None]:
    return torch.compile(rule, dynamic=True)


def _flattened(operands: Operands) -> Operands:
    def flat(tensor: Any) -> Any:
        return None if tensor is None else tensor.view(-1).detach()

    return Operands._make(map(flat, operands))


def run_compiled(block: Sequence[Operands], beta2: float, scalars: Scalars) -> None:
    """One kernel for any length runs on each large tensor in turn, so that its temporaries stay in the cache."""
    as_tensors = Scalars._make(None if value is None else block[0].point.new_tensor(value) for value in scalars)
    others = []
    for operands in block:
        contiguous = operands.point.is_contiguous() and operands.gradient.is_contiguous()
        if contiguous and operands.point.numel() >= _COMPILED_FROM:
            _compiled_rule()(_flattened(operands), beta2, as_tensors)
        else:
            others.append(operands)
    if others:
        run_fused(others, beta2, scalars)
