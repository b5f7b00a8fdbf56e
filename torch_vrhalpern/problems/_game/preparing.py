"""A GameModule as the methods need it: in float64, with a loader for its data."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.utils.data import DataLoader

from ..._runtime.replay import Replay
from ...game import ConstrainedGame, GameModule, _batches, _source
from ...game._evaluation import checked
from ...game._supervised import SupervisedGame
from .._judge import Status
from .._result import SolveResult
from .._sampling_plan import SamplingPlan, plan_sampling
from .._search import Point, Search
from .float64 import Widening, in_float64, overriding

_NEEDS_DATA = "This game needs its data. Call solve(game, data), with a tuple of tensors, a dataset or a DataLoader."


@dataclasses.dataclass
class Prepared:
    """A game that is ready to be solved.

    Attributes:
        dtypes: to which the parameters will be rounded at the end.
    """

    module: GameModule
    plan: SamplingPlan
    dtypes: dict[Tensor, torch.dtype]

    def solution(self) -> Point:
        return {name: param.detach().clone() for name, param in self.module._trainable().items()}

    def take(self, search: Search) -> None:
        """Put the best point into the parameters, whose own dtype must be able to hold it."""
        for name, param in self.module._trainable().items():
            param.data = search.point.get(name, param.data)
            if param.isfinite().all() and not param.to(self.dtypes[param]).isfinite().all():
                search.status, search.residual = Status.OVERFLOW, math.inf

    def with_constraints(self, result: SolveResult) -> SolveResult:
        game = self.module
        if not isinstance(game, ConstrainedGame):
            return result
        with Widening() if self.dtypes[game.multipliers] != game.multipliers.dtype else contextlib.nullcontext():
            reports, faults = game._verdict(self.plan.loader, self.plan.full_batch_size)
        message = " ".join([result.message, *faults])
        return dataclasses.replace(result, constraints=reports, constraints_hold=not faults, message=message)


@contextlib.contextmanager
def prepared(game: GameModule, data: Any, seed: int) -> Iterator[Prepared]:
    if not game._trainable():
        raise ValueError("No player has a parameter of the game that requires a gradient. Register or unfreeze one.")
    if any(map(is_lazy, game.parameters())):
        batch = None if data is None else next(iter(_loader(game, data)))
        game.losses(_batches.to_device(batch, next(game.parameters()).device))  # which gives them their shapes
    dtypes: dict[Tensor, torch.dtype] = {param: param.dtype for param in game.parameters()}
    with in_float64(game), _without_data(game) if data is None else contextlib.nullcontext():
        yield Prepared(game, plan_sampling(game, _loader(game, torch.zeros(1) if data is None else data), seed), dtypes)


@contextlib.contextmanager
def _without_data(game: GameModule) -> Iterator[None]:
    """The game gets None for a batch, and its losses, which are single numbers, count as those of one sample."""
    if isinstance(game, SupervisedGame):
        raise TypeError(_NEEDS_DATA)

    def wrap(method: Callable[..., Any]) -> Callable[..., Any]:
        def of_one_sample(*args: Any) -> Any:
            try:
                losses = method(*args[:-1], None)
            except (TypeError, AttributeError) as error:
                if "NoneType" not in str(error):
                    raise
                raise TypeError(_NEEDS_DATA) from error
            return _batches.map_batch(lambda loss: loss.reshape(-1) if isinstance(loss, Tensor) else loss, losses)

        return of_one_sample

    with overriding(game, wrap):
        yield


def _loader(game: GameModule, data: Any) -> DataLoader:
    """A loader for the data. Tensors of one shape are ambiguous: they count as samples if the game accepts them so."""
    if _source.is_tuple_of_arrays(data) and len({each.shape for each in data}) == 1:
        loader = DataLoader(data, batch_size=256)
        with contextlib.suppress(Exception), Replay([game], game.parameters()):
            batch = _batches.to_device(next(iter(loader)), next(game.parameters()).device)
            checked(game.losses(batch), batch, game._players())
            return loader
    return _source.loader_of(data, 256)
