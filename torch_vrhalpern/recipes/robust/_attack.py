"""Projected gradient descent attacks."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from ..._runtime import checks
from ..._runtime.vectors import wide_dtype


def bounds_of(shape: Sequence[int]) -> tuple[float, float]:
    """Of valid samples of this shape."""
    return (0.0, 1.0) if len(shape) == 3 else (-math.inf, math.inf)


def _per_sample_norm(tensor: Tensor) -> Tensor:
    dimensions = tuple(range(1, tensor.dim()))
    return torch.linalg.vector_norm(tensor, dim=dimensions, keepdim=True, dtype=wide_dtype(tensor)).clamp(min=1e-30)


def pgd(
    model: nn.Module,
    inputs: Tensor,
    labels: Tensor,
    epsilon: float,
    *,
    norm: str = "linf",
    steps: int = 10,
    bounds: tuple[float | Tensor, float | Tensor] = (0.0, 1.0),
) -> Tensor:
    """Inputs within `epsilon` of the given ones that raise the cross-entropy, from a random start.

    The model runs in eval mode. Each submodule's mode is restored, and parameter gradients are left alone.

    Args:
        norm: "linf" or "l2".
        steps: each of length 2.5 epsilon / steps.
        bounds: the range of valid inputs. For normalised data, pass the normalised bounds; tensors broadcast.
    """

    def loss(scores: Tensor) -> Tensor:
        return nn.functional.cross_entropy(scores, labels, reduction="sum")

    return ascend(model, inputs, loss, epsilon, norm, steps, bounds)


def ascend(
    model: nn.Module,
    inputs: Tensor,
    loss: Callable[[Tensor], Tensor],
    epsilon: float,
    norm: str,
    steps: int,
    bounds: tuple[float | Tensor, float | Tensor],
) -> Tensor:
    """`pgd` for any loss of the model's outputs."""
    checks.one_of("norm", norm, ("linf", "l2"))
    checks.non_negative("epsilon", epsilon)
    checks.count("steps", steps)
    inputs = inputs.detach()
    low, high = (torch.as_tensor(bound).to(inputs) for bound in bounds)
    if ((inputs < low - 1e-5) | (inputs > high + 1e-5)).any():
        raise ValueError(f"The inputs lie outside bounds={bounds}. Pass the range that they have after normalisation.")

    def project(change: Tensor) -> Tensor:
        if norm == "linf":
            return (inputs + change.clamp(-epsilon, epsilon)).clamp_(low, high)
        return (inputs + change * (epsilon / _per_sample_norm(change)).clamp(max=1)).to(inputs).clamp_(low, high)

    modes = [(module, module.training) for module in model.modules()]
    try:
        model.eval()
        attacked = project(torch.empty_like(inputs).uniform_(-epsilon, epsilon))
        for _ in range(steps):
            with torch.enable_grad():
                (gradient,) = torch.autograd.grad(loss(model(attacked.requires_grad_())), attacked)
            direction = gradient.sign() if norm == "linf" else gradient / _per_sample_norm(gradient)
            attacked = project((attacked.detach() - inputs).add_(direction, alpha=2.5 * epsilon / steps))
        return attacked
    finally:
        for module, training in modes:
            module.training = training
