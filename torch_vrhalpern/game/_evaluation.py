"""How a game's losses become gradients: checked, kept apart by player, and averaged over any number of batches."""

import functools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from .._runtime import checks
from .._runtime.closure import Closure
from .._runtime.graphs import has_custom_function
from .._runtime.replay import Buffers, Replay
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
        if not isinstance(loss, Tensor) or loss.dim() != 1 or (sizes and loss.shape[0] not in sizes):
            got = f"shape {tuple(loss.shape)}" if isinstance(loss, Tensor) else f"type {type(loss).__name__}"
            raise ValueError(
                f"The loss of player {name!r} has {got}, and should have shape ({sizes[0] if sizes else 'B'},): "
                "one per sample. Use reduction='none', and sum over or squeeze the other dimensions."
            )
        if loss.shape[0] == 0:
            raise ValueError("The batch is empty. Pass at least one sample.")
        sizes = [loss.shape[0]]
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
        closure = Closure(self._accumulate, self._game, self._products)
        closure.count = lambda: sum(_batches.size(batch) for batch, _ in self._parts())
        closure.dual_sizes = self._dual_sizes
        return closure

    def _dual_sizes(self) -> dict[Tensor, Tensor]:
        device = next(iter(self._players.values()))[0].device
        for batch, _ in self._parts():  # the first is enough
            return self._game._dual_sizes(_batches.copied(_batches.to_device(batch, device)))
        return {}

    def _products(self, params: Vector, vectors: list[Tensor | None]) -> tuple[Vector, int]:
        def mean_losses(batch: Any, weights: Tensor | None) -> tuple[dict[str, Tensor], int]:
            losses = self._losses(batch, copy=False, alone=None)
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
        names, totals = [alone] if alone else players, dict[str, Tensor]()

        parts, sums, samples, unit = self._parts(), _WideSums(everything), 0, 0
        buffers = None if isinstance(parts, list) and len(parts) < 2 else Buffers([game])
        for batch, weights in parts:
            if samples and buffers is not None:
                buffers.restore()
                sums.absorb()
            batch = _batches.to_device(batch, first.device)
            # A batch that will be read again is copied, since the game may write into it.
            is_reread = isinstance(parts, list) or len(targets) > 1
            forward = functools.partial(self._losses, batch, is_reread, alone)
            losses = _backward(forward, weights, unit, targets, game)
            size = next(iter(losses.values())).shape[0]
            # Dividing by the first batch's size spares a single batch any rescaling.
            samples, unit = samples + size, unit or size
            for name in names:
                part = _mean(losses[name], weights, size / unit).to(first.device, wide_dtype(first))
                totals[name] = totals[name] + part if name in totals else part

        sums.finish()
        scale = unit / samples if samples else 1.0
        for index, params in enumerate(moving.values()):
            _scale([p.grad for p in params if p.grad is not None], -scale if zero_sum and index else scale)
        _scale(totals.values(), scale)
        return totals or {name: first.new_zeros((), dtype=wide_dtype(first)) for name in names}, samples

    def _losses(self, batch: Any, copy: bool, alone: str | None) -> Mapping[str, Tensor]:
        given = _batches.copied(batch) if copy else batch
        if alone:
            return checked({alone: self._game.player_loss(alone, given)}, batch, [alone])
        return checked(self._game.losses(given), batch, self._players)


@torch.enable_grad()
def _backward(
    forward: Callable[[], Mapping[str, Tensor]], weights: Tensor | None, unit: int, targets: Players, game: nn.Module
) -> dict[str, Tensor]:
    """Add each target's gradient of its own summed loss, over `unit`. Returns the losses, without their graph."""

    def mean(loss: Tensor) -> Tensor:
        return _mean(loss, weights, loss.shape[0] / unit if unit else 1)

    start = Replay([game], game.parameters()) if len(targets) > 1 else None
    losses = forward()
    due = [name for name, params in targets.items() if params and losses[name].requires_grad]
    if not has_custom_function(losses[name] for name in due):
        for name in due:
            mean(losses[name]).backward(inputs=targets[name], retain_graph=name != due[-1])
    else:  # only a plain backward pass, once through each graph, is sure to be right
        for name in due:
            if start is not None and name != due[0]:
                start.restore()
                losses = forward()
            with _only_gradients_of(targets[name], game):
                mean(losses[name]).backward()
    return {name: loss.detach() for name, loss in losses.items()}


@contextmanager
def _only_gradients_of(params: Vector, game: nn.Module) -> Iterator[None]:
    own = set(params)
    others = {param: param.grad for param in game.parameters() if param not in own}
    for param in others:
        param.grad = None
    try:
        yield
    finally:
        for param, gradient in others.items():
            param.grad = gradient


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
