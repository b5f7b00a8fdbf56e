"""torch's functions that have kinks, in terms of switches. Each returns None for a form of the call that has none."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from .switches import Switches


def _abs(switches: Switches, input: Tensor) -> Tensor | None:
    return None if input.is_complex() else switches.fold(input.detach().abs(), input)


def _sign(switches: Switches, input: Tensor) -> Tensor:
    return 2 * switches.switch(input) - 1


def _relu(switches: Switches, input: Tensor, inplace: bool = False) -> Tensor:
    return switches.ramp(input)


def _leaky_relu(switches: Switches, input: Tensor, negative_slope: float = 0.01, inplace: bool = False) -> Tensor:
    return negative_slope * input + (1 - negative_slope) * switches.ramp(input)


def _maximum(switches: Switches, input: Any, other: Any) -> Tensor:
    margin = input - other
    return switches.choice(margin > 0, margin, input, other)


def _minimum(switches: Switches, input: Any, other: Any) -> Tensor:
    margin = other - input
    return switches.choice(margin > 0, margin, input, other)


def _clamp(switches: Switches, input: Tensor, min: Any = None, max: Any = None) -> Tensor:
    if min is not None and not (isinstance(min, float) and math.isinf(min)):
        input = _maximum(switches, input, min)
    if max is not None and not (isinstance(max, float) and math.isinf(max)):
        input = _minimum(switches, input, max)
    return input


def _hardtanh(
    switches: Switches, input: Tensor, min_val: float = -1.0, max_val: float = 1.0, inplace: bool = False
) -> Tensor:
    return _clamp(switches, input, min_val, max_val)


def _threshold(
    switches: Switches, input: Tensor, threshold: float, value: float, inplace: bool = False
) -> Tensor | None:
    return _maximum(switches, input, value) if threshold == value else None


def _clamp_max(switches: Switches, input: Tensor, max: Any) -> Tensor:
    return _clamp(switches, input, max=max)


def _amax(switches: Switches, input: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    dims = [dim] if isinstance(dim, int) else list(dim or range(input.dim()))
    shape = input.detach().amax(dims, keepdim).shape
    rows = input.movedim(dims, list(range(-len(dims), 0))).reshape(*shape, -1)
    if rows.shape[-1] > 2:
        return switches.largest(rows)
    return _maximum(switches, rows[..., 0], rows[..., 1]) if rows.shape[-1] == 2 else rows[..., 0]


def _amin(switches: Switches, input: Tensor, dim: Any = None, keepdim: bool = False) -> Tensor:
    return -_amax(switches, -input, dim, keepdim)


def _extreme(plain: Callable[..., Any], of_pair: Callable[..., Tensor], along: Callable[..., Tensor]) -> Any:
    """torch.max and torch.min, in their three forms."""

    def rewrite(switches: Switches, input: Tensor, dim: Any = None, keepdim: bool = False, other: Any = None) -> Any:
        if isinstance(dim, Tensor) or other is not None:
            return of_pair(switches, input, other if dim is None else dim)
        if dim is None:
            return along(switches, input)
        found = plain(input.detach(), dim, keepdim)
        return type(found)((along(switches, input, dim, keepdim), found.indices))

    return rewrite


def _vector_norm(
    switches: Switches, x: Tensor, ord: Any = 2, dim: Any = None, keepdim: bool = False, dtype: Any = None
) -> Tensor | None:
    if ord not in (1, math.inf):
        return None
    sizes = switches.fold(x.detach().abs(), x)
    return sizes.sum(dim, keepdim) if ord == 1 else _amax(switches, sizes, dim, keepdim)


def _norm(
    switches: Switches, input: Tensor, p: Any = 2, dim: Any = None, keepdim: bool = False, **_: Any
) -> Tensor | None:
    return _vector_norm(switches, input, p, dim, keepdim)


def _linalg_norm(
    switches: Switches, A: Tensor, ord: Any = None, dim: Any = None, keepdim: bool = False
) -> Tensor | None:
    return _vector_norm(switches, A, ord, dim, keepdim) if A.dim() == 1 or isinstance(dim, int) else None


def _reduced(losses: Tensor, reduction: str, older_options: dict[str, Any]) -> Tensor:
    if any(value is not None for value in older_options.values()):
        raise TypeError
    return losses if reduction == "none" else getattr(losses, reduction)()


def _l1_loss(switches: Switches, input: Tensor, target: Tensor, reduction: str = "mean", **others: Any) -> Tensor:
    error = input - target
    return _reduced(switches.fold(error.detach().abs(), error), reduction, others)


def _huber_loss(
    switches: Switches, input: Tensor, target: Tensor, reduction: str = "mean", delta: float = 1.0, **others: Any
) -> Tensor:
    """The Huber loss. It is smooth, but acts like a kink where the errors are far larger than `delta`."""
    error = input - target
    value = functional.huber_loss(error.detach(), torch.zeros_like(error), reduction="none", delta=delta)
    return _reduced(switches.fold(value, error, slope=delta, softness=2 * delta), reduction, others)


def _smooth_l1_loss(
    switches: Switches, input: Tensor, target: Tensor, reduction: str = "mean", beta: float = 1.0, **others: Any
) -> Tensor:
    if beta == 0:
        return _l1_loss(switches, input, target, reduction, **others)
    return _huber_loss(switches, input, target, reduction, beta, **others) / beta


def _margin_ranking_loss(
    switches: Switches,
    input1: Tensor,
    input2: Tensor,
    target: Tensor,
    margin: float = 0,
    reduction: str = "mean",
    **others: Any,
) -> Tensor:
    return _reduced(switches.ramp(margin - target * (input1 - input2)), reduction, others)


def _hinge_embedding_loss(
    switches: Switches, input: Tensor, target: Tensor, margin: float = 1.0, reduction: str = "mean", **others: Any
) -> Tensor:
    return _reduced((target != 1) * switches.ramp(margin - input) + (target != -1) * input, reduction, others)


def _multi_margin_loss(
    switches: Switches,
    input: Tensor,
    target: Tensor,
    p: int = 1,
    margin: float = 1.0,
    weight: Tensor | None = None,
    reduction: str = "mean",
    **others: Any,
) -> Tensor | None:
    if input.dim() != 2:
        return None
    classes = input.shape[1]
    wrong = (target[:, None] + torch.arange(1, classes, device=target.device)) % classes
    hinges = switches.ramp(margin - input.gather(1, target[:, None]) + input.gather(1, wrong))
    losses = (hinges if p == 1 else hinges**p).sum(1) / classes
    return _reduced(losses if weight is None else losses * weight[target], reduction, others)


REWRITES: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(["abs", "absolute"], _abs),
    **dict.fromkeys(["sign", "sgn"], _sign),
    **dict.fromkeys(["clamp", "clip", "clamp_min"], _clamp),
    **dict.fromkeys(["maximum", "fmax"], _maximum),
    **dict.fromkeys(["minimum", "fmin"], _minimum),
    "relu": _relu,
    "leaky_relu": _leaky_relu,
    "clamp_max": _clamp_max,
    "hardtanh": _hardtanh,
    "threshold": _threshold,
    "amax": _amax,
    "amin": _amin,
    "max": _extreme(torch.max, _maximum, _amax),
    "min": _extreme(torch.min, _minimum, _amin),
    "norm": _norm,
    "linalg_norm": _linalg_norm,
    "linalg_vector_norm": _vector_norm,
    "l1_loss": _l1_loss,
    "huber_loss": _huber_loss,
    "smooth_l1_loss": _smooth_l1_loss,
    "margin_ranking_loss": _margin_ranking_loss,
    "hinge_embedding_loss": _hinge_embedding_loss,
    "multi_margin_loss": _multi_margin_loss,
}
