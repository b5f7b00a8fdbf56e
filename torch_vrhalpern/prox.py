"""Resolvents of G: projections and proximal maps.

A resolvent is any callable `(tensor, step) -> tensor` that returns J_{step G}(tensor). It is applied to each tensor
of its parameter group separately, and treats that tensor as one vector whatever its shape.
"""

from dataclasses import dataclass
from typing import ClassVar

import torch
from torch import Tensor

from ._runtime import checks
from ._runtime.vectors import wide_dtype

__all__ = ["L1", "Box", "L1Ball", "L2Ball", "NonNegative", "Simplex", "SquaredL2"]


def _onto_simplex(tensor: Tensor, total: float) -> Tensor:
    if tensor.numel() == 0:
        return tensor.clone()
    wide = tensor.to(torch.promote_types(tensor.dtype, torch.float32))
    shifted = wide - wide.max()  # the projection ignores a common offset, and rounding would not
    descending = shifted.flatten().sort(descending=True).values
    sizes = torch.arange(1, len(descending) + 1, device=tensor.device)
    threshold = ((descending.cumsum(0) - total) / sizes).max()
    return (shifted - threshold).clamp_(min=0).to(tensor.dtype)


@dataclass(frozen=True)
class Simplex:
    """Projection onto the probability simplex: entries are non-negative and sum to one."""

    def __call__(self, tensor: Tensor, step: float | Tensor) -> Tensor:
        return _onto_simplex(tensor, 1.0)


@dataclass(frozen=True)
class Box:
    """Projection onto low <= x <= high. A bound is a number (infinite allowed) or a tensor that broadcasts."""

    low: float | Tensor
    high: float | Tensor
    separable: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if not torch.as_tensor(self.low <= self.high).all():
            raise ValueError(f"Box needs low <= high, but got {self.low} and {self.high}. Swap or correct the bounds.")

    def __call__(self, tensor: Tensor, step: float | Tensor) -> Tensor:
        low, high = (torch.as_tensor(b, dtype=tensor.dtype, device=tensor.device) for b in (self.low, self.high))
        return tensor.clamp(low, high)


@dataclass(frozen=True)
class NonNegative:
    """Projection onto x >= 0."""

    separable: ClassVar[bool] = True

    def __call__(self, tensor: Tensor, step: float | Tensor) -> Tensor:
        return tensor.clamp(min=0)


@dataclass(frozen=True)
class _Ball:
    radius: float = 1.0

    def __post_init__(self) -> None:
        checks.positive("radius", self.radius)


class L2Ball(_Ball):
    """Projection onto |x|_2 <= radius."""

    def __call__(self, tensor: Tensor, step: float | Tensor) -> Tensor:
        length = torch.linalg.vector_norm(tensor, dtype=wide_dtype(tensor))
        return (tensor.to(length.dtype) * (self.radius / length).clamp(max=1)).to(tensor.dtype)


class L1Ball(_Ball):
    """Projection onto |x|_1 <= radius."""

    def __call__(self, tensor: Tensor, step: float | Tensor) -> Tensor:
        size = tensor.abs()
        return torch.where(
            size.sum(dtype=wide_dtype(size)) <= self.radius, tensor, tensor.sign() * _onto_simplex(size, self.radius)
        )


@dataclass(frozen=True)
class _Penalty:
    weight: float = 1.0
    separable: ClassVar[bool] = True

    def __post_init__(self) -> None:
        checks.non_negative("weight", self.weight)


class L1(_Penalty):
    """Proximal map of weight * |x|_1: soft thresholding."""

    def __call__(self, tensor: Tensor, step: float | Tensor) -> Tensor:
        return tensor.sign() * (tensor.abs() - step * self.weight).clamp(min=0)


class SquaredL2(_Penalty):
    """Proximal map of weight / 2 * |x|_2^2."""

    def __call__(self, tensor: Tensor, step: float | Tensor) -> Tensor:
        return tensor / (1 + step * self.weight)
