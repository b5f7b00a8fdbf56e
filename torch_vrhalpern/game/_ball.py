"""The changes that an attacker may make to a sample."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._runtime import checks
from .._runtime.vectors import wide_dtype

Size = float | Tensor
"""An epsilon: one number, or a tensor that broadcasts over the batch."""
Bounds = tuple[Any, Any]
PerChannel = float | Sequence[float] | Tensor
Fixed = Sequence[int] | Tensor
_LEEWAY = 0.05  # of the range, for resizing that overshoots


def lengths(tensor: Tensor) -> Tensor:
    """Each sample's l2 norm, in a shape that broadcasts over the batch."""
    dimensions = tuple(range(1, tensor.dim()))
    return torch.linalg.vector_norm(tensor, dim=dimensions, keepdim=True, dtype=wide_dtype(tensor)).clamp(min=1e-30)


def check_pixel_epsilon(epsilon: float, norm: str) -> None:
    if norm == "linf" and epsilon >= 1:
        raise ValueError(
            f"epsilon is {epsilon:g}, and pixels count from 0 to 1, so an attack could replace the whole picture. "
            f"For {epsilon:g} grey levels, give {epsilon:g}/255."
        )


class Ball(nn.Module):
    """The allowed perturbations, in epsilon's units, such as pixels from 0 to 1. Inputs are in the model's units.

    Attributes:
        unit: how far each input moves for a change of 1. It is 0 for those that are fixed.
        low, high: the range of valid inputs. An input that lies beyond it already may stay there.
    """

    unit: Tensor
    low: Tensor
    high: Tensor

    def __init__(self, norm: str, unit: Size = 1.0, bounds: Bounds = (-math.inf, math.inf)) -> None:
        super().__init__()
        checks.one_of("norm", norm, ("linf", "l2"))
        self.norm = norm
        for name, value in ("unit", unit), ("low", bounds[0]), ("high", bounds[1]):
            self.register_buffer(name, torch.as_tensor(value, dtype=torch.float32).clone(), persistent=False)

    @classmethod
    def of(
        cls,
        shape: Sequence[int],
        norm: str,
        mean: PerChannel | None = None,
        std: PerChannel | None = None,
        bounds: Bounds | None = None,
        fixed: Fixed | None = None,
    ) -> "Ball":
        """The ball for samples of this shape, normalised by `mean` and `std`. `bounds` apply before normalisation."""
        centre, spread = per_channel("mean", mean, 0.0, shape), per_channel("std", std, 1.0, shape)
        if not (spread > 0).all():
            raise ValueError(f"std is {std}. Give positive numbers.")
        if bounds is None:
            bounds = (0.0, 1.0) if len(shape) == 3 else (-math.inf, math.inf)
        low, high = ((torch.as_tensor(bound).cpu() - centre) / spread for bound in bounds)
        return cls(norm, 1 / spread if fixed is None else ~fixed_mask(fixed, shape) / spread, (low, high))

    def copy_on(self, device: torch.device) -> "Ball":
        return Ball(self.norm, self.unit, (self.low, self.high)).to(device)

    def holds(self, inputs: Tensor, leeway: float = _LEEWAY) -> bool:
        """Whether the inputs lie in the valid range, up to a tolerance. This synchronises with the device."""
        slack = (leeway * (self.high - self.low)).nan_to_num(posinf=0.0)
        return not bool(((inputs < self.low - slack) | (inputs > self.high + slack)).any())

    def noise(self, inputs: Tensor, epsilon: Size) -> Tensor:
        """A random change within the ball."""
        return self.projected(torch.empty_like(inputs).uniform_(-1, 1) * epsilon * (self.unit != 0), epsilon)

    def projected(self, change: Tensor, epsilon: Size) -> Tensor:
        if self.norm == "linf":
            return change.clamp(-epsilon, epsilon)  # type: ignore[arg-type]
        return change * (epsilon / lengths(change)).clamp(max=1)

    def steepest(self, gradient: Tensor) -> Tensor:
        """The perturbation of norm 1 that increases the loss most, given its gradient with respect to the inputs."""
        gradient = gradient.nan_to_num() * self.unit
        return gradient.sign() if self.norm == "linf" else gradient / lengths(gradient)

    def applied(self, inputs: Tensor, change: Tensor) -> Tensor:
        moved = (inputs + self.unit * change).to(inputs.dtype)
        return moved.clamp_(inputs.minimum(self.low.to(inputs)), inputs.maximum(self.high.to(inputs)))

    def change_between(self, inputs: Tensor, attacked: Tensor) -> Tensor:
        return (attacked - inputs) / self.unit.where(self.unit != 0, 1.0)

    def sizes(self, change: Tensor) -> Tensor:
        """The norm of each sample's perturbation."""
        return change.flatten(1).abs().amax(1) if self.norm == "linf" else lengths(change).flatten()


def per_channel(name: str, value: PerChannel | None, default: float, shape: Sequence[int]) -> Tensor:
    """A setting as a tensor that broadcasts over a sample. A list has a number for each channel or input."""
    tensor = torch.as_tensor(default if value is None else value, dtype=torch.float32).detach().cpu()
    if tensor.dim() == 1:
        tensor = tensor.view(-1, *[1] * (len(shape) - 1))
    sides = zip(reversed(tensor.shape), reversed([1, *shape]))
    if tensor.dim() > len(shape) + 1 or any(own not in (1, side) for own, side in sides):
        raise ValueError(
            f"{name} has {tensor.numel()} numbers, and the samples have shape {tuple(shape)}. Give one, or {shape[0]}."
        )
    return tensor


def fixed_mask(fixed: Fixed, shape: Sequence[int]) -> Tensor:
    try:
        mask = torch.zeros(*shape, dtype=torch.bool)
        chosen = torch.as_tensor(fixed).cpu()
        if chosen.dtype == torch.bool:
            return chosen.expand(*shape)
        if len(chosen):
            mask[chosen] = True
        return mask
    except (IndexError, RuntimeError, TypeError, ValueError):
        raise ValueError(
            f"fixed is {fixed!r}, and the samples have shape {tuple(shape)}. Give numbers of columns from 0 to "
            f"{shape[0] - 1}, or a boolean tensor of that shape."
        ) from None
