"""A point of the game as a list of tensors, and the parameter groups that it is cut into."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

Vector = list[Tensor]
"""One tensor for each parameter, in a fixed order."""
Group = dict[str, Any]
Prox = Callable[[Tensor, Any], Tensor]


def wide_dtype(tensor: Tensor) -> torch.dtype:
    """The dtype for running sums: half precision would lose the small corrections."""
    return tensor.dtype if tensor.dtype == torch.float64 or tensor.dtype.is_complex else torch.float32


def precise_dtype(device: torch.device) -> torch.dtype:
    """float64, except on Apple's GPUs, which lack it."""
    return torch.float32 if device.type == "mps" else torch.float64


def wide_copy(tensor: Tensor) -> Tensor:
    return tensor.detach().to(wide_dtype(tensor), copy=True)


def sign(group: Group) -> float:
    """F is this times the gradient. Estimates are stored as gradients, and the update applies the sign."""
    return -1.0 if group.get("maximize") else 1.0


def is_separable(prox: Prox | None) -> bool:
    """Whether a resolvent acts entry by entry, and so takes a tensor of steps. Having none counts."""
    return prox is None or getattr(prox, "separable", False)


def dense_gradient(param: Tensor) -> Tensor:
    """A missing gradient counts as zero."""
    if param.grad is None:
        return torch.zeros_like(param)
    return param.grad.to_dense() if param.grad.is_sparse else param.grad


def copy_into(target: Vector, source: Vector) -> None:
    if source:
        torch._foreach_copy_(target, source)


def move_toward(point: Vector, target: Vector, weight: float) -> None:
    """point <- (1 - weight) point + weight target. An empty vector stands for an anchor that is not kept."""
    if point and target and weight:
        torch._foreach_lerp_(point, target, weight)


def in_dtypes_of(vector: Vector, like: Vector) -> Vector:
    """`vector` with each tensor cast, where it must be, to the dtype of its partner."""
    return [tensor if tensor.dtype == other.dtype else tensor.to(other.dtype) for tensor, other in zip(vector, like)]


@contextmanager
def pointing_at(params: Vector, point: Vector) -> Iterator[None]:
    """Within the context the parameters show `point`. This copies nothing, and leaves their own memory untouched."""
    own = [param.data for param in params]
    try:
        for param, value in zip(params, point):
            param.data = value
        torch.clear_autocast_cache()  # which holds casts of the other point
        yield
    finally:
        for param, value in zip(params, own):
            param.data = value
        torch.clear_autocast_cache()


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """A step may be taken inside the user's autocast, which would run its products in half precision."""
    if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
        return torch.autocast(device.type, enabled=False)
    return nullcontext()


def decomposed(function: Callable[..., Any], matrix: Tensor, **options: Any) -> Vector:
    """The results of QR, `eigh` or `svd`. On Apple's GPUs those are missing or far slower, so the CPU makes them."""
    if matrix.device.type != "mps":
        return list(function(matrix, **options))
    return [part.to(matrix.device) for part in function(matrix.cpu(), **options)]
