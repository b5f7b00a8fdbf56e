"""GameModule: from players and their losses to evaluations of the operator F."""

import functools
import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader

from .._runtime import checks, ranks
from .._runtime.closure import Closure
from .._runtime.replay import Buffers
from . import _batches, _per_sample, _pieces, _source
from ._evaluation import Evaluation, Players


class GameModule(nn.Module):
    """A game between any number of players, each of which minimises its own loss over its own parameters.

    Define `players`, and either `losses` or, for two players with opposite aims, `payoff`. The operator F stacks the
    gradient of each player's mean loss with respect to that player's parameters.
    """

    _is_best_averaged = True  # whether `fit` should point to an optimizer's running average at its end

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

    def player_loss(self, player: str, batch: Any) -> Tensor:
        """One player's entry of `losses`. Define it only to save work when the players take turns."""
        return self.losses(batch)[player]

    def resolvents(self) -> Mapping[Any, Callable[[Tensor, Any], Tensor]]:
        """Player -> its constraint or penalty, such as `Simplex()`. None by default.

        A key may also be one parameter, or its name, such as "model.weight". That takes the place of its player's.
        """
        return {}

    def param_groups(self, **options: Mapping[str, Any]) -> list[dict[str, Any]]:
        """Groups for any optimizer: one per player, or several if its parameters differ in their resolvents.

        `param_groups(critic={"lr": 1e-4})` sets a player's options.
        """
        players, resolvents = self._players(), self._resolvents()
        for name in options:
            checks.one_of("player", name, players)
        groups = []
        for name, params in players.items():
            for _, alike in itertools.groupby(params, lambda param: id(resolvents.get(param))):
                group: dict[str, Any] = {"params": list(alike), "player": name}
                if group["params"][0] in resolvents:
                    group["prox"] = resolvents[group["params"][0]]
                groups.append(group | dict(options.get(name, {})))
        return groups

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
        parts = _batches.split(batch, weights, micro_batch_size)
        return Evaluation(self, self._players(), lambda: parts, players).closure()

    def full_closure(self, loader: DataLoader, *, batch_size: int | None = None) -> Closure:
        """A closure that leaves the mean operator over all the loader's samples in `.grad`, one batch at a time.

        Each sample counts once, whatever the loader's sampler and `drop_last`, and a running epoch is not disturbed.
        Under torch.distributed, the ranks share the batches. `batch_size` defaults to a multiple of the loader's
        that takes about 8 MB, or to the loader's own if a sample's loss depends on its batch or draws noise.
        """
        if batch_size is not None:
            checks.count("batch_size", batch_size)
        source = _source.full_source(loader)

        @functools.cache
        def size() -> int:
            return batch_size or _pieces.piece_size(self, source)

        def parts() -> Iterator[tuple[Any, None]]:
            chunks = source.chunks(size(), ranks.rank(), ranks.world_size())
            return ((batch, None) for batch in source.read(chunks))

        def subsample(count: int, seed: int) -> Closure:
            if source.holds_batches or count >= len(source.indices):
                return Evaluation(self, self._players(), parts).closure()
            indices, weights = source.subsample(count, seed)
            spans = list(source.spans(len(indices), size(), ranks.rank(), ranks.world_size()))

            def some_parts() -> Iterator[tuple[Any, Tensor]]:
                return zip(source.read(indices[span] for span in spans), (weights[span] for span in spans))

            return Evaluation(self, self._players(), some_parts).closure()

        closure = Evaluation(self, self._players(), parts).closure()
        closure.subsample, closure.count = subsample, lambda: source.num_samples
        return closure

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

    def _dual_sizes(self, batch: Any) -> dict[Tensor, Tensor]:
        """For a parameter of Lagrange multipliers, the size of each one's constraint over that of the loss."""
        return {}

    def _defines(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(GameModule, method)

    def _players(self) -> Players:
        players: Players = {}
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

    def _resolvents(self) -> dict[Tensor, Callable[[Tensor, Any], Tensor]]:
        """Each parameter's resolvent."""
        players, given = self._players(), self.resolvents()
        found = {param: given[name] for name in players if name in given for param in players[name]}
        if given.keys() <= players.keys():
            return found
        owned = {param for params in players.values() for param in params}
        named = {name: param for name, param in self.named_parameters(remove_duplicate=False) if param in owned}
        for key in given.keys() - players.keys():
            if not isinstance(key, Tensor):
                checks.one_of("The player or parameter in resolvents()", key, [*players, *named])
            elif key not in owned:
                raise ValueError("resolvents() has a tensor that is no player's parameter. Use the parameter itself.")
            found[key if isinstance(key, Tensor) else named[key]] = given[key]
        return found

    def _trainable(self) -> dict[str, Tensor]:
        owned = {p for params in self._players().values() for p in params if p.requires_grad}
        return {name: p for name, p in self.named_parameters() if p in owned}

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
