"""The operators F_i of single samples, as a function that torch.func can vectorise and differentiate."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vjp, vmap

from .._runtime.private_torch import AnyBatchNorm
from . import _batches
from ._evaluation import checked

Named = dict[str, Tensor]


class NotVectorisable(Exception):
    """The batch holds something other than tensors with one row per sample."""


def refuse_coupling(game: nn.Module) -> None:
    for name, module in game.named_modules():
        if isinstance(module, AnyBatchNorm) and (module.training or module.running_mean is None):
            raise ValueError(
                f"{name} is a BatchNorm that uses the statistics of the batch, so one sample's loss depends on the "
                "others and has no operator of its own. Call game.eval() first, or use GroupNorm or LayerNorm."
            )


class _Losses(nn.Module):
    def __init__(self, game: Any, names: list[str]) -> None:
        super().__init__()
        self.game, self.names = game, names

    def forward(self, batch: Any) -> Tensor:
        losses = checked(self.game.losses(batch), batch, self.names)
        return torch.stack([losses[name].mean() for name in self.names])


def vectorised(game: Any, point: Named, batch: Any, point_per_sample: bool = False) -> Named:
    """F_i(point) for every sample. With `point_per_sample`, each tensor of `point` has one row per sample."""
    columns, sizes = _batches.columns(batch), _batches.lengths(batch)
    if len(sizes) != len(columns) or len(set(sizes)) != 1 or not all(isinstance(c, Tensor) for c in columns):
        raise NotVectorisable("the batch is not made of tensors with one row per sample")
    operator = _operator_of(game)

    def one(values: Named, sample: list[Tensor]) -> Named:
        rows = iter(sample)
        return operator(values, _batches.map_batch(lambda _: next(rows).unsqueeze(0), batch))

    return vmap(one, in_dims=(0 if point_per_sample else None, 0), randomness="different")(point, columns)


def mean(game: Any, point: Named, batch: Any) -> Named:
    """The batch's mean of F_i(point)."""
    return _operator_of(game)(point, batch)


def _operator_of(game: Any) -> Callable[[Named, Any], Named]:
    players = game._players()
    owner = {p: index for index, params in enumerate(players.values()) for p in params}
    owners = {name: owner[p] for name, p in game._trainable().items()}
    module = _Losses(game, list(players))

    def operator(point: Named, batch: Any) -> Named:
        losses, pull_back = vjp(  # type: ignore[misc]
            lambda at: functional_call(module, {f"game.{name}": v for name, v in at.items()}, (batch,)), point
        )
        gradients = [pull_back(row)[0] for row in torch.eye(len(players), dtype=losses.dtype, device=losses.device)]
        return {name: gradients[index][name] for name, index in owners.items()}

    return operator
