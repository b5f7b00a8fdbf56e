"""Searching and rounding in operations that can be exported to ONNX."""

import torch
from torch import Tensor


def count_below(keys: Tensor, values: Tensor) -> Tensor:
    """How many keys are less than each value, but at most all but one.

    Keys of shape (C, K) are sorted in each row, and values have shape (N, C).
    """
    keys, size = keys.to(values.device), keys.shape[1]
    starts = torch.arange(len(keys), device=values.device) * size
    count = torch.zeros_like(values, dtype=torch.long)
    for power in reversed(range((size - 1).bit_length())):
        more = (count + 2**power).clamp(max=size - 1)
        count = torch.where(keys.flatten()[starts + more - 1] < values, more, count)
    return count


def to_digits(values: Tensor, digits: int | None) -> Tensor:
    if digits is None:
        return values
    scale = values.new_tensor(10.0**digits)
    return (values * scale).round() / scale + 0.0  # which turns -0 into 0


def filled(values: Tensor, filler: float) -> Tensor:
    """Replace missing values with `filler`."""
    return torch.where(values.isnan(), values.new_tensor(filler), values)


def are_equal(first: Tensor, second: Tensor) -> Tensor:
    """A missing value equals a missing value."""
    return (first == second) | (first.isnan() & second.isnan())
