"""How a game's losses become gradients: checked, kept apart by player, and averaged over any number of batches."""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._runtime import checks
from .._runtime.closure import Closure
from .._runtime.private_torch import keeping_saved_tensors
from .._runtime.replay import Buffers
from .._runtime.vectors import Vector, wide_dtype
from . import _batches
from ._jacobian import transposed_products

Players = dict[str, list[Tensor]]


def checked(losses: Any, batch: Any, names: Collection[str]) -> Mapping[str, Tensor]:
    if not isinstance(losses, Mapping):
        raise TypeError(f"losses() returned a {type(losses).__name__}. Return {{player name: loss per sample}}.")
    if losses.keys() != set(names):
        for name in losses:
            checks.one_of("The player in losses()", name, names)
        missing = [name for name in names if name not in losses]
        raise ValueError(f"losses() has no entry for player {missing[0]!r}. Return one for each player.")
    sizes = _batches.lengths(batch)
    for name, loss in losses.items():
        if not isinstance(loss, Tensor) or loss.dim() != 1 or (sizes and len(loss) not in sizes):
            got = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else f"type {type(loss).__name__}"
            raise ValueError(
                f"The loss of player {name!r} has {got}, and should have shape ({sizes[0] if sizes else 'B'},): "
                "one per sample. Use reduction='none', and sum over or squeeze the other dimensions."
            )
        if len(loss) == 0:
            raise ValueError("The batch is empty. Pass at least one sample.")
        sizes = [len(loss)]
    return losses


class Evaluation:
    """The mean operator of the `chosen` players (by default all) over the weighted batches that `parts` yields."""

    def __init__(
        self,
        game: Any,
        players: Players,
        parts: Callable[[], Iterable[tuple[Any, Tensor | None]]],
        chosen: Collection[str] | None = None,
    ) -> None:
        for name in chosen or ():
            checks.one_of("player", name, players)
        self._game, self._players, self._parts, self._chosen = game, players, parts, chosen or players

    def closure(self) -> Closure:
        return Closure(self._run, self._game, self._products)

    def _run(self, only: str | None) -> tuple[dict[str, Tensor], int]:
        with keeping_saved_tensors():
            return self._accumulate(only)

    def _products(self, params: Vector, vectors: list[Tensor | None]) -> tuple[Vector, int]:
        def mean_losses(batch: Any, weights: Tensor | None) -> tuple[dict[str, Tensor], int]:
            losses = checked(self._game.losses(batch), batch, self._players)
            size = len(next(iter(losses.values())))
            return {name: _mean(loss, weights, 1) for name, loss in losses.items()}, size

        return transposed_products(mean_losses, self._players, self._parts(), params, vectors)

    def _accumulate(self, only: str | None) -> tuple[dict[str, Tensor], int]:
        """Leave the operator in `.grad`. Returns the mean losses and the number of samples."""
        game, players = self._game, self._players
        moving = {
            name: [p for p in params if p.requires_grad]
            for name, params in players.items()
            if name in self._chosen and only in (name, None)
        }
        everything = [p for params in moving.values() for p in params]
        for param in everything:
            param.grad = None
        alone = next(iter(moving)) if len(moving) == 1 and game._defines("player_loss") else None
        zero_sum = len(moving) == 2 and not game._defines("losses")
        targets = {next(iter(moving)): everything} if zero_sum else moving
        first = next(iter(players.values()))[0]
        totals = {name: first.new_zeros((), dtype=wide_dtype(first)) for name in ([alone] if alone else players)}

        parts, sums, samples, unit = self._parts(), _WideSums(everything), 0, 0
        buffers = None if isinstance(parts, list) and len(parts) < 2 else Buffers([game])
        for batch, weights in parts:
            if samples and buffers is not None:
                buffers.restore()
                sums.absorb()
            batch = _batches.to_device(batch, first.device)
            with torch.enable_grad():
                losses = checked(
                    {alone: game.player_loss(alone, batch)} if alone else game.losses(batch), batch, totals
                )
                size = len(next(iter(losses.values())))
                # Dividing by the first batch's size spares a single batch any rescaling.
                samples, unit = samples + size, unit or size
                means = {name: _mean(losses[name], weights, size / unit) for name in totals}
            due = [name for name, params in targets.items() if params and means[name].requires_grad]
            for name in due:
                means[name].backward(inputs=targets[name], retain_graph=name != due[-1])
            for name, total in totals.items():
                total.add_(means[name].detach())
            del losses, means  # and their graph, before the next batch is read

        sums.finish()
        scale = unit / samples if samples else 1.0
        for index, params in enumerate(moving.values()):
            _scale([p.grad for p in params if p.grad is not None], -scale if zero_sum and index else scale)
        _scale(totals.values(), scale)
        return totals, samples


def _scale(tensors: Iterable[Tensor], factor: float) -> None:
    for tensor in tensors if factor != 1 else ():
        tensor.mul_(factor)


def _mean(loss: Tensor, weights: Tensor | None, share: float) -> Tensor:
    if weights is not None:
        if weights.shape != loss.shape:
            raise ValueError(f"weights has shape {tuple(weights.shape)}. Give one per sample: {tuple(loss.shape)}.")
        loss = loss * weights.to(loss)
    return loss.mean() if share == 1 else loss.mean() * share


class _WideSums:
    """Sums the gradients of half-precision parameters over many batches in float32, where they do not stall."""

    def __init__(self, params: list[Tensor]) -> None:
        self._narrow = [p for p in params if p.dtype != wide_dtype(p)]
        self._sums: dict[Tensor, Tensor] = {}

    def absorb(self) -> None:
        for param in self._narrow:
            if param.grad is not None:
                self._sums[param], param.grad = param.grad.float() + self._sums.get(param, 0.0), None

    def finish(self) -> None:
        if self._sums:
            self.absorb()
            for param, total in self._sums.items():
                param.grad = total.to(param.dtype)
