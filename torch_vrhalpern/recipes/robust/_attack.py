"""Projected gradient descent attacks."""

import contextlib
import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor, nn

from ..._runtime import checks
from ..._runtime.vectors import wide_dtype
from .._run.precision import run_in

Bounds = tuple[float | Tensor, float | Tensor]


def bounds_of(inputs: Tensor) -> Bounds:
    """Of valid samples. A pixel that a Dataset's transform has put beyond black or white may stay there."""
    return (inputs.clamp(max=0), inputs.clamp(min=1)) if inputs.dim() == 4 else (-math.inf, math.inf)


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
    checks.one_of("norm", norm, ("linf", "l2"))
    checks.non_negative("epsilon", epsilon)
    checks.count("steps", steps)
    low, high = (bound if isinstance(bound, int | float) else torch.as_tensor(bound).to(inputs) for bound in bounds)
    if ((inputs < low - 1e-5) | (inputs > high + 1e-5)).any():
        raise ValueError(f"The inputs lie outside bounds={bounds}. Pass the range that they have after normalisation.")
    return ascend(model, inputs, cross_entropy_with(labels), epsilon, norm, steps, (low, high))


def cross_entropy_with(labels: Tensor) -> Callable[[Tensor], Tensor]:
    return lambda scores: nn.functional.cross_entropy(scores, labels, reduction="sum")


def ascend(
    model: nn.Module,
    inputs: Tensor,
    loss: Callable[[Tensor], Tensor],
    epsilon: float,
    norm: str,
    steps: int,
    bounds: Bounds,
    precision: str = "float32",
) -> Tensor:
    """`pgd` for any loss of the model's outputs. It checks nothing, and so never waits for the device."""
    inputs = inputs.detach()
    low, high = bounds

    def project(change: Tensor) -> Tensor:
        if norm == "linf":
            return (inputs + change.clamp(-epsilon, epsilon)).clamp_(min=low).clamp_(max=high)
        return (
            (inputs + change * (epsilon / _per_sample_norm(change)).clamp(max=1))
            .to(inputs)
            .clamp_(min=low)
            .clamp_(max=high)
        )

    with in_eval_mode(model):
        attacked = project(torch.empty_like(inputs).uniform_(-epsilon, epsilon))
        for _ in range(steps):
            with torch.enable_grad():
                scores = run_in(precision, model, attacked.requires_grad_())
                (gradient,) = torch.autograd.grad(loss(scores), attacked)
            direction = gradient.sign() if norm == "linf" else gradient / _per_sample_norm(gradient)
            attacked = project((attacked.detach() - inputs).add_(direction, alpha=2.5 * epsilon / steps))
    return attacked


@contextlib.contextmanager
def in_eval_mode(model: nn.Module) -> Iterator[None]:
    """Afterwards each submodule has its own mode again."""
    modes = [(module, module.training) for module in model.modules()]
    try:
        model.eval()
        yield
    finally:
        for module, training in modes:
            module.training = training
