"""A point of the game as a list of tensors, and the parameter groups that it is cut into."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Vector = list[Tensor]
"""One tensor for each parameter, in a fixed order."""
Group = dict[str, Any]
Prox = Callable[[Tensor, Any], Tensor]


def wide_dtype(tensor: Tensor) -> torch.dtype:
    """The dtype for running sums: half precision would lose the small corrections."""
    return torch.float64 if tensor.dtype == torch.float64 else torch.float32


def sign(group: Group) -> float:
    """F is this times the gradient. Estimates are stored as gradients, and the update applies the sign."""
    return -1.0 if group.get("maximize") else 1.0


def copy_into(target: Vector, source: Vector) -> None:
    for tensor, value in zip(target, source):
        tensor.copy_(value)


def move_toward(point: Vector, target: Vector, weight: float) -> None:
    """point <- (1 - weight) point + weight target."""
    for tensor, value in zip(point, target):
        tensor.lerp_(value, weight)
