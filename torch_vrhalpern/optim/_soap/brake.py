"""The brake, which shortens a tensor's step while its successive gradients show that the step is too long.

The turning, <g_k, s_{k-1}> / <g_k, s_k>, is near 0 under noise, and near -1 if each step undoes the one before. It is
computed on the device in every few steps, and reaches the host with the next step's gradient norm.
"""

import math
from typing import Any

import torch
from torch import Tensor

from ..._runtime.vectors import Vector, wide_dtype

_FROM, _EVERY = 30, 3  # steps
_AIM = -0.1  # the turning below which the brake tightens, and above which it lets go
_GAIN = 0.05  # for each step
# A reconstruction loss makes a generator's gradients turn even where long steps pay, so its brake stops sooner.
_LEAST = {"generator": 0.5, "critic": 0.1}


def new_state(param: Tensor) -> dict[str, Any]:
    return {"brake": 1.0, "turning": param.new_zeros(2, dtype=wide_dtype(param))}


def is_due(k: int) -> bool:
    """Whether step k measures the turning."""
    return k >= _FROM and k % _EVERY == 0


def products(gradients: Vector, before: Vector, now: Vector) -> Vector:
    """The turning's numerator and denominator, for each tensor."""
    sums = [
        torch.dot(gradient.reshape(-1), direction.reshape(-1))
        for gradient, *directions in zip(gradients, before, now)
        for direction in directions
    ]
    return [torch.stack(pair) for pair in zip(sums[::2], sums[1::2])]


def adjusted(brake: float, numerator: float, denominator: float, role: str) -> float:
    """The factor on the step, which never exceeds 1."""
    if not (denominator > 0 and math.isfinite(numerator + denominator)):
        return brake
    turning = max(-1.0, min(1.0, numerator / denominator))
    return max(_LEAST[role], min(1.0, brake * math.exp(_GAIN * _EVERY * (turning - _AIM))))
