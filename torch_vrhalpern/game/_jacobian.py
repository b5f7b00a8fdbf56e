"""Products with the transposed Jacobian of a game's operator, by differentiating its gradients again."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.func import vmap

from .._runtime.closure import NoSecondDerivative
from .._runtime.graphs import has_custom_function
from .._runtime.vectors import Vector, wide_dtype
from . import _batches

_ELEMENTS = 2**24  # of a batch or the parameters, times the vectors that are multiplied at once

MeanLosses = Callable[[Any, Tensor | None], tuple[dict[str, Tensor], int]]


def transposed_products(
    mean_losses: MeanLosses,
    players: Mapping[str, Vector],
    parts: Iterable[tuple[Any, Tensor | None]],
    params: Vector,
    vectors: list[Tensor | None],
) -> tuple[Vector, int]:
    """The mean of J^T v over the batches, for each v in the stacks, and the number of samples."""
    stacks = {param: stack for param, stack in zip(params, vectors) if stack is not None}
    count = len(next(iter(stacks.values())))
    sums, samples = [param.new_zeros((count, *param.shape), dtype=wide_dtype(param)) for param in params], 0
    for batch, weights in parts:
        batch = _batches.to_device(batch, params[0].device)
        with torch.enable_grad():
            try:
                means, size = mean_losses(_batches.map_batch(tracked, batch), weights)
            except RuntimeError:  # the game does something with its data that autograd does not allow
                means, size = mean_losses(batch, weights)
            at_once = max(1, _ELEMENTS // max(_batches.elements(batch), sum(param.numel() for param in params)))
            try:
                gradients = _gradients(means, players, stacks)
                products = _pulled_back(gradients, stacks, params, at_once) if gradients else []
            except RuntimeError as error:
                raise NoSecondDerivative from error
        for total, product in zip(sums, products):
            total.add_(product, alpha=size)
        samples += size
    return [total.div_(max(samples, 1)) for total in sums], samples


def tracked(column: Any) -> Any:
    """Put a data matrix into the autograd graph. Only then does torch batch its products with many vectors."""
    if isinstance(column, Tensor) and column.is_floating_point() and column.dim() > 1:
        return column.detach().requires_grad_()
    return column


def _gradients(
    means: Mapping[str, Tensor], players: Mapping[str, Vector], wanted: Mapping[Tensor, Tensor]
) -> dict[Tensor, Tensor]:
    """The operator's entries for the `wanted` parameters, with their graphs. Constant ones are left out."""
    found: dict[Tensor, Tensor] = {}
    for name, params in players.items():
        own = [param for param in params if param in wanted]
        if own and means[name].requires_grad:
            if has_custom_function([means[name]]):
                raise NoSecondDerivative
            gradients = torch.autograd.grad(means[name], own, create_graph=True, allow_unused=True)
            found |= {param: g for param, g in zip(own, gradients) if g is not None and g.requires_grad}
    return found


def _pulled_back(
    gradients: dict[Tensor, Tensor], stacks: Mapping[Tensor, Tensor], params: Vector, at_once: int
) -> Vector:
    def one(*vector: Tensor) -> Vector:
        products = torch.autograd.grad(list(gradients.values()), params, vector, retain_graph=True, allow_unused=True)
        return [torch.zeros_like(param) if found is None else found for param, found in zip(params, products)]

    return vmap(one, chunk_size=at_once)(*(stacks[param] for param in gradients))
