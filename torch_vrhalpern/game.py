"""GameModule: from players and their losses to evaluations of the operator F."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from . import _batches, _checks, _per_sample
from .optim import _ranks
from .optim._closure import Closure
from .optim._replay import Buffers
from .optim._space import wide_dtype

__all__ = ["GameModule"]

_Players = dict[str, list[Tensor]]


class GameModule(nn.Module):
    """A game between any number of players, each of which minimises its own loss over its own parameters.

    Define `players`, and either `losses` or, for two players with opposite aims, `payoff`. The operator F stacks the
    gradient of each player's mean loss with respect to that player's parameters.
    """

    def players(self) -> Mapping[str, nn.Module | Tensor | Iterable[Tensor]]:
        """Name -> a module, a parameter or an iterable of parameters."""
        raise NotImplementedError(f"{type(self).__name__} must define players(), returning {{name: module}}.")

    def losses(self, batch: Any) -> Mapping[str, Tensor]:
        """Name -> one loss per sample, shape (B,)."""
        names = list(self.players())
        payoff = self.payoff(batch)
        if len(names) != 2:
            raise ValueError(f"payoff() is for two players, and this game has {len(names)}. Define losses() instead.")
        return {names[0]: payoff, names[1]: -payoff}

    def payoff(self, batch: Any) -> Tensor:
        """Shape (B,): the first player minimises it and the second maximises it, for one backward pass in all."""
        raise NotImplementedError(f"{type(self).__name__} must define losses(batch) or payoff(batch).")

    def resolvents(self) -> Mapping[str, Callable[[Tensor, Any], Tensor]]:
        """Name -> that player's constraint or penalty, such as `Simplex()`. None by default."""
        return {}

    def param_groups(self, **options: Mapping[str, Any]) -> list[dict[str, Any]]:
        """One group per player, for any optimizer. `param_groups(critic={"lr": 1e-4})` sets a player's options."""
        players, resolvents = self._players(), self.resolvents()
        for name in (*options, *resolvents):
            _checks.one_of("player", name, players)
        return [
            {"params": params, "player": name}
            | ({"prox": resolvents[name]} if name in resolvents else {})
            | dict(options.get(name, {}))
            for name, params in players.items()
        ]

    def closure(
        self,
        batch: Any,
        weights: Tensor | None = None,
        *,
        players: Collection[str] | None = None,
        micro_batch_size: int | None = None,
    ) -> Closure:
        """A closure that leaves the batch's mean operator in `.grad`, and returns the first player's loss.

        Under torch.distributed, `batch` is this rank's share, and the mean is over all ranks.

        Args:
            weights: one factor per sample, such as `ImportanceSampler.weights(indices)`.
            players: compute only these players' gradients, as alternating optimizers need.
            micro_batch_size: evaluate this many samples at a time, to save memory.
        """
        if micro_batch_size is None:
            return self._closure(lambda: [(batch, weights)], players)
        _checks.count("micro_batch_size", micro_batch_size)
        rows = [slice(i, i + micro_batch_size) for i in range(0, _batches.lengths(batch)[0], micro_batch_size)]
        parts = [(_batches.take(batch, row), None if weights is None else weights[row]) for row in rows]
        return self._closure(lambda: parts, players)

    def full_closure(self, loader: DataLoader, *, batch_size: int | None = None) -> Closure:
        """A closure that leaves the mean operator over all the loader's samples in `.grad`, one batch at a time.

        Each sample counts once, whatever the loader's sampler and `drop_last`, and a running epoch is not disturbed.
        Under torch.distributed, the ranks share the batches. `batch_size` defaults to the loader's.
        """
        if batch_size is not None:
            _checks.count("batch_size", batch_size)
        source = _batches.full_source(loader)

        def parts() -> Iterator[tuple[Any, None]]:
            chunks = source.chunks(batch_size, _ranks.rank(), _ranks.world_size())
            return ((batch, None) for batch in source.read(chunks))

        return self._closure(parts, None)

    def operator(self, batch: Any) -> dict[str, Tensor]:
        """Parameter name -> the batch's mean operator. `.grad` and buffers are left alone."""
        return self._operator(self.closure(batch))

    def full_operator(self, loader: DataLoader) -> dict[str, Tensor]:
        """Parameter name -> the mean operator over all samples. `.grad` and buffers are left alone."""
        return self._operator(self.full_closure(loader))

    def per_sample_operator(self, batch: Any) -> dict[str, Tensor]:
        """Parameter name -> F_i for each sample, shape (B, *parameter.shape)."""
        _per_sample.refuse_coupling(self)
        batch = _batches.to_device(batch, next(self.parameters()).device)
        buffers = Buffers([self])
        try:
            return _per_sample.vectorised(self, {n: p.detach() for n, p in self._trainable().items()}, batch)
        except (RuntimeError, _per_sample.NotVectorisable):
            # torch.func cannot follow every loss: a gradient penalty, spectral norm, a branch on the data.
            buffers.restore()
            singles = (_batches.take(batch, slice(i, i + 1)) for i in range(_batches.lengths(batch)[0]))
            rows = [self._operator(self.closure(single).local) for single in singles]
            return {name: torch.stack([row[name] for row in rows]) for name in rows[0]}
        finally:
            buffers.restore()

    def _players(self) -> _Players:
        players: _Players = {}
        owners: dict[Tensor, str] = {}
        for name, value in self.players().items():
            listed = (
                value.parameters() if isinstance(value, nn.Module) else [value] if torch.is_tensor(value) else value
            )
            players[name] = list(dict.fromkeys(listed))
            if not players[name] or not all(isinstance(p, nn.Parameter) for p in players[name]):
                raise ValueError(f"Player {name!r} has no parameters. Give it a module, or nn.Parameter objects.")
            for param in players[name]:
                if owners.setdefault(param, name) != name:
                    label = next((n for n, p in self.named_parameters() if p is param), "A parameter")
                    raise ValueError(f"{label} belongs to both {owners[param]!r} and {name!r}. Give it to one player.")
        if not players:
            raise ValueError("players() returned no player. Return {name: module}.")
        return players

    def _trainable(self) -> dict[str, Tensor]:
        owned = {p for params in self._players().values() for p in params if p.requires_grad}
        return {name: p for name, p in self.named_parameters() if p in owned}

    def _checked_losses(self, batch: Any, names: Collection[str]) -> Mapping[str, Tensor]:
        losses = self.losses(batch)
        if not isinstance(losses, Mapping):
            raise TypeError(f"losses() returned a {type(losses).__name__}. Return {{player name: loss per sample}}.")
        if losses.keys() != set(names):
            for name in losses:
                _checks.one_of("The player in losses()", name, names)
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

    def _closure(
        self, parts: Callable[[], Iterable[tuple[Any, Tensor | None]]], chosen: Collection[str] | None
    ) -> Closure:
        players = self._players()
        for name in chosen or ():
            _checks.one_of("player", name, players)
        due = chosen or players
        return Closure(lambda only: self._accumulate(parts(), players, [n for n in due if only in (n, None)]), self)

    @torch.enable_grad()
    def _accumulate(
        self, parts: Iterable[tuple[Any, Tensor | None]], players: _Players, chosen: Collection[str]
    ) -> tuple[dict[str, Tensor], int]:
        """Leave the mean operator over `parts` in `.grad`. Returns the mean losses and the number of samples."""
        first = next(iter(players.values()))[0]
        moving = {name: [p for p in players[name] if p.requires_grad] for name in players if name in chosen}
        everything = [p for params in moving.values() for p in params]
        for param in everything:
            param.grad = None
        zero_sum = type(self).losses is GameModule.losses and len(moving) == 2 and bool(everything)
        targets = {next(iter(moving)): everything} if zero_sum else moving
        # Each part is divided by the first one's size, so that a single part needs no rescaling.
        totals = torch.zeros(len(players), dtype=wide_dtype(first), device=first.device)
        samples, unit, wide_sums = 0, 0, _WideSums(everything)
        buffers = Buffers([self]) if not isinstance(parts, list) or len(parts) > 1 else None
        for batch, weights in parts:
            if samples and buffers is not None:
                buffers.restore()
                wide_sums.absorb()
            losses = self._checked_losses(_batches.to_device(batch, first.device), players)
            size = len(next(iter(losses.values())))
            samples, unit = samples + size, unit or size
            means = {name: _weighted(losses[name], weights).sum() / unit for name in players}
            due = [name for name, params in targets.items() if params and means[name].requires_grad]
            for name in due:
                means[name].backward(inputs=targets[name], retain_graph=name != due[-1])
            totals += torch.stack([mean.detach().to(totals.dtype) for mean in means.values()])
            del losses, means  # before the next batch is read
        scale = unit / samples if samples else 1.0
        wide_sums.finish()
        for index, params in enumerate(moving.values()):
            factor = -scale if zero_sum and index else scale
            for param in params if factor != 1 else ():
                if param.grad is not None:
                    param.grad.mul_(factor)
        return dict(zip(players, totals * scale)), samples

    def _operator(self, closure: Callable[[], Tensor]) -> dict[str, Tensor]:
        saved = {p: p.grad for p in self.parameters()}
        buffers = Buffers([self])
        try:
            closure()
            return {n: torch.zeros_like(p) if p.grad is None else p.grad for n, p in self._trainable().items()}
        finally:
            buffers.restore()
            for param, grad in saved.items():
                param.grad = grad


def _weighted(loss: Tensor, weights: Tensor | None) -> Tensor:
    if weights is None:
        return loss
    if weights.shape != loss.shape:
        raise ValueError(f"weights has shape {tuple(weights.shape)}. Give one per sample: {tuple(loss.shape)}.")
    return loss * weights.to(loss)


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
